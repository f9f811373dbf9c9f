"""A MkDocs hook that lists the folders in the order of TITLES, each with its guide first."""

from pathlib import Path

TITLES = {
    "installers": "Installers",
    "scada": "SCADA engineers",
    "researchers": "Researchers",
    "results": "Results",
    "developers": "Developers",
    "reference": "Reference",
}


def on_config(config):
    docs = Path(config.docs_dir)
    config.nav = ["index.md"]
    for folder, title in TITLES.items():
        pages = sorted((docs / folder).glob("*.md"), key=lambda page: ("guide" not in page.stem, page.stem))
        config.nav.append({title: [f"{folder}/{page.name}" for page in pages]})
