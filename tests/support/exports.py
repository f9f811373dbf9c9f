"""A plant's days, written out as portals and loggers do. The values are invented."""

from datetime import datetime, timedelta, timezone
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sunahead.config.site import Site
from sunahead.files.options import PowerOptions
from sunahead.files.power import understand_power
from sunahead.solar.plant import Plant

ZONE = ZoneInfo("Europe/Berlin")
PLACE = {"name": "a", "latitude": 48, "longitude": 11, "timezone": ZONE.key}
PLANT = Site(version=1, site=PLACE, plant={"dc_kw": 20, "tilt_deg": 25})
STATION = Site(version=1, site=PLACE)


@cache
def days(count=1, step_min=15, first=(2024, 6, 21), sunlight=False):
    """Return local times from midnight on, and the power at them under thin, passing cloud."""
    start = datetime(*first, tzinfo=ZONE).astimezone(timezone.utc)
    times = [(start + timedelta(minutes=n)).astimezone(ZONE) for n in range(0, 1440 * count, step_min)]
    clear = Plant(STATION if sunlight else PLANT).clear_sky([time.timestamp() for time in times])
    return times, np.round(clear * (0.9 + 0.1 * np.sin(np.arange(len(times)))), 2)


TIMES, KW = days()


def text(heading, *rows, times=TIMES, values=KW):
    """Each of `rows` gives a line for each time, from t (local), u (UTC), v (the value) and n (a count)."""
    lines = [
        row(time, value)
        if callable(row)
        else row.format(t=time, u=time.astimezone(timezone.utc), v=value, n=n)
        for n, (time, value) in enumerate(zip(times, values, strict=True))
        for row in rows
    ]
    return "\n".join([heading] * bool(heading) + [line for line in lines if line is not None]) + "\n"


def share(row, part):
    """Return a row of `text` for an inverter that gives a part of the whole."""
    return lambda time, value: row.format(t=time, v=round(part * value, 4))


def read(folder, files, site=PLANT, **options):
    """Read one file's content, or a folder given as contents by name."""
    for name, content in (files if isinstance(files, dict) else {"power.csv": files}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    path = folder if isinstance(files, dict) else folder / "power.csv"
    return understand_power(path, site, PowerOptions(**options))


def assert_reads(series, times=TIMES, values=KW, tolerance=1e-6):
    assert series.times_s.tolist() == [time.timestamp() for time in times]
    assert series.values == pytest.approx(values, abs=tolerance)
    assert series.warnings == ()
