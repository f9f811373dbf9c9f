"""From what a wall clock showed to UTC, across both daylight-saving changes.

A wall time in seconds, `wall_s`, counts from 1970 as if the clock's zone were UTC.
"""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from sunahead.errors import SunaheadError

EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001
DAY_S = 86400
AS_STAMPED = "as stamped"  # the zone of stamps that state their own offset
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?", re.IGNORECASE)
# Hours ahead of UTC. Those with several meanings, such as IST and CST, count only as the site's own.
_ABBREVIATIONS_H = {
    **{
        "WET": 0,
        "WEST": 1,
        "BST": 1,
        "CET": 1,
        "CEST": 2,
        "MEZ": 1,
        "MESZ": 2,
        "EET": 2,
        "EEST": 3,
        "MSK": 3,
    },
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8},
    **{"HST": -10, "BRT": -3, "SAST": 2, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "NZST": 12, "NZDT": 13},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11},
}
_CENTRAL_STANDARD_H = -6
_NAME = re.compile(r"(?:UTC|GMT)(?: ?[+-][\d:]+)?(?![a-z])|[A-Z][a-z]+(?:/[\w+-]+){1,2}|[A-Za-z]+", re.ASCII)


def parse_offset_s(text: str) -> int | None:
    """Return the seconds that Z, UTC, -07:00, +0530 or GMT+1 is ahead of UTC; None for other text."""
    if text.upper() in ("Z", "UTC", "GMT"):
        return 0
    match = _OFFSET.fullmatch(text)
    return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60) if match else None


def parse_zone(name: str, option: str) -> tzinfo:
    """Return the zone for an IANA name or a fixed offset, given through the option `option`."""
    if (offset_s := parse_offset_s(name)) is not None:
        return timezone(timedelta(seconds=offset_s))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise SunaheadError(
            f"{option} {name} is not a known zone. Give a name such as Europe/Madrid, or UTC, or -08:00."
        ) from None


def zone_named(text: str, own: tzinfo) -> tzinfo | None:
    """Return the zone for an offset, an IANA name or an abbreviation. `own` is the site's zone."""
    seasons = [datetime(2025, month, 1, tzinfo=own) for month in (1, 7)]
    offsets_h = {
        str(each.tzname()): (each.utcoffset() or timedelta()) / timedelta(hours=1) for each in seasons
    }
    standard_h = min(offsets_h.values())
    known_h = _ABBREVIATIONS_H | ({"CST": _CENTRAL_STANDARD_H} if standard_h < 0 else {}) | offsets_h
    if (
        hours := (known_h | {"LST": standard_h, "DST": max(offsets_h.values())}).get(text.upper())
    ) is not None:
        return timezone(timedelta(hours=hours))
    try:
        return parse_zone(text, "") if "/" in text or parse_offset_s(text) is not None else None
    except SunaheadError:
        return None


def zone_in(text: str, own: tzinfo) -> tzinfo | None:
    """Return the zone that a heading such as "Time (MST)" or "timestamp_utc" names."""
    text = re.sub(r"(?i)(?<![a-z])(local )?standard time", "LST", text)
    text = re.sub(r"(?i)universal time", "UTC", text)
    text = re.sub(r"(?i)(?<![a-z])(utc|gmt)|(?<=[a-z])(?-i:UTC)", lambda name: f" {name[0].upper()}", text)
    text = re.sub(r"(?i)date/|\bdst\b", " ", text)  # "no DST" and "with DST" name no zone
    zones = [zone for name in _NAME.findall(text) if len(name) > 1 and (zone := zone_named(name, own))]
    with_rules = [zone for zone in zones if zone.utcoffset(None) is None]
    # "CET/CEST" means the clock that changes.
    return with_rules[0] if with_rules else zones[0] if len(set(zones)) == 1 else None


def candidates_s(wall_s: np.ndarray, zone: tzinfo) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and the last time at which clocks in `zone` showed each wall time.

    The two differ in the hour that autumn repeats, and are NaN in the hour that spring skips.
    """
    days, day = np.unique(wall_s // DAY_S, return_inverse=True)
    bounds = np.array([[offset_at_s(zone, (d + end) * DAY_S, end) for end in (0, 1)] for d in days])
    before, after = bounds.reshape(-1, 2)[day].T
    first, last = wall_s - before, wall_s - after
    for row in np.flatnonzero(before != after):  # only the days of a change need a look at each stamp
        first[row], last[row] = (wall_s[row] - offset_at_s(zone, wall_s[row], fold) for fold in (0, 1))
    skipped = first > last
    return np.where(skipped, np.nan, first), np.where(skipped, np.nan, last)


def localise_s(wall_s: np.ndarray, zone: tzinfo) -> np.ndarray:
    """Return the times of wall times in a log's order, which tells the passes of a repeated hour apart."""
    steps = np.diff(wall_s)
    if (steps < 0).sum() > (steps > 0).sum():  # newest first
        return localise_s(wall_s[::-1], zone)[::-1]
    first, last = candidates_s(wall_s, zone)
    repeated = np.flatnonzero(first < last)
    nights = wall_s[repeated] // DAY_S
    for night in np.unique(nights):
        rows = repeated[nights == night]
        first[rows] = np.where(_is_second_pass(wall_s[rows]), last[rows], first[rows])
    return first


def _is_second_pass(wall_s: np.ndarray) -> np.ndarray:
    steps_back = np.cumsum(np.diff(wall_s, prepend=wall_s[0]) < 0)
    if steps_back[-1] == 1:
        return steps_back == 1
    # Sorted by the wall clock, or shuffled: each stamp's rows take the two passes in turn.
    order = np.argsort(wall_s, kind="stable")
    second = np.empty(wall_s.size, bool)
    second[order] = (np.arange(wall_s.size) - np.searchsorted(wall_s[order], wall_s[order])) % 2 == 1
    return second


def offset_at_s(zone: tzinfo, wall_s: float, fold: int) -> float:
    offset = zone.utcoffset((EPOCH + timedelta(seconds=wall_s)).replace(fold=fold))
    return offset.total_seconds() if offset else 0.0
