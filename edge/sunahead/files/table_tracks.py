"""The series in one table: a track for each column of readings, and for each inverter among the rows."""

import re
from datetime import tzinfo
from pathlib import Path

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files import names
from sunahead.files.columns import Columns, choose_columns
from sunahead.files.labels import split_rows
from sunahead.files.options import PowerOptions
from sunahead.files.rows import MAX_BAD_SHARE, UNIT_NUMBERS, Rows, all_stamps, read_rows
from sunahead.files.stamps import StampReader, dates_meant
from sunahead.files.table import NoTableError, Table, find_table
from sunahead.files.tracks import UNMETERED, Track
from sunahead.files.units import Unit, base_unit, unit_in, usual_units
from sunahead.files.zones import AS_STAMPED, DAY_S, localise_s, parse_zone, zone_in, zone_named

FIRST_DATE_S = 365 * DAY_S  # a logger that has lost its clock starts again from 1970
# What loggers write in place of a missing reading.
SENTINELS = (-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99, -99999, -999999, -32768)
_UNITS = list(UNIT_NUMBERS)
_ZONE_LINE = re.compile(r"(?im)^\W*(?:time ?zone|zeitzone)\b(.{1,80})")
_DATE_IN_NAME = re.compile(r"(?<!\d)(\d{4})[-_./]?(\d\d)[-_./]?(\d\d)(?!\d)")
_ORDER_IN_HEADING = {
    "dmy": r"\b(dd|tt)\W?mm\W?[yj]{2}",
    "mdy": r"\bmm\W?dd\W?yy",
    "ymd": r"\byy(yy)?\W?mm\W?dd",
}


def read_tracks(
    content: bytes, path: Path, site: Site, options: PowerOptions, notes: list[str], orders: set[str]
) -> list[Track]:
    """Return the tracks of a text file. `orders` gathers the date orders that the files of a folder show."""
    table, sunlight = find_table(content, options.encoding), site.plant is None
    columns = choose_columns(table, options, sunlight)
    time_heading = " ".join(map(table.name, columns.times.numbers))
    zone = _zone(time_heading, table, site, options)
    hint = _order_hint(time_heading, table, path) or (next(iter(orders)) if len(orders) == 1 else None)
    read_stamp = StampReader(site.site.zone, options.date_order, lambda: all_stamps(table, columns), hint)
    rows = read_rows(table, columns, read_stamp, options.decimal)
    orders.update(filter(None, [read_stamp.order_shown]))

    groups, label_heading = split_rows(rows, table, columns, is_given=bool(options.series_column))
    counted = np.zeros(rows.wall_s.size, bool)
    for members in groups.values():  # a sensor whose states are words has no unreadable numbers
        counted[members] = len(groups) == 1 or np.isfinite(rows.values[members]).any()
    rows.bad.judge(counted, notes)
    times_s = _times_s(rows, [*groups.values()], zone, path, options, notes)
    given, zone_name = (
        given_unit(options, site),
        AS_STAMPED if np.isfinite(rows.offsets_s).all() else str(zone),
    )
    beside, tracks = _beside(rows, table, columns, site), []
    for label, members in groups.items():
        for place, column in enumerate(columns.values):
            heading = table.name(column)
            # A serial number may hold a W, so a label counts only under a heading such as "value".
            is_plain = names.rank(heading, sunlight) in (names.UNNAMED, names.VALUE)
            named = unit_in(heading) or (unit_in(label) if is_plain else None)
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
                rank=names.rank(f"{label} {heading}".strip(), sunlight, named if given else unit),
                is_start=columns.times.is_start,
                zone=zone_name,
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


def _zone(heading: str, table: Table, site: Site, options: PowerOptions) -> tzinfo:
    """Return the zone of stamps without an offset: the option's, the file's own or the site's."""
    if options.power_timezone:
        return parse_zone(options.power_timezone, "--power-timezone")
    own, line = site.site.zone, _ZONE_LINE.search(table.preamble)
    stated = zone_in(line[1], own) if line else None
    # Windows names a zone by its winter offset and its cities: (UTC+01:00) Amsterdam, Berlin.
    is_own = line and re.search(r"\) ?[A-Z][a-z]", line[1]) and stated == zone_named("LST", own)
    return zone_in(heading, own) or (None if is_own else stated) or own


def _order_hint(heading: str, table: Table, path: Path) -> str | None:
    """Return the order of dates that the heading spells out, or in which the first is the file name's."""
    for order, pattern in _ORDER_IN_HEADING.items():
        if re.search(pattern, heading, re.IGNORECASE):
            return order
    if (day := _day_in_name(path)) is None:
        return None
    first = [re.split(r"[ T](?=\d\d?:)", cell)[0] for cell in table.first_cells[:8]]
    orders = [order for text in first for order, meant in dates_meant(text[:80]).items() if meant == day]
    return orders[0] if len(orders) == 1 else None


def _day_in_name(path: Path) -> int | None:
    found = _DATE_IN_NAME.search(path.name) or _DATE_IN_NAME.search("/".join(path.parts[-4:]))
    return dates_meant("-".join(found.groups())).get("ymd") if found else None


def _times_s(
    rows: Rows, groups: list[np.ndarray], zone: tzinfo, path: Path, options: PowerOptions, notes: list[str]
) -> np.ndarray:
    """Return each row's time, NaN where it has none. Each series passes midnight and autumn on its own."""
    wall_s, is_local = rows.wall_s.copy(), np.isnan(rows.offsets_s)
    undated = wall_s < FIRST_DATE_S
    if wall_s.max() <= DAY_S:
        undated[:] = False
        for members in groups:
            wall_s[members] = _with_date(wall_s[members], path, options)
    elif undated.sum() > max(1, MAX_BAD_SHARE * undated.size):
        raise SunaheadError(f"{undated.sum()} rows have no date, or one in 1970. Fill in their dates.")
    elif undated.any():
        notes.append(f"rows left out that have no date, or one in 1970: {undated.sum()}.")
    times_s = wall_s - rows.offsets_s
    for members in groups:
        local = members[is_local[members]]
        times_s[local] = localise_s(wall_s[local], zone)
    if skipped := np.isnan(times_s).sum():
        notes.append(
            f"rows left out because {zone} skips their hour in spring: {skipped}. If the logger ignores "
            "daylight saving, give its fixed offset, as in --power-timezone=-08:00."
        )
    return np.where(undated, np.nan, times_s)


def _with_date(clock_s: np.ndarray, path: Path, options: PowerOptions) -> np.ndarray:
    """Return wall times for times of day, on the date of the option or of the file's name."""
    day = dates_meant(options.date).get("ymd") if options.date else _day_in_name(path)
    if day is None:
        raise SunaheadError("it holds times of day but no date. Give the date as --date YYYY-MM-DD.")
    steps = np.diff(clock_s, prepend=clock_s[0])
    # Only a log that otherwise runs forwards shows midnight by its jump back.
    midnights = steps < -DAY_S / 2 if (steps < 0).sum() <= 0.01 * steps.size + 1 else np.zeros(steps.size)
    return clock_s + (day + np.cumsum(midnights)) * DAY_S
