"""Writes the two reference pages from the code. Run it with `make docs`; a test fails when they are stale."""

import json
import re
import types
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from sunahead.cli import build_app
from sunahead.config.secret import Secret
from sunahead.config.site import Site
from sunahead.files.options import FrameOptions, PowerOptions

NOTICE = "<!-- Generated from the code by `make docs`. -->"
KINDS = {
    bool: "true or false",
    int: "whole number",
    float: "number",
    str: "text",
    Path: "path",
    Secret: "secret",
}
BOUNDS = {"ge": "from", "gt": "above", "le": "to", "lt": "below"}
NOTATION = {
    r"^([\w.\[\]]+) <[\w\[\]]+>$": r"\1",  # a positional argument's name says enough
    r"<(int|float)( range)?>": "N",
    r"<(str|list\[str\])>": "TEXT",
    r"<path>": "PATH",
    r"\[required\]": "Required.",
    r"\[default: ([^;\]]*)\]": r"Default: \1.",
    r"\[default: ([^;\]]*); ": r"Default: \1. [",
    r"\[(\S+)<=x<=(\S+)\]": r"From \1 to \2.",
    r"\[x>=(\S+)\]": r"At least \1.",
}

SITE_FILE_LEAD = """# Site file

The site file tells a device where its plant is, which camera and meter to read, and where to publish.
`sunahead init` writes one, and this page lists every key. Only `version` and `site` are required:

```yaml
version: 2
site: {name: roof, latitude: 37.4, longitude: -5.9, timezone: Europe/Madrid}
plant: {dc_kw: 500}
meter: {sunspec: {host: 192.0.2.20}}
```

An unknown key is an error. Relative paths start at the file's folder. A *secret* is written as
`{file: PATH}` or `{env: NAME}`, never as the password itself."""
COMMANDS_LEAD = """# Commands

This page lists every command with its options, as `--help` does for one:

```sh
sunahead replay --help
```

A mistake gets one message and a non-zero exit status. `dataset`, `train`, `evaluate` and `export` need
the `train` extra. The options for reading recordings are the same everywhere, and stand once, at the end."""
SHARED_OPTIONS = {"Options for power files": PowerOptions, "Options for frames": FrameOptions}
Row = tuple[str, ...]


def site_file_page() -> str:
    return "\n\n".join([NOTICE, SITE_FILE_LEAD, *_sections(Site, "", {}, {})]) + "\n"


def _sections(
    model: type[BaseModel], path: str, shown: dict[type, str], said: dict[Row, str]
) -> Iterator[str]:
    """Yield the text for `model`, then for each section inside it. `shown` and `said` keep out repeats."""
    rows, inner, plain_sections = [], [], []
    for name, field in model.model_fields.items():
        key, section = f"{path}.{name}".lstrip("."), _section_in(field.annotation)
        kind = _kind(field.annotation) + _bounds(field)
        if section:
            if section not in shown:
                shown[section] = key
                inner.append(section)
            if kind == "section" and not field.description:
                plain_sections.append(_link(f"`{name}`", shown[section]))
                continue
            kind = _link(kind, shown[section])
        rows.append((f"`{name}`", kind, _default(field), field.description or ""))
    if path:
        yield f"## {path}\n\n{_first_paragraph(model.__doc__)}"
    yield from _keys(rows, path, said)
    if plain_sections:
        yield f"Sections inside it: {', '.join(plain_sections)}."
    for section in inner:
        yield from _sections(section, shown[section], shown, said)


def _keys(rows: list[Row], path: str, said: dict[Row, str]) -> Iterator[str]:
    """Yield a table of the rows that are new, and point to where the others stand."""
    elsewhere = defaultdict(list)
    for row in rows:
        elsewhere[said.setdefault(row, path)].append(row)
    if new := elsewhere.pop(path, None):
        yield _table(("Key", "Kind", "Default", "Meaning"), new)
    for where, repeated in elsewhere.items():
        yield f"As in {_link(where, where)}: {', '.join(row[0] for row in repeated)}."


def _link(text: str, heading: str) -> str:
    return f"[{text}](#{heading.lower().replace('.', '').replace(' ', '-')})"


def _section_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        return None if annotation is Secret else annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)


def _kind(annotation: Any) -> str:
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _kind(parts[0])
    if origin in (Union, types.UnionType):
        return " or ".join(_kind(part) for part in parts if part is not type(None))
    if origin is Literal:
        return ", ".join(f"`{part}`" for part in parts)
    if origin is tuple:
        return f"{'list' if parts[-1] is ... else 'pair'}: {_kind(parts[0])}"
    return "section" if _section_in(annotation) else KINDS.get(annotation, "text")


def _bounds(field: FieldInfo) -> str:
    found = [
        f"{word} {getattr(rule, name):g}"
        for name, word in BOUNDS.items()
        for rule in field.metadata
        if hasattr(rule, name)
    ]
    return " " + " ".join(found) if found else ""


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    described = "Default:" in (field.description or "")
    if (
        described
        or field.default_factory
        or field.default in (None, ())
        or isinstance(field.default, BaseModel)
    ):
        return ""
    return "`" + json.dumps(field.default, default=str).strip('"') + "`"


def commands_page() -> str:
    shared: dict[str, str] = {}
    commands = list(_commands(typer.main.get_command(build_app()), "sunahead", shared))
    ends = [f"## {title}\n\n{shared[title]}" for title in SHARED_OPTIONS]
    return "\n\n".join([NOTICE, COMMANDS_LEAD, *commands, *ends]) + "\n"


def _commands(command: Any, name: str, shared: dict[str, str]) -> Iterator[str]:
    """Yield the text for each command, and put the options that several share into `shared`."""
    if hasattr(command, "commands"):
        for word, inner in sorted(command.commands.items()):
            yield from _commands(inner, f"{name} {word}", shared)
        return
    records = {each.name: each.get_help_record(typer.Context(command)) for each in command.params}
    rows = {key: _argument(*record) for key, record in records.items() if record}
    links = []
    for title, options in SHARED_OPTIONS.items():
        keys = [field.name for field in fields(options)]
        if set(keys) <= rows.keys():
            shared[title] = "\n".join(rows.pop(key) for key in keys)
            links.append(_link(title.lower(), title))
    yield f"## {name}\n\n{command.help}"
    yield "\n".join(rows.values())
    if links:
        yield f"It also takes the {' and the '.join(links)}."


def _argument(usage: str, meaning: str) -> str:
    """Put Typer's notation, such as `<int range>` and `[default: 5; 1<=x<=240]`, into words."""
    for pattern, words in NOTATION.items():
        usage, meaning = re.sub(pattern, words, usage), re.sub(pattern, words, meaning)
    return f"- `{usage}`: {' '.join(meaning.split())}"


def _first_paragraph(text: str | None) -> str:
    return " ".join((text or "").split("\n\n")[0].split())


def _table(header: Row, rows: list[Row]) -> str:
    cells = [
        [re.sub(r"\s+", " ", cell).replace("|", r"\|") for cell in row]
        for row in [header, ["---"] * len(header), *rows]
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


PAGES = {"site-file.md": site_file_page, "commands.md": commands_page}

if __name__ == "__main__":
    for file_name, page in PAGES.items():
        Path(__file__).with_name(file_name).write_text(page(), encoding="utf-8")
