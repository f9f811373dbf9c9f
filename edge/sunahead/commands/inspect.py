"""`sunahead inspect`."""

from pathlib import Path
from typing import Annotated

import typer

from sunahead.commands._options import Images, Power, with_file_options
from sunahead.commands._overwrite import check_output
from sunahead.errors import SunaheadError
from sunahead.files.options import FrameOptions, PowerOptions

PLOT_KINDS = ("png", "svg", "pdf")


@with_file_options
def command(
    *,
    site_file: Annotated[Path, typer.Option("--site", help="The site file.")],
    images: Images = None,
    power: Power = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw some of the days against clear sky, as PNG, SVG or PDF.")
    ] = None,
    power_options: PowerOptions,
    frame_options: FrameOptions,
) -> None:
    """Say how recorded readings and frames are understood, and whether they fit the sun.

    It reads them as `replay`, `score`, `calibrate` and `dataset import` do, with the same options.
    """
    if images is None and power is None:
        raise SunaheadError("There is nothing to inspect. Give --images, --power or both.")

    from sunahead.atomic import write_atomically
    from sunahead.calibration.stamp_check import frame_warnings
    from sunahead.config.loading import load_site
    from sunahead.files.frames import understand_frames
    from sunahead.files.power import understand_power
    from sunahead.files.series import WARNING
    from sunahead.files.summary import describe_frames, describe_power, draw

    if plot is not None:
        if plot.suffix[1:].lower() not in PLOT_KINDS:
            raise SunaheadError(f"--plot {plot} must end in .png, .svg or .pdf.")
        check_output(plot, [site_file, power])
    site, series, frames = load_site(site_file), None, []
    if power is not None:
        series = understand_power(power, site, power_options)
        notes = [note.removeprefix(f"{power}: ") for note in series.notes]
        _show(f"Readings in {power}", describe_power(series, site), notes, [*series.warnings])
    if images is not None:
        notes = []
        frames = understand_frames(images, site, frame_options, notes)
        facts = describe_frames(frames, site, frame_options.frame_timezone)
        warnings = [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)]
        warnings += frame_warnings(frames, site, frame_options.frame_timezone)
        _show(f"Frames in {images}", facts, [n for n in notes if not n.startswith(WARNING)], warnings)
    if plot is not None:
        write_atomically(plot, draw(series, frames, site, plot.suffix[1:].lower()))
        typer.echo(f"Wrote {plot}.", err=True)


def _show(title: str, facts: dict[str, str], notes: list[str], warnings: list[str]) -> None:
    verdicts = [("Warning", warning) for warning in warnings] or [
        ("Sun", "nothing speaks against this reading")
    ]
    typer.echo(title)
    for name, text in [*facts.items(), *(("Note", note) for note in notes), *verdicts]:
        # Names come from the user's files, and must not steer the terminal.
        typer.echo(f"  {name + ':':<11}{''.join(c if c.isprintable() else ' ' for c in text)}")
