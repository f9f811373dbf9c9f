"""The series in one table: a track for each column of readings, and for each inverter among the rows."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files import names
from sunahead.files.columns import Columns, choose_columns
from sunahead.files.labels import split_rows
from sunahead.files.options import PowerOptions
from sunahead.files.row_times import first_day, order_hint, row_times_s, with_dates_carried_down, zone_of
from sunahead.files.rows import UNIT_NUMBERS, Rows, all_stamps, read_rows
from sunahead.files.stamps import StampReader
from sunahead.files.table import NoTableError, Table
from sunahead.files.tracks import UNMETERED, Track
from sunahead.files.units import Unit, base_unit, unit_in, unit_of_cell, usual_units
from sunahead.files.zones import AS_STAMPED

# What loggers write in place of a missing reading.
SENTINELS = (-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99, -99999, -999999, -32768)
# A Modbus register's "not available". It could also be a reading, so it counts only far above all others.
FULL_REGISTERS, FAR_ABOVE = (
    [top / 10**n for top in (2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1) for n in range(4)],
    1.3,
)
_UNITS = list(UNIT_NUMBERS)
_UNIT_LINE = re.compile(r"(?im)^\W*(?:units?|einheit|unidad|eenheid)\W+([\w/^]+)\W*$")


def read_tracks(
    table: Table, path: Path, site: Site, options: PowerOptions, notes: list[str], orders: set[str]
) -> list[Track]:
    """Return the tracks of a table. `orders` gathers the date orders that the files of a folder show."""
    sunlight = site.plant is None
    columns = choose_columns(table, options, sunlight)
    time_heading = " ".join(map(table.name, columns.times.numbers))
    zone = zone_of(time_heading, table, site, options)
    hint = order_hint(time_heading, table, path) or (next(iter(orders)) if len(orders) == 1 else None)
    read_stamp = StampReader(site.site.zone, options.date_order, lambda: all_stamps(table, columns), hint)
    rows = with_dates_carried_down(read_rows(table, columns, read_stamp, options.decimal))
    if options.offsets:
        rows = replace(rows, offsets_s=np.full(rows.wall_s.size, np.nan))
    orders.update(filter(None, [read_stamp.order_shown]))

    groups, label_heading = split_rows(rows, table, columns, is_given=bool(options.series_column))
    counted = np.zeros(rows.wall_s.size, bool)
    for members in groups.values():  # a sensor whose states are words has no unreadable numbers
        counted[members] = len(groups) == 1 or np.isfinite(rows.values[members]).any()
    rows.bad.judge(counted, notes)
    times_s = row_times_s(rows, [*groups.values()], zone, first_day(table, path, options), notes)
    given, zone_name = (
        given_unit(options, site),
        AS_STAMPED if np.isfinite(rows.offsets_s).all() else str(zone),
    )
    beside, tracks = _beside(rows, table, columns, site), []
    stated = unit_of_cell(line[1]) if (line := _UNIT_LINE.search(table.preamble)) else None
    for label, members in groups.items():
        for place, column in enumerate(columns.values):
            heading = table.name(column)
            # A serial number may hold a W, so a label counts only under a heading such as "value".
            is_plain = names.rank(heading, sunlight) in (names.UNNAMED, names.VALUE)
            named = unit_in(heading) or (unit_in(label) if is_plain else None) or stated
            values, unit = _in_one_unit(rows.values[members, place], rows.units[members, place], given, named)
            is_one_column = len(columns.values) == 1 and label
            track = Track(
                times_s[members],
                values,
                {key: each[members] for key, each in beside.items()},
                unit,
                (path,),
                name=label if is_one_column else f"{label} column {table.describe(column)}".strip(),
                meaning=f"{label_heading} {label} {heading}".strip(),
                column=column,
                rank=names.rank_of_rows(label_heading, label, heading, sunlight, named if given else unit),
                is_start=columns.times.is_start,
                is_range=columns.times.is_range,
                zone=zone_name,
                unread=tuple(f"column {table.describe(n)}" for n in columns.unread),
            ).known()
            tracks += [track.take(np.argsort(track.times_s, kind="stable"))] * bool(track.values.size)
    sensed = [np.isfinite(beside[name]) for name in ("irradiance", "reference") if name in beside]
    if sensed and (alone := np.any(sensed, axis=0) & np.isnan(rows.values).all(axis=1)).any():
        tracks.append(Track(times_s, np.zeros(alone.size), beside, form=UNMETERED).take(alone).known())
    return tracks


def given_unit(options: PowerOptions, site: Site) -> Unit | None:
    if not options.power_unit:
        return None
    allowed = [unit for is_energy in (False, True) for unit in usual_units(is_energy, site.plant is None)]
    if (unit := unit_in(options.power_unit)) not in allowed:
        kind = "a plant" if site.plant else "no plant section, so it forecasts irradiance"
        listed = ", ".join(each.name for each in allowed)
        raise SunaheadError(f"--power-unit must be one of {listed}: the site file has {kind}.")
    return unit


def of_the_right_kind(tracks: list[Track], site: Site, options: PowerOptions) -> list[Track]:
    """Return the tracks without those of irradiance at a plant, or of power where there is none."""

    def is_wrong(track: Track) -> bool:
        if track.unit:
            return track.unit.is_sunlight != (site.plant is None)
        return track.rank == names.WRONG_KIND and not (options.power_column or options.series)

    if tracks and all(map(is_wrong, tracks)):
        cause = "holds power, but the site file has no plant section. Add one"
        if site.plant:
            cause = "holds irradiance, but the site file describes a plant. Remove its plant section"
        raise NoTableError(f"{tracks[0].name} {cause}, or choose another with --power-column.")
    return [track for track in tracks if not is_wrong(track)]


def _in_one_unit(
    values: np.ndarray, in_cells: np.ndarray, given: Unit | None, named: Unit | None
) -> tuple[np.ndarray, Unit | None]:
    """Return a column's values in one unit. A dashboard writes 820 W and then 1.24 kW."""
    values = np.where(np.isin(values, SENTINELS), np.nan, values)
    if (is_full := np.isin(values, FULL_REGISTERS)).any():
        others = np.nanmax(values, where=~is_full, initial=0)
        values = np.where(is_full & (values > FAR_ABOVE * others) & (others > 0), np.nan, values)
    units = [unit for n in np.unique(in_cells[np.isfinite(values)]) if (unit := _UNITS[n])]
    bare = given or named
    if len({*units, *filter(None, [None if given else named])}) <= 1:
        return values, bare or next(iter(units), None)
    if len({base_unit(unit) for unit in units}) > 1:
        listed = " and ".join(unit.name for unit in units)
        raise SunaheadError(
            f"the readings mix {listed}. Name the column that parts them with --series-column."
        )
    converted = bare.to_base(values) if bare else np.where(values == 0, 0, np.nan)
    for unit in units:
        converted = np.where(in_cells == UNIT_NUMBERS[unit], unit.to_base(values), converted)
    return converted, base_unit(units[0])


def _beside(rows: Rows, table: Table, columns: Columns, site: Site) -> dict[str, np.ndarray]:
    """Return curtailment and the extra columns, in the units of Reading's fields."""
    beside = dict(rows.beside)
    for name, column in columns.extras.items():
        values = np.where(np.isin(beside[name], SENTINELS) | np.isinf(beside[name]), np.nan, beside[name])
        heading, first = table.name(column), " ".join(table.first_cells[column : column + 1])
        in_percent = bool(re.search(r"%|percent|pct", f"{heading} {first}", re.IGNORECASE))
        unit = unit_in(first) or unit_in(heading)
        if name == "interval_s":
            values = np.where(values > 0, values, np.nan)
        elif name == "availability":
            values = (
                values / 100 if in_percent or np.nanmedian(np.append(values[values > 0], 1)) > 1 else values
            )
            values = np.where(values <= 1, values, np.nan)
        elif name == "limit" and in_percent and site.plant:
            values = values / 100 * (site.plant.ac_limit_kw or site.plant.total_dc_kw)
        elif unit := unit or (None if name == "irradiance" else unit_in(table.name(columns.values[0]))):
            values = unit.to_base(values)
        elif name != "irradiance" and site.plant:
            raise SunaheadError(
                f"the column {table.describe(column)} names no unit. Add kW, W or % to its heading."
            )
        beside[name] = np.maximum(values, 0)
    return beside
