"""`sunahead dataset`."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option, Typer

from sunahead.commands._options import with_file_options
from sunahead.commands._overwrite import check_output_folder
from sunahead.errors import SunaheadError
from sunahead.files.options import FrameOptions, PowerOptions

if TYPE_CHECKING:
    from sunahead.config.site import Site
    from sunahead_train.data.recording import Recording

command = Typer(help="Build and look at training sets.", no_args_is_help=True, rich_markup_mode=None)


class Group(str, Enum):
    trainval = "trainval"
    test = "test"


@command.command("import")
@with_file_options
def import_days(
    site_file: Annotated[Path, Option("--site", metavar="FILE", help="The site file.")],
    out: Annotated[
        Path, Option(metavar="DIR", help="The data set: a new one, or one to add days or a site to.")
    ],
    images: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="A folder of frames, or of tar files of them. Leave it out for power alone."
        ),
    ] = None,
    power: Annotated[
        Path | None,
        Option(metavar="CSV", help="Power or irradiance: a file or a folder. Leave it out for frames alone."),
    ] = None,
    archive: Annotated[
        Path | None, Option(metavar="DIR", help="A device's archive, in place of --images and --power.")
    ] = None,
    skippd: Annotated[
        Path | None, Option(metavar="FILE", help="SKIPP'D's benchmark HDF5 file, in place of those.")
    ] = None,
    group: Annotated[Group, Option(help="Which part of the --skippd file.")] = Group.trainval,
    replace: Annotated[
        bool, Option("--replace", help="Import days again that the set already has. They are otherwise kept.")
    ] = False,
    *,
    power_options: PowerOptions,
    frame_options: FrameOptions,
) -> None:
    """Rectify frames and average power into a data set, one file a day. Repeat it to resume."""
    from sunahead.config.loading import load_site
    from sunahead_train.data.recording import days_of
    from sunahead_train.data.store import day_path, write_day

    if sum(source is not None for source in (power or images, archive, skippd)) != 1:
        raise SunaheadError("Give one source: --images, --power or both, or --archive, or --skippd.")
    check_output_folder(out)
    site = load_site(site_file)
    if site.camera.lens is None and (images or archive or skippd):
        print("With no camera.lens in the site file, a centred one is assumed. See `sunahead calibrate`.")
    with _opened(site, images, power, archive, skippd, group, power_options, frame_options) as recording:
        days = days_of(recording, site)
        new = [date for date in days if replace or not day_path(out, site, date).exists()]
        for number, date in enumerate(new, 1):
            day = days[date]()
            write_day(out, day)
            cases = day.cases(camera=bool(recording.stamps_s.size)).size
            print(f"[{number}/{len(new)}] {day.name}: {len(day.frames)} frames, {cases} cases", flush=True)
    kept = f" Days it already had, and kept: {len(days) - len(new)}; --replace imports them again."
    print(f"Days imported into {out}: {len(new)}.{kept if len(new) < len(days) else ''}")


@contextmanager
def _opened(
    site: "Site",
    images: Path | None,
    power: Path | None,
    archive: Path | None,
    skippd: Path | None,
    group: Group,
    power_options: PowerOptions,
    frame_options: FrameOptions,
) -> Iterator["Recording"]:
    from sunahead.calibration.stamp_check import frame_warnings
    from sunahead.files.frames import find_frames
    from sunahead.files.power import read_power
    from sunahead_train.data.recording import NO_POWER, recording_of_files
    from sunahead_train.data.tars import find_tars, recording_of_tars

    if skippd:
        from sunahead_train.data.skippd import skippd_recording

        with skippd_recording(skippd, group.value, site) as recording:
            yield recording
    elif archive:
        from sunahead.service.archive import read_archive

        stored = read_archive(archive, site)
        yield recording_of_files(stored.frames, stored.power, site)
    else:
        readings = read_power(power, site, power_options) if power else NO_POWER
        if images and (tars := find_tars(images)):
            yield recording_of_tars(tars, readings, site, frame_options)
        else:
            frames = find_frames(images, site, frame_options) if images else []
            for warning in frame_warnings(frames, site, frame_options.frame_timezone):
                print(f"Warning: {warning}")
            yield recording_of_files(frames, readings, site)


@command.command()
def show(data: Annotated[list[Path], Argument(metavar="DIR...", help="One or more data sets.")]) -> None:
    """List each day's frames, readings and cases, and the days that training holds out by default."""
    import numpy as np

    from sunahead_train.data.split import split_days
    from sunahead_train.data.store import open_days
    from sunahead_train.tables import print_table

    days = open_days(data)
    validation = split_days(days)[1]
    counts = np.array(
        [
            [len(d.frames), np.isfinite(d.power).sum(), d.cases(camera=False).size, d.cases().size]
            for d in days
        ]
    )
    rows = [
        [day.name, *count, day.weather(), "validation" if day in validation else "training"]
        for day, count in zip(days, counts, strict=True)
    ]
    header = ["Day", "Frames", "Minutes of power", "Meter cases", "Camera cases", "Sky", "Use"]
    print_table(header, [*rows, [f"All {len(days)}", *counts.sum(0), "", ""]])
