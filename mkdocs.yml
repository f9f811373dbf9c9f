# `make site` builds the manual into build/site. A page needs no entry here: docs/navigation.py orders them.
site_name: Sunahead
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages also open from the disk
theme:
  name: readthedocs
  highlightjs: false  # it would load from the internet
hooks: [docs/navigation.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn
