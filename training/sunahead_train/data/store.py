"""A data set on disk: a folder with one memory-mapped safetensors file a day, as SITE/DATE.day."""

import contextlib
import math
import resource
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.solar.plant import Plant
from sunahead_train.data.array_file import map_arrays, write_arrays
from sunahead_train.data.day import Day, make_day

FORMAT = 2  # 2 added the optional `power_middles_s`
_ARRAYS = ("times_s", "power", "index", "clear_sky", "sun", "frame_times_s", "frames", "visible")
_SAMPLE_TIMES_S = 1584662400 + np.arange(0, 86400, 600)  # an equinox, which has sun everywhere
# Data sets get passed around, so addresses and credentials stay out of them.
_SITE_KEYS: dict = {"version": True, "site": True, "plant": True, "camera": {"lens"}}


def day_path(folder: Path, site: Site, date: str) -> Path:
    return folder / site.site.name / f"{date}.day"


def write_day(folder: Path, day: Day) -> None:
    note = {"format": FORMAT, "date": day.date, "site": day.site.model_dump_json(include=_SITE_KEYS)}
    note["clear_sky_sample"] = _clear_sky_sample(str(note["site"]))
    arrays = {name: getattr(day, name) for name in _ARRAYS}
    if day.power_middles_s is not None:
        arrays["power_middles_s"] = day.power_middles_s
    write_arrays(day_path(folder, day.site, day.date), arrays, note)


def open_days(folders: Iterable[Path | str]) -> list[Day]:
    """Return the days of these data sets, or of single .day files, in order of site and date."""
    _allow_many_open_files()
    found: dict[str, tuple[Day, Path]] = {}
    for folder in map(Path, folders):
        is_day = folder.suffix == ".day" and folder.is_file()
        # No deeper than a set's own sites, or `--data data` would take in `data/test` unasked.
        paths = [folder] if is_day else sorted([*folder.glob("[!.]*.day"), *folder.glob("*/[!.]*.day")])
        if not paths:
            raise SunaheadError(f"There is no data set at {folder}. Make one with `sunahead dataset import`.")
        for path in paths:
            day = read_day(path)
            other = found.setdefault(day.name, (day, path))[1]
            if not other.samefile(path):
                raise SunaheadError(f"{other} and {path} both hold {day.name}. Leave one of them out.")
    return [found[name][0] for name in sorted(found)]


def read_day(path: Path) -> Day:
    """Map a day's file. Nothing but its header is read until an array is used."""
    try:
        arrays, note = map_arrays(path)
        if note["format"] > FORMAT:
            raise SunaheadError(f"{path} was written by a newer Sunahead. Upgrade to read it.")
        day = Day(_site(note["site"]), note["date"], **arrays)
    except (ValueError, KeyError, TypeError):
        raise SunaheadError(
            f"{path} is damaged or is no day of a data set. Delete it and import that day again."
        ) from None
    if math.isclose(note.get("clear_sky_sample", -1), _clear_sky_sample(note["site"]), rel_tol=1e-6):
        return day
    # Imported under another clear-sky model. Training must see the index that today's device would.
    anew = make_day(day.site, day.date, day.times_s, day.power, day.frame_times_s, day.frames, day.visible)
    return replace(anew, power_middles_s=day.power_middles_s)


@cache
def _clear_sky_sample(site_json: str) -> float:
    """Return a number that changes when the clear-sky model does."""
    return float(Plant(_site(site_json)).clear_sky(_SAMPLE_TIMES_S).sum())


@cache
def _site(text: str) -> Site:
    return Site.model_validate_json(text)


def _allow_many_open_files() -> None:
    """Each mapped day holds a descriptor, and the usual soft limit is under three years of days."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        wanted = 65536 if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
