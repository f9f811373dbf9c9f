"""Made-up forecasts and readings for `sunahead score`."""

import json

from support.commands import sunahead
from support.forecasting import minute

SITE = """
version: 1
site: {name: demo, latitude: 37.4, longitude: -5.9, altitude_m: 20, timezone: Europe/Madrid}
plant: {dc_kw: 500, tilt_deg: 25, azimuth_deg: 180, ac_limit_kw: 480}
"""


def message(number, value=300, down=0.0, **changes):
    ramp = {"within_minutes": 5, "threshold": 50, "down_probability": down, "up_probability": 0}
    return {
        "issued_at": minute(number).isoformat(),
        "quantile_levels": [0.05, 0.5, 0.95],
        "horizons": [{"minutes": 5, "mean": value + 1, "quantiles": [value - 10, value, value + 10]}],
        "ramps": [ramp],
    } | changes


def as_lines(messages):
    return "".join(f"{json.dumps(each)}\n" for each in messages)


def score(folder, content, power, *options):
    """`power` is by time; None marks a curtailed reading."""
    rows = [f"{time.isoformat()},{value or 1},{int(value is None)}" for time, value in power.items()]
    (folder / "power.csv").write_text("\n".join(["time,power_kw,curtailed", *rows]))
    (folder / "site.yaml").write_text(SITE)
    (folder / "f.jsonl").write_bytes(content if isinstance(content, bytes) else as_lines(content).encode())
    paths = (folder / "f.jsonl", "--site", folder / "site.yaml", "--power", folder / "power.csv")
    return sunahead("score", *paths, *options)


def row(output, table="horizons", **keys):
    return next(each for each in json.loads(output)[table] if (keys | {"sky": "all"}).items() <= each.items())


STEADY = {minute(number): 300 for number in range(40)}
