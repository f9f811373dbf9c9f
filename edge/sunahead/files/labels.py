"""Telling apart the series that share a table's rows, such as a row for each inverter."""

import numpy as np

from sunahead.files.columns import Columns
from sunahead.files.rows import Rows
from sunahead.files.table import Table


def split_rows(
    rows: Rows, table: Table, columns: Columns, is_given: bool
) -> tuple[dict[str, np.ndarray], str]:
    """Return the rows of each series by its label, and the headings of the labels.

    A column parts the rows if its heading says so and its series run side by side, or if it explains why
    stamps repeat. A status or a remark does neither.
    """
    count = rows.wall_s.size
    used, series = [], np.zeros(count, int)
    if not rows.labels:
        return {"": np.arange(count)}, ""
    moments = np.unique(rows.wall_s - np.nan_to_num(rows.offsets_s), return_inverse=True)[1]
    for column, (places, texts) in rows.labels.items():
        if len(texts) == 1:
            used += [column] * (columns.labels[column] and not texts[0].isdecimal())  # it may name the unit
            continue
        finer = np.unique(series * len(texts) + places, return_inverse=True)[1]
        before, after = (count - np.unique(each * count + moments).size for each in (series, finer))
        recurs = len(texts) <= count / 2 or moments.max() == 0
        explains = recurs and before > count / 5 and after <= before / 10
        is_named = columns.labels[column] and (recurs or not texts[0].isdecimal())
        if is_given or explains or (is_named and _side_by_side(places, moments)):
            used, series = [*used, column], finer
    order = np.argsort(series, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(series[order])) + 1)
    labels = [
        " ".join(rows.labels[n][1][rows.labels[n][0][members[0]]] for n in used).strip() for members in groups
    ]
    headings = [table.name(n) for n in used if len(rows.labels[n][1]) > 1]
    return dict(zip(labels, groups, strict=True)), " ".join(headings)


def _side_by_side(places: np.ndarray, moments: np.ndarray) -> bool:
    """Return whether a series begins before the one before it has ended."""
    first, last = np.full(places.max() + 1, moments.max()), np.zeros(places.max() + 1, int)
    np.minimum.at(first, places, moments)
    np.maximum.at(last, places, moments)
    order = np.argsort(first)
    return bool((first[order][1:] <= np.maximum.accumulate(last[order])[:-1]).any())
