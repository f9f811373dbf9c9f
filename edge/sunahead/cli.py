"""The `sunahead` command.

Each module in `sunahead.commands` is one subcommand and names it `command`: a function, or a Typer app
for a group. Workstation subcommands join through the `sunahead.commands` entry points. These modules
import heavy libraries inside their functions, which keeps `--help` quick.
"""

import pkgutil
import sys
from importlib.metadata import EntryPoint, entry_points, version
from typing import Annotated

import typer

from sunahead import commands
from sunahead.errors import SunaheadError

TRAIN_MODULES = {"torch", "onnx", "safetensors", "tensorboard", "torch_pruning"}


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"sunahead {version('sunahead')}")
        raise typer.Exit


def _root(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Forecast the next hour of solar power from a sky camera."""


def build_app(wanted: str | None = None) -> typer.Typer:
    """Return the app with the subcommand `wanted` alone, or with all when there is none of that name."""
    points = {
        module.name: EntryPoint(module.name, f"{commands.__name__}.{module.name}:command", commands.__name__)
        for module in pkgutil.iter_modules(commands.__path__)
        if not module.name.startswith("_")
    }
    points |= {point.name: point for point in entry_points(group=commands.__name__)}
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_root)
    for name in [wanted] if wanted is not None and wanted in points else points:
        command = points[name].load()
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    try:
        build_app(sys.argv[1] if len(sys.argv) > 1 else None)(prog_name="sunahead")
    except SunaheadError as error:
        sys.exit(f"Error: {error}")
    except OSError as error:
        sys.exit(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}")
    except ModuleNotFoundError as error:
        if error.name not in TRAIN_MODULES:
            raise
        sys.exit(f"Error: this command needs {error.name}. In the checkout, run: pip install '.[train]'")
