"""`sunahead calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from sunahead.commands._options import with_file_options
from sunahead.commands._overwrite import check_output
from sunahead.errors import SunaheadError
from sunahead.files.options import FrameOptions, PowerOptions


@with_file_options
def command(
    *,
    site_file: Annotated[Path, typer.Option("--site", help="The site file. Its lens is not used.")],
    images: Annotated[
        Path | None, typer.Option(help="A folder of frames, searched recursively. A day or more is best.")
    ] = None,
    power: Annotated[Path | None, typer.Option(help="A CSV file of readings, or a folder of them.")] = None,
    out: Annotated[Path, typer.Option(help="The site file to write. It may be the one that is read.")],
    keep_mask: Annotated[bool, typer.Option("--keep-mask", help="Leave the site's mask as it is.")] = False,
    keep_plant: Annotated[
        bool, typer.Option("--keep-plant", help="Leave the site's plant as it is.")
    ] = False,
    power_options: PowerOptions,
    frame_options: FrameOptions,
) -> None:
    """Fit the lens and the mask to the sun's track and, with --power, the plant and the camera's clock.

    A running device finds all of these by itself. With --power alone, only the plant is fitted.

    The new site file keeps every other setting and comment. Beside NAME.yaml go the mask, NAME-mask.png,
    and a picture of the fit, NAME-fit.png.
    """
    import cv2

    from sunahead.atomic import write_atomically
    from sunahead.calibration import report
    from sunahead.calibration.calibrate import calibrate, calibrate_plant, new_values, plant_values
    from sunahead.config.editing import moved_paths, with_values
    from sunahead.config.loading import parse_site, read_site_text
    from sunahead.files.frames import find_frames
    from sunahead.files.power import read_power

    if images is None and (power is None or keep_plant):
        raise SunaheadError("There is nothing to fit. Give --images, or --power without --keep-plant.")
    check_output(out, [power])
    text = read_site_text(site_file)
    site = parse_site(text, site_file)
    series = None if power is None else read_power(power, site, power_options)
    folder = out.resolve().parent
    mask, picture = folder / f"{out.stem}-mask.png", folder / f"{out.stem}-fit.png"

    if images is None:
        assert series is not None
        fit = calibrate_plant(site, series)
        values, lines = plant_values(site, fit), report.plant_summary(fit)
        contents = {picture: report.picture_of_plant(site, fit, series)}
    else:
        found = calibrate(site, find_frames(images, site, frame_options), series, keep_plant)
        values, lines = (
            new_values(site, found),
            report.summary(site, found, power is not None, keep_mask, keep_plant),
        )
        contents = {picture: report.picture_of_fit(site, found, series)}
        if found.has_mask and not keep_mask:
            values["camera", "mask"] = mask.name
            contents[mask] = cv2.imencode(".png", found.sky.astype("uint8") * 255)[1].tobytes()
    text = with_values(text, moved_paths(text, site, folder) | values)
    parse_site(text, out)  # never write what would not load
    contents[out] = text.encode(errors="surrogateescape")  # last, so that it never names a missing mask
    for path, content in contents.items():
        write_atomically(path, content)
    print(*lines, f"Wrote {out}. Check the fit in {picture}.", sep="\n")
