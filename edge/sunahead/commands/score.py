"""`sunahead score`."""

from pathlib import Path
from typing import Annotated

import typer

from sunahead.commands._options import parse_horizons, with_file_options
from sunahead.commands._overwrite import check_output
from sunahead.files.options import PowerOptions


@with_file_options
def command(
    forecasts: Annotated[
        Path, typer.Argument(help="Forecast messages, one a line, plain or packed with gzip, xz or bzip2.")
    ],
    *,
    site_file: Annotated[Path, typer.Option("--site", help="The site file.")],
    power: Annotated[
        Path, typer.Option(help="A file of readings (CSV, workbook, zip or gzip), or a folder of them.")
    ],
    report: Annotated[
        Path | None, typer.Option(help="Write a self-contained HTML report with charts.")
    ] = None,
    horizons: Annotated[
        str | None,
        typer.Option(metavar="MINUTES,...", help="Horizons to score. Default: 1,5,10,15,30,60."),
    ] = None,
    max_zenith: Annotated[
        float, typer.Option(min=1, max=90, help="Leave out cases with the sun more degrees from the zenith.")
    ] = 80,
    ramp_probability: Annotated[
        float, typer.Option(min=0, max=1, help="The probability from which a ramp counts as warned of.")
    ] = 0.5,
    as_json: Annotated[bool, typer.Option("--json", help="Print the scores as JSON.")] = False,
    against: Annotated[
        Path | None,
        typer.Option(metavar="FORECASTS", help="Compare with these forecasts, on identical cases."),
    ] = None,
    power_options: PowerOptions,
) -> None:
    """Score forecasts against measured power: by horizon, in blocks, for ramps and for the set point."""
    from sunahead.atomic import write_atomically
    from sunahead.config.loading import load_site
    from sunahead.files.power import read_power
    from sunahead.scoring.cases import Truth
    from sunahead.scoring.forecast_file import PackedForecasts
    from sunahead.scoring.scorecard import make_scorecard

    if report is not None:
        check_output(report, [forecasts, against, site_file, power])
    minutes = None if horizons is None else parse_horizons(horizons)
    site = load_site(site_file)
    truth = Truth(site, read_power(power, site, power_options), max_zenith)
    stated = PackedForecasts(forecasts, truth.plant.unit, minutes)
    other = None if against is None else PackedForecasts(against, truth.plant.unit, minutes)
    card = make_scorecard(stated, truth, ramp_probability, other)
    if as_json:
        typer.echo(card.to_json())
    else:
        for title, table in card.tables().items():
            typer.echo(f"{title}\n{table.to_string(index=False)}\n")
        typer.echo("\n".join(card.notes()))
    for warning in card.warnings():
        typer.echo(f"Warning: {warning}", err=True)
    if report is not None:
        from sunahead.scoring.report import render_report

        write_atomically(report, render_report(card).encode())
        typer.echo(f"Wrote {report}.", err=True)
