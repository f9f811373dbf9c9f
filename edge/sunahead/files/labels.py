"""Telling apart the series that share a table's rows, such as a row for each inverter."""

import numpy as np

from sunahead.errors import SunaheadError
from sunahead.files.columns import Columns
from sunahead.files.names import words
from sunahead.files.rows import MAX_LABELS, Rows
from sunahead.files.table import Table
from sunahead.files.zones import DAY_S

ROUNDING = 0.001  # of a reading
MAX_RIVAL_HOURS = 2  # of the day, in which one series has two readings for a time, as it has each autumn


def split_rows(
    rows: Rows, table: Table, columns: Columns, is_given: bool
) -> tuple[dict[str, np.ndarray], str]:
    """Return the rows of each series by its label, and the headings of the labels.

    A column parts the rows if its heading says so and its series run side by side, if it explains why
    stamps repeat, or if its labels come round in turn. A status or a remark does none of these.
    """
    count = rows.wall_s.size
    used, series = [], np.zeros(count, int)
    stamps_s, moments = np.unique(rows.wall_s - np.nan_to_num(rows.offsets_s), return_inverse=True)
    values, one_of_each = np.nan_to_num(rows.values[:, 0]), np.empty(stamps_s.size)
    one_of_each[moments] = values
    rival_hours = np.unique(rows.wall_s[values != one_of_each[moments]] % DAY_S // 3600).size
    for column, (places, texts) in rows.labels.items():
        # "North" and "north." are one inverter.
        first: dict[str, int] = {}
        places = np.array([first.setdefault(words(text) or text, n) for n, text in enumerate(texts)])[places]
        if len(texts) == 1:
            used += [column] * (columns.labels[column] and not texts[0].isdecimal())  # it may name the unit
            continue
        finer = np.unique(series * len(texts) + places, return_inverse=True)[1]
        before, after = (count - np.unique(each * count + moments).size for each in (series, finer))
        recurs = len(texts) <= count / 2 or moments.max() == 0
        is_common = before > count / 5 or (before > 0 and rival_hours > MAX_RIVAL_HOURS)
        explains = recurs and is_common and after <= before / 10
        if recurs and not (explains or series.any()):
            explains = _polled_in_turn(places, stamps_s[moments], is_text=not texts[0].isdecimal())
        is_named = columns.labels[column] and (recurs or not texts[0].isdecimal())
        if is_given or explains or (is_named and _side_by_side(places, moments)):
            used, series = [*used, column], finer
    if not series.any() and (turns := _turns(moments, rows.values[:, 0], stamps_s)) is not None:
        hours = rows.wall_s % DAY_S // 3600
        if turns.max() == 1 and (hours.min(), hours.max()) == (1, 12):
            raise SunaheadError(
                "its hours run from 1 to 12 without AM or PM. Export it with a 24-hour clock."
            )
        return {f"row {n + 1} of each time": np.flatnonzero(turns == n) for n in range(turns.max() + 1)}, ""
    order = np.argsort(series, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(series[order])) + 1)
    labels = [
        " ".join(rows.labels[n][1][rows.labels[n][0][members[0]]] for n in used).strip() for members in groups
    ]
    headings = [table.name(n) for n in used if len(rows.labels[n][1]) > 1]
    return dict(zip(labels, groups, strict=True)), " ".join(headings)


def _turns(moments: np.ndarray, values: np.ndarray, stamps_s: np.ndarray) -> np.ndarray | None:
    """Return each row's place among those of its time, if series take turns without a label.

    Readings of one series whose stamps have lost their seconds stand together, and move from row to row by
    a fair part of what they move from time to time. Unlike inverters differ by far more, and alike ones by
    far less.
    """
    size = int(np.median(np.bincount(moments)))
    if not 1 < size <= MAX_LABELS or moments.max() == 0:
        return None
    order = np.argsort(moments, kind="stable")
    ordered = np.nan_to_num(values[order]).clip(-1e100, 1e100)
    to_row, to_turn = np.abs(np.diff(ordered))[size - 1 :], np.abs(ordered[size:] - ordered[:-size])
    is_within = (np.diff(moments[order]) == 0)[size - 1 :] & (ordered[size:] != 0)
    differs = is_within & (to_row > ROUNDING * np.abs(ordered[size:]))
    if differs.sum() <= is_within.sum() / 2:  # a file that holds everything twice
        return None
    may_be_one = (
        np.median(np.diff(stamps_s)) <= 60 and np.count_nonzero(np.diff(moments)) < 1.5 * stamps_s.size
    )
    movement = size * np.median(to_row[differs]) / max(np.median(to_turn[differs]), 1e-100)
    if may_be_one and 1 / 2 < movement < 1.5 * size:
        return None
    turns = np.empty_like(moments)
    turns[order] = (np.arange(moments.size) - np.searchsorted(moments[order], moments[order])) % size
    return turns


def _polled_in_turn(places: np.ndarray, times_s: np.ndarray, is_text: bool) -> bool:
    """Return whether labels alternate, each at a steady rate of its own, as a logger polls inverters.

    So do numbers of minutes and names of quarter hours, but their rows do not come in bursts.
    """
    by_time = np.argsort(times_s, kind="stable")
    if np.count_nonzero(np.diff(places[by_time])) <= places.size / 2:
        return False
    by_label = by_time[np.argsort(places[by_time], kind="stable")]
    own_s = np.diff(times_s[by_label])[np.diff(places[by_label]) == 0]
    steps_s = np.diff(times_s[by_time])
    if own_s.size < 4 or (round_s := np.median(own_s)) < 1.5 * np.quantile(steps_s, 0.4):
        return False
    is_steady = (np.abs(own_s - round_s) < round_s / 4).mean() > 0.8
    in_bursts = np.quantile(steps_s, 0.4) < round_s / np.unique(places).size / 2
    return bool(is_steady and (in_bursts or (is_text and round_s < 3600)))


def _side_by_side(places: np.ndarray, moments: np.ndarray) -> bool:
    """Return whether a series begins before the one before it has ended."""
    first, last = np.full(places.max() + 1, moments.max()), np.zeros(places.max() + 1, int)
    np.minimum.at(first, places, moments)
    np.maximum.at(last, places, moments)
    order = np.argsort(first)
    return bool((first[order][1:] <= np.maximum.accumulate(last[order])[:-1]).any())
