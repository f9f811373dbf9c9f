"""Putting the tracks of many files together: one after the other, or side by side as different series."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from sunahead.errors import SunaheadError
from sunahead.files import names
from sunahead.files.tracks import Track, joined

SUMMARY_STEP_S = 2 * 3600  # rows further apart are totals of days or months
# Two exports of one series agree on this share of their readings, to within this share of the peak.
# Inverters of one size lie within a per cent of each other, so the second must be far less.
SAME_SHARE, SAME_TOLERANCE = 0.8, 0.0005
_DATE = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d(?:[-_./]?[01]\d(?:[-_./]?[0-3]\d(?:[-_T ]?[0-2]\d(?:[-_.:]?[0-5]\d){0,2})?)?)?"
    r"|[0-3]\d[-_.]?[0-3]\d[-_.]?(?:19|20)\d\d|[0-3]\d[01]\d[0-3]\d)(?!\d)"
)
_COPY = re.compile(r" ?\(\d+\)|[ _-]*\b(copy|kopie)\b|\.\w{2,4}(?=/|$)", re.IGNORECASE)


def join_files(tracks: list[Track], root: Path, wanted: str | None, notes: list[str]) -> list[Track]:
    """Return a track for each series, or for those that --series names."""
    if len({track.paths for track in tracks}) == 1:
        return _wanted(tracks, wanted)
    if any(track.step_s <= SUMMARY_STEP_S for track in tracks):
        for path in dict.fromkeys(t.paths[0] for t in tracks if t.step_s > SUMMARY_STEP_S):
            notes.append(f"left out {path}: its rows are hours or days apart, as in a summary.")
        tracks = [track for track in tracks if not track.step_s > SUMMARY_STEP_S]
    sources = defaultdict(list)
    for track in tracks:  # files whose names differ only in their dates are of one source
        source = _DATE.sub("", _COPY.sub("", _below(track.paths[0], root))).strip("-_./ ")
        sources[source, track.name, _kind(track)].append(track)
    series = []
    for (source, *_), parts in sources.items():
        chains = _chains(parts)
        for chain in chains:
            label = source if len(chains) == 1 else _below(chain[0].paths[0], root)
            series.append(replace(joined(chain), source=label))
    others = [] if wanted else [track for track in series if names.names_other_file(track.source)]
    if len(others) < len(series):
        notes.extend(f"left out {t.paths[0]}: by its name it holds no output." for t in others)
        series = [track for track in series if track not in others]
    by_meaning = defaultdict(list)
    for track in _wanted(series, wanted):
        device = names.inverter_number(track.source) or track.source * names.names_device(track.source)
        by_meaning[track.name, _kind(track), track.source if wanted else device].append(track)
    chains = [chain for parts in by_meaning.values() for chain in _chains(parts)]
    for chain in chains:
        if len(chain) > 1 and run_together(chain[0], chain[1]):
            notes.append(f"{chain[0].paths[0]} and {chain[1].paths[0]} hold the same readings, counted once.")
    return [joined(chain) for chain in chains]


def side_by_side(tracks: list[Track]) -> list[list[Track]]:
    """Return groups of tracks that run at the same time or share a file. The groups follow one another."""
    groups: list[list[Track]] = []
    for track in sorted(tracks, key=lambda track: track.times_s[0]):
        met = [g for g in groups if any(track.paths[0] in t.paths or run_together(track, t) for t in g)]
        groups = [group for group in groups if group not in met] + [[t for g in met for t in g] + [track]]
    return [sorted(group, key=tracks.index) for group in groups]


def run_together(one: Track, other: Track) -> bool:
    """Return whether most of the shorter track lies among the other's readings."""
    if one.times_s[0] > other.times_s[-1] or other.times_s[0] > one.times_s[-1]:
        return False
    short, long = sorted((one, other), key=lambda track: track.times_s[-1] - track.times_s[0])
    times_s = short.times_s[:: 1 + short.times_s.size // 2000]
    after = np.minimum(np.searchsorted(long.times_s, times_s), long.times_s.size - 1)
    inside = (times_s >= long.times_s[0]) & (times_s <= long.times_s[-1])
    return bool(
        (inside & (long.times_s[after] - times_s <= 2 * np.nan_to_num(long.step_s))).mean() > 0.3
    ) and (inside.sum() > 1 or long.times_s.size == 1)


def agree(one: Track, other: Track) -> bool:
    """Return whether two tracks hold the same values at the times that they share."""
    _, here, there = np.intersect1d(one.times_s, other.times_s, return_indices=True)
    first, second = one.base_values[here], other.base_values[there]
    lit = (first != 0) | (second != 0)
    same = np.abs(first - second)[lit] <= SAME_TOLERANCE * np.abs(first).max(initial=0)
    return bool(here.size) and same.sum() >= SAME_SHARE * lit.sum()


def _chains(tracks: Iterable[Track]) -> list[list[Track]]:
    """Return the tracks in as few lists as keep apart those that run together with different values."""
    chains: list[list[Track]] = []
    for track in sorted(tracks, key=lambda track: track.times_s[0]):
        for chain in chains:
            if not any(run_together(track, other) and not agree(track, other) for other in chain[-40:]):
                chain.append(track)
                break
        else:
            chains.append([track])
    return chains


def _wanted(tracks: list[Track], wanted: str | None) -> list[Track]:
    if not wanted or wanted == "all":
        return tracks
    chosen: list[Track] = []
    whole = any(wanted in (track.name, track.source) for track in tracks)
    for name in [wanted] if whole else map(str.strip, wanted.split(",")):
        exact = [
            t for t in tracks if names.words(name) in map(names.words, (t.name, t.source)) and "*" not in name
        ]
        fitting = exact or [
            t for t in tracks if names.fits(name, t.title) or names.fits(name, str(t.paths[0].name))
        ]
        if not fitting:
            titles = names.listed([*dict.fromkeys(track.title for track in tracks)])
            raise SunaheadError(f"--series {name!r} fits none of {titles}.")
        best = max(track.rank for track in fitting)
        chosen += [
            replace(t, rank=names.NAMED)
            for t in fitting
            if t.rank == best and t.title not in {c.title for c in chosen}
        ]
    return chosen


def _kind(track: Track) -> tuple[bool, bool]:
    return track.unit is None, track.is_energy


def _below(path: Path, root: Path) -> str:
    return path.relative_to(root).as_posix() if root in path.parents else path.name
