"""Reading power, or irradiance, from files as portals, loggers and spreadsheets write them.

containers    a path, to the text files in it
sections      a text file, to its tables
table_tracks  a table, to a track for each series
joining       the tracks of many files, to whole series
choosing      of several series, the plant's or its parts
scaling       energy to power, and to the plant's unit
sun_checks    the result, against the sun
"""

import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files import choosing, names, scaling
from sunahead.files.columns import EXTRAS
from sunahead.files.containers import MAX_FILE_BYTES, SPLIT_IT, Document, documents
from sunahead.files.energy import MAX_INTERVAL_S
from sunahead.files.joining import join_files, side_by_side
from sunahead.files.options import DETECT_POWER, PowerOptions
from sunahead.files.sections import sections
from sunahead.files.series import WARNING, Origin, PowerSeries
from sunahead.files.stamps import DateOrderError
from sunahead.files.stations import station_table
from sunahead.files.sun_checks import power_warnings
from sunahead.files.table import NoTableError, find_table
from sunahead.files.table_tracks import of_the_right_kind, read_tracks
from sunahead.files.tracks import UNMETERED, Track, joined, tidy

__all__ = ["PowerSeries", "parse_column", "parse_power", "read_power"]

MAX_CSV_BYTES = MAX_FILE_BYTES
MAX_LINES = 5_000_000
MAX_NOTES = 10
MAX_UNREADABLE_SHARE = 0.25  # of a folder's bytes; more than this is not a stray file but the data itself
_FORMS = {"counter": ", an energy counter", "interval": " in each interval", "": ""}

log = logging.getLogger(__name__)


def read_power(path: Path, site: Site, options: PowerOptions = DETECT_POWER) -> PowerSeries:
    """Read a file, or all in and below a folder, and log what was assumed. There is at least one reading."""
    series = understand_power(path, site, options)
    more = [f"{len(series.notes) - MAX_NOTES} more notes: see `sunahead inspect`."][
        : len(series.notes) > MAX_NOTES
    ]
    for text in (*series.notes[:MAX_NOTES], *more, *(WARNING + text for text in series.warnings)):
        log.warning("%s", text)
    return series


def understand_power(path: Path, site: Site, options: PowerOptions) -> PowerSeries:
    """As `read_power`, but silent."""
    series = _read(documents(path), path, site, options)
    if not series.times_s.size:
        raise SunaheadError(f"{path}: every reading is missing. Check the export, or --power-column.")
    return replace(series, warnings=(*series.warnings, *power_warnings(series, site)))


def parse_power(content: bytes, path: Path, site: Site, options: PowerOptions = DETECT_POWER) -> PowerSeries:
    """Read the content of one CSV file. `path` names it in messages, and may hold its date."""
    return _read([Document(path, content)], path, site, options)


def parse_column(content: bytes, path: Path, site: Site, options: PowerOptions) -> PowerSeries:
    """Read `options.power_column` of one CSV file as it stands, whatever it measures. It may be negative."""
    try:
        table = find_table(content, options.encoding)
        tracks = read_tracks(table, path, site, replace(options, power_unit=None), [], set())
    except SunaheadError as error:
        raise SunaheadError(f"{path}: {error}") from None
    tracks = [track for track in tracks if track.form != UNMETERED]
    track = tidy(joined(tracks), []) if tracks else Track(np.empty(0), np.empty(0))
    return PowerSeries(track.times_s, track.values, np.zeros(track.values.size, bool))


def _read(found: Iterable[Document], root: Path, site: Site, options: PowerOptions) -> PowerSeries:
    file_notes: list[str] = []
    notes: list[str] = []
    tracks = _tracks_of_all(found, root, site, options, file_notes)
    unmetered = [track for track in tracks if track.form == UNMETERED]
    tracks = [track for track in tracks if track.form != UNMETERED]
    try:
        series = _plant_output(
            join_files(tracks, root, options.series, notes) if tracks else [], site, options, notes
        )
    except SunaheadError as error:
        raise type(error)(f"{root}: {error}") from None
    if unmetered:
        alone = tidy(joined(unmetered), [])
        extras = {name: alone.beside[name] for name in EXTRAS if name in alone.beside}
        curtailed = alone.beside.get("curtailed", alone.values) > 0
        series = replace(
            series, unmetered=PowerSeries(alone.times_s, alone.values * np.nan, curtailed, extras=extras)
        )
    own = [f"{root}: {note}" for note in dict.fromkeys(notes) if not note.startswith(WARNING)]
    warnings = [note.removeprefix(WARNING) for note in dict.fromkeys(notes) if note.startswith(WARNING)]
    # What was assumed about the whole must not be crowded out by a note for each of a year's files.
    return replace(series, notes=(*file_notes[:3], *own, *file_notes[3:]), warnings=tuple(warnings))


def _tracks_of_all(
    found: Iterable[Document], root: Path, site: Site, options: PowerOptions, notes: list[str]
) -> list[Track]:
    """Return the tracks of every table. Summaries, event logs and a few damaged files are left out."""
    tracks: list[Track] = []
    orders: set[str] = set()
    failures: list[tuple[Path, SunaheadError, int]] = []
    undecided, read_bytes = [], 0

    def take(document: Document) -> int:
        own: list[str] = []
        tracks.extend(_tracks_of(document, site, options, own, orders))
        notes.extend(f"{document.path}: {note}" for note in own)
        return len(document.content)

    for document in found:
        try:
            read_bytes += take(document)
        except DateOrderError:  # a later file may show the order
            undecided.append(document)
        except SunaheadError as error:
            failures.append((document.path, error.with_traceback(None), len(document.content)))
    for document in undecided:
        try:
            read_bytes += take(document)
        except DateOrderError as error:
            raise SunaheadError(f"{document.path}: {error}") from None
        except SunaheadError as error:
            failures.append((document.path, error.with_traceback(None), len(document.content)))

    unreadable = [failure for failure in failures if not isinstance(failure[1], NoTableError)]
    lost_bytes = sum(size for *_, size in unreadable)
    if lost_bytes > MAX_UNREADABLE_SHARE * (lost_bytes + read_bytes) or (failures and not tracks):
        path, cause, _ = max(unreadable or failures, key=lambda failure: failure[2])
        raise type(cause)(f"{path}: {cause}")
    if not read_bytes:
        raise SunaheadError(f"{root} holds no file with readings. Give the power file, or its folder.")
    notes[:0] = [f"left out {path}: {cause}" for path, cause, _ in failures]
    return tracks


def _tracks_of(
    document: Document, site: Site, options: PowerOptions, notes: list[str], orders: set[str]
) -> list[Track]:
    content = document.content
    if document.error:
        raise document.error
    if max(content.count(b"\n"), content.count(b"\r")) > MAX_LINES:
        raise SunaheadError(f"it has more than {MAX_LINES:,} lines. {SPLIT_IT}")
    if not options.time_column:
        content = station_table(content) or content
    table = find_table(content, options.encoding)
    if not (parts := sections(table)):
        return of_the_right_kind(
            read_tracks(table, document.path, site, options, notes, orders), site, options
        )
    tracks, failure = [], None
    for title, text in parts.items():
        try:
            own = read_tracks(find_table(text, "utf-8"), document.path / title, site, options, notes, orders)
            tracks += of_the_right_kind(own, site, options)
        except NoTableError as error:
            failure = failure or error
            notes.append(f"left out {title}: {error}")
    if failure and not tracks:
        raise failure
    return tracks


def _plant_output(tracks: list[Track], site: Site, options: PowerOptions, notes: list[str]) -> PowerSeries:
    if any(track.rank > names.OTHER + 1 for track in tracks):
        if others := [track.title for track in tracks if track.rank <= names.OTHER + 1]:
            notes.append(f"left out as other quantities: {names.listed(others, 6)}.")
        tracks = [track for track in tracks if track.rank > names.OTHER + 1]
    chosen = [choosing.choose(group, site, options.series, notes) for group in side_by_side(tracks)]
    groups = [[scaling.to_power(track, site, options, notes) for track in group] for group in chosen]
    groups = [group for group in groups if all(track.values.size for track in group)]
    if not groups:
        return PowerSeries(np.empty(0), np.empty(0), np.empty(0, bool))
    notes.extend(scaling.energy_notes([track for group in groups for track in group]))
    is_unit_guessed = any(track.unit is None for group in groups for track in group)
    groups = scaling.with_units(groups, site, notes)
    sums = [
        choosing.add_up(
            [scaling.in_plant_unit(t, site, notes) for t in group], site, bool(options.series), notes
        )
        for group in groups
    ]
    whole = tidy(joined([replace(track, unit=None) for track in sums]), notes)
    used = [track for group in groups for track in group]
    origin = Origin(
        len({path for track in used for path in track.paths}),
        tuple(dict.fromkeys(track.title for track in used)),
        tuple(dict.fromkeys(f"{track.unit.name}{_FORMS[track.form]}" for track in used if track.unit)),
        tuple(dict.fromkeys(track.zone for track in used)),
        is_unit_guessed,
        tuple(dict.fromkeys(title for track in used for title in track.unread)),
    )
    if not (options.power_column or options.series):
        notes.extend(WARNING + text for text in choosing.doubts(groups, tracks, site))
    stated_s = whole.beside.get("interval_s", np.full(whole.values.size, np.nan))
    return PowerSeries(
        whole.times_s,
        whole.values,
        whole.beside.get("curtailed", np.zeros(whole.values.size)) > 0,
        averaged=bool(np.isfinite(stated_s).mean() > 0.5),
        intervals_s=np.where(np.isnan(stated_s), _spacing_s(whole), stated_s),
        extras={name: whole.beside[name] for name in EXTRAS if name in whole.beside},
        origin=origin,
    )


def _spacing_s(track: Track) -> np.ndarray:
    """Return how often the meter was read just before each reading, which may change within an export."""
    steps_s = np.diff(track.times_s, prepend=track.times_s[0] - track.step_s)
    recent_s = median_filter(np.nan_to_num(steps_s, nan=np.inf), 5, mode="nearest", origin=2)
    return np.where(recent_s <= MAX_INTERVAL_S, recent_s, np.nan)
