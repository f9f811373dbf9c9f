"""Reading a site file."""

from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sunahead.config.document import Document, DocumentError, parse_document
from sunahead.config.problems import describe, keys_of
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.text_files import read_limited, unicode_encoding

VERSION = 2  # it only added keys, so a file of version 1 is read as it stands
MAX_SITE_BYTES = 64 * 2**10
MAX_PROBLEMS_SHOWN = 8


def load_site(path: Path | str) -> Site:
    """Read and check a site file. What is wrong with it raises SunaheadError, with line and remedy."""
    return parse_site(read_site_text(Path(path)), Path(path))


def read_site_text(path: Path) -> str:
    """Return a site file's text. Bytes that are not UTF-8, harmless in comments, are kept as surrogates."""
    if not path.exists():
        raise SunaheadError(f"The site file {path} does not exist. Check the path, or run `sunahead init`.")
    content = read_limited(path, MAX_SITE_BYTES, "Check that it is the site file.")
    encoding = unicode_encoding(content)
    return content.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "replace")


def parse_site(text: str, path: Path) -> Site:
    """Check the text of a site file that is, or will be, at `path`."""
    try:
        document = parse_document(text)
        _check_version(document)
        return _validate(document, {"folder": path.resolve().parent})
    except DocumentError as error:
        problems = [(error.line, f"{error}.")]
    except ValidationError as error:
        problems = describe(error.errors()[:100], document)
    lines = [f"{path}, line {line}: {problem}" for line, problem in problems[:MAX_PROBLEMS_SHOWN]]
    raise SunaheadError("\n".join(lines + ["... and more."] * (len(problems) > MAX_PROBLEMS_SHOWN)))


def _check_version(document: Document) -> None:
    """Refuse a newer format before its new keys are reported as mistakes."""
    if not isinstance(document.data, dict):
        cause = "the file is empty" if document.data is None else "this is not a site file"
        raise DocumentError(1, f"{cause}; `sunahead init` writes one")
    if "version" not in document.data:
        raise DocumentError(1, f"the version is missing; start the file with `version: {VERSION}`")
    version = document.data["version"]
    if isinstance(version, str) and version.isdecimal() and len(version) < 10:
        version = document.data["version"] = int(version)
    if isinstance(version, int | float) and version > VERSION:
        raise DocumentError(
            document.line(("version",)),
            f"the file has version {version}, and this Sunahead reads up to {VERSION}; upgrade Sunahead",
        )


def _validate(document: Document, context: dict[str, Path]) -> Site:
    try:
        return Site.model_validate(document.data, context=context)
    except ValidationError as error:
        for found in error.errors():
            _reread(found, document)
    return Site.model_validate(document.data, context=context)


def _reread(error: Any, document: Document) -> None:
    """Read a refused value the other way: a key left empty as not given, and `name: 2024` as text."""
    keys = keys_of(error, document)
    if not keys or error["type"] in ("extra_forbidden", "missing"):
        return
    parent = reduce(getitem, keys[:-1], document.data)
    if isinstance(parent, dict) and parent.get(keys[-1]) is None:
        parent.pop(keys[-1], None)
    elif error["type"] in ("string_type", "path_type", "literal_error") and type(error["input"]) in (
        int,
        float,
    ):
        parent[keys[-1]] = document.nodes[keys][1].value
