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
        Path, typer.Argument(help="Forecast messages, one a line, as `replay` writes them.")
    ],
    *,
    site_file: Annotated[Path, typer.Option("--site", help="The site file.")],
    power: Annotated[Path, typer.Option(help="A CSV file of readings, or a folder of them.")],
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
    power_options: PowerOptions,
) -> None:
    """Score forecasts against measured power, by horizon and by sky."""
    from sunahead.atomic import write_atomically
    from sunahead.config.loading import load_site
    from sunahead.files.power import read_power
    from sunahead.scoring.cases import Truth
    from sunahead.scoring.forecast_file import read_forecasts
    from sunahead.scoring.scorecard import make_scorecard

    if report is not None:
        check_output(report, [forecasts, site_file, power])
    minutes = None if horizons is None else parse_horizons(horizons)
    site = load_site(site_file)
    truth = Truth(site, read_power(power, site, power_options), max_zenith)
    card = make_scorecard(read_forecasts(forecasts, truth.plant.unit, minutes), truth, ramp_probability)
    if as_json:
        typer.echo(card.to_json())
    else:
        for title, table in card.tables().items():
            typer.echo(f"{title}\n{table.to_string(index=False)}\n")
        typer.echo("\n".join(card.notes()))
    if report is not None:
        from sunahead.scoring.report import render_report

        write_atomically(report, render_report(card).encode())
        typer.echo(f"Wrote {report}.", err=True)
