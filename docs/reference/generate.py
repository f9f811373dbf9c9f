"""Writes the two reference pages from the code. Run it with `make docs`; a test fails when they are stale."""

import json
import re
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from sunahead.cli import build_app
from sunahead.config.secret import Secret
from sunahead.config.site import Site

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


def site_file_page() -> str:
    lead = (
        "# Site file\n\nA YAML file; `sunahead init` writes one. An unknown key is an error. "
        "Relative paths start at the file's folder.\n"
        "A *secret* is `{file: PATH}` or `{env: NAME}`, never the password itself."
    )
    return "\n\n".join([NOTICE, lead, *_sections(Site, "", {})]) + "\n"


def _sections(model: type[BaseModel], path: str, shown: dict[type, str]) -> Iterator[str]:
    """Yield a table for `model`, then for each section inside it that has not had one."""
    rows, inner = [], []
    for name, field in model.model_fields.items():
        key, section = f"{path}.{name}".lstrip("."), _section_in(field.annotation)
        kind, meaning = _kind(field.annotation) + _bounds(field), field.description
        if section:
            if section not in shown:
                shown[section] = key
                inner.append(section)
            kind = f"[{kind}](#{shown[section].replace('.', '')})"
            meaning = meaning or _first_paragraph(section.__doc__)
        rows.append([f"`{name}`", kind, _default(field), meaning or ""])
    heading = [f"## {path}", _first_paragraph(model.__doc__)] if path else []
    yield "\n\n".join([*heading, _table(["Key", "Kind", "Default", "Meaning"], rows)])
    for section in inner:
        yield from _sections(section, shown[section], shown)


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
    root = typer.main.get_command(build_app())
    lead = (
        "# Commands\n\nA mistake gets one message and a non-zero exit status. "
        "`dataset`, `train`, `evaluate` and `export` need\nthe `train` extra."
    )
    return "\n\n".join([NOTICE, lead, *_commands(root, "sunahead")]) + "\n"


def _commands(command: Any, name: str) -> Iterator[str]:
    if hasattr(command, "commands"):
        for word, inner in sorted(command.commands.items()):
            yield from _commands(inner, f"{name} {word}")
        return
    context = typer.Context(command)
    records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
    table = _table(["Argument", "Meaning"], [[f"`{usage}`", meaning] for usage, meaning in records])
    yield f"## {name}\n\n{command.help}\n\n{table}"


def _first_paragraph(text: str | None) -> str:
    return " ".join((text or "").split("\n\n")[0].split())


def _table(header: list[str], rows: list[list[str]]) -> str:
    cells = [
        [re.sub(r"\s+", " ", cell).replace("|", r"\|") for cell in row]
        for row in [header, ["---"] * len(header), *rows]
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


PAGES = {"site-file.md": site_file_page, "commands.md": commands_page}

if __name__ == "__main__":
    for file_name, page in PAGES.items():
        Path(__file__).with_name(file_name).write_text(page(), encoding="utf-8")
