"""Options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import typer

from sunahead.errors import SunaheadError
from sunahead.files.options import FrameOptions, PowerOptions

Images = Annotated[Path | None, typer.Option(help="A folder of frames, searched recursively.")]
Power = Annotated[
    Path | None, typer.Option(help="A file of readings (CSV, workbook, zip or gzip), or a folder of them.")
]


def parse_horizons(text: str) -> tuple[int, ...]:
    parts = text.replace(",", " ").split()
    if not parts or not all(part.isdecimal() and len(part) <= 2 and 1 <= int(part) <= 60 for part in parts):
        raise SunaheadError(f"--horizons {text} is not a list of minutes from 1 to 60. Write it as 1,5,15.")
    return tuple(sorted(set(map(int, parts))))


def with_file_options(command: Callable[..., None]) -> Callable[..., None]:
    """Offer each field of a command's `PowerOptions` and `FrameOptions` parameters as an option."""
    hints = get_type_hints(command, include_extras=True)
    groups = {name: hint for name, hint in hints.items() if hint in (PowerOptions, FrameOptions)}
    parameters = [
        parameter.replace(annotation=hints[name])
        for name, parameter in inspect.signature(command).parameters.items()
        if name not in groups
    ]
    parameters += [_parameter(field) for group in groups.values() for field in dataclasses.fields(group)]

    @functools.wraps(command)
    def with_options(*arguments: Any, **given: Any) -> None:
        for name, group in groups.items():
            fields = {field.name: given.pop(field.name, None) for field in dataclasses.fields(group)}
            given.setdefault(name, group(**fields))
        command(*arguments, **given)

    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return with_options


def _parameter(field: dataclasses.Field) -> inspect.Parameter:
    option = typer.Option(f"--{field.name.replace('_', '-')}", show_default=False, **field.metadata)
    return inspect.Parameter(
        field.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[str | None, option]
    )
