"""A series as files hold it, before it is known to be the plant's power."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from sunahead.files.names import names_energy
from sunahead.files.units import Unit, base_unit

UNMETERED = "unmetered"  # the form of rows in which the meter is silent, but a sensor beside it is not


@dataclass(frozen=True, eq=False)
class Track:
    """One series, in the order of time. Several rows may have one time until `tidy` has run."""

    times_s: np.ndarray
    values: np.ndarray  # finite
    beside: dict[str, np.ndarray] = field(default_factory=dict)  # curtailed and the extras, NaN if unknown
    unit: Unit | None = None
    paths: tuple[Path, ...] = ()
    name: str = ""  # for the user, and for --series
    meaning: str = ""  # all the words that say what it is, the headings of its labels included
    source: str = ""  # the files' name without its dates, where there are several
    column: int = 0
    rank: int = 0  # from `names.rank`
    is_start: bool = False
    is_range: bool = False  # as in TimeColumns
    zone: str = ""
    unread: tuple[str, ...] = ()  # the table's other columns of power or energy
    form: str = ""  # "counter" or "interval", once an energy has been turned into power

    @property
    def title(self) -> str:
        return f"{self.source} {self.name}".strip()

    @property
    def label(self) -> str:
        return f"{self.source} {self.meaning}".strip()

    @property
    def is_energy(self) -> bool:
        return self.unit.is_energy if self.unit else names_energy(self.meaning)

    @property
    def base_values(self) -> np.ndarray:
        return self.unit.to_base(self.values) if self.unit else self.values

    @cached_property
    def step_s(self) -> float:
        """The usual time between readings; NaN for a single one."""
        steps_s = np.diff(self.times_s)
        return float(np.median(steps_s[steps_s > 0])) if steps_s.any() else np.nan

    def take(self, rows: np.ndarray) -> "Track":
        beside = {name: values[rows] for name, values in self.beside.items()}
        return replace(self, times_s=self.times_s[rows], values=self.values[rows], beside=beside)

    def known(self) -> "Track":
        return self.take(np.isfinite(self.times_s) & np.isfinite(self.values))


def joined(tracks: Sequence[Track]) -> Track:
    """Return tracks of one series as one, in the order of time. They are all in one unit, or all in none."""
    first, units = tracks[0], {track.unit for track in tracks}
    if len(units) > 1:
        unit = base_unit(next(filter(None, units)))
        tracks = [replace(track, values=track.base_values) for track in tracks]
        first = replace(first, unit=unit)
    beside = {
        name: np.concatenate([t.beside.get(name, np.full(t.values.size, np.nan)) for t in tracks])
        for name in {name for track in tracks for name in track.beside}
    }
    whole = replace(
        first,
        times_s=np.concatenate([track.times_s for track in tracks]),
        values=np.concatenate([track.values for track in tracks]),
        beside=beside,
        paths=tuple(dict.fromkeys(path for track in tracks for path in track.paths)),
    )
    return whole.take(np.argsort(whole.times_s, kind="stable"))


def tidy(track: Track, notes: list[str]) -> Track:
    """Return the known readings, with repeated rows counted once and rivals for a time averaged."""
    track = track.known()
    if (np.diff(track.times_s) > 0).all():
        return track
    track = track.take(np.lexsort((track.values, track.times_s)))
    new_time = np.diff(track.times_s, prepend=-np.inf) > 0
    distinct = new_time | (np.diff(track.values, prepend=-np.inf) != 0)
    group, starts = np.cumsum(new_time) - 1, np.flatnonzero(new_time)
    counts = np.bincount(group, distinct)
    if rivals := (counts > 1).sum():
        advice = (
            " If the rows are of several inverters, name the column that says which with --series-column."
        )
        notes.append(
            f"times with several different readings, whose mean is used: {rivals}."
            + (advice if rivals > counts.size / 2 else "")
        )
    return replace(
        track,
        times_s=track.times_s[new_time],
        values=np.bincount(group, track.values * distinct) / counts,
        beside={name: np.fmax.reduceat(values, starts) for name, values in track.beside.items()},
    )
