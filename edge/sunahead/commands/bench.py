"""`sunahead bench`."""

import json
from pathlib import Path
from typing import Annotated

import typer


def command(
    model: Annotated[Path | None, typer.Option(help="A bundle to time in place of the default one.")] = None,
    futures: Annotated[int, typer.Option(min=2, max=1024, help="Futures in each forecast.")] = 32,
    runs: Annotated[
        int, typer.Option(min=1, max=500, help="Forecasts to time; fewer if they are slow.")
    ] = 50,
    full: Annotated[
        bool, typer.Option("--full", help="Also measure --help, the service's memory and long replays.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
) -> None:
    """Time each stage of a forecast on this machine, and measure its memory.

    Where TensorRT is installed, each precision of the bundle is timed too, and with the train extra a plain
    PyTorch baseline. Run it on an otherwise idle machine.
    """
    from sunahead.benchmarking.bench import run_bench
    from sunahead.benchmarking.text import as_text
    from sunahead.bundles.bundle import DEFAULT_BUNDLE

    result = run_bench(model or DEFAULT_BUNDLE, futures, runs, full, lambda text: typer.echo(text, err=True))
    typer.echo(json.dumps(result, indent=1) if as_json else as_text(result))
