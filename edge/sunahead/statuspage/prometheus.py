"""/metrics, in Prometheus's text format 0.0.4."""

import re
from collections.abc import Iterator
from itertools import groupby
from typing import Any

from sunahead.forecasting.flags import Flag
from sunahead.forecasting.learning.state import HORIZONS_MIN
from sunahead.forecasting.message import MODES, VALID_FOR_S, Forecast
from sunahead.forecasting.trust import is_grounded
from sunahead.observations import to_seconds
from sunahead.statuspage.snapshot import Snapshot

Family = tuple[str, str, list[tuple[dict[str, Any], Any]]]  # name, help, and each sample's labels and value


# Endings of status keys, as Prometheus wants them: base units in full, and no counter's or summary's suffix.
_ENDINGS = {
    "s": ("seconds", 1),
    "ms": ("seconds", 1e-3),
    "min": ("seconds", 60),
    "mb": ("bytes", 1e6),
    "m": ("meters", 1),
    "deg": ("degrees", 1),
    "days": ("seconds", 86_400),
    "count": ("number", 1),
}


def is_scraper(accepted: str) -> bool:
    """Return whether an Accept header names a format of metrics, as a collector's does and curl's does not.

    No one text can hold the old names and pass promtool, and a collector's dashboards may rely on them.
    """
    return re.search(r"openmetrics|prometheus|text/plain", accepted, re.IGNORECASE) is not None


def metrics_text(
    site_name: str, snapshot: Snapshot | None, age_s: float, healthy: bool, old_names: bool = False
) -> str:
    """With `old_names`, status values also come under their keys' own names, which promtool objects to."""
    families: list[Family] = [("healthy", "1 when /healthz answers 200.", [({}, healthy)])]
    if snapshot is not None:
        families.append(("forecast_age_seconds", "Time since the latest forecast was made.", [({}, age_s)]))
        usable = is_grounded(snapshot.forecast) and age_s <= VALID_FOR_S
        families.append(("forecast_usable", "1 while the forecast may be acted on.", [({}, usable)]))
        families += [*_families(snapshot), *_control(snapshot.forecast), *_status(snapshot, old_names)]
    lines = []
    for name, description, samples in families:
        lines += [f"# HELP sunahead_{name} {description}", f"# TYPE sunahead_{name} gauge"]
        for labels, value in samples:
            # Site and model names hold nothing that needs escaping.
            text = ",".join(f'{key}="{label}"' for key, label in ({"site": site_name} | labels).items())
            lines += [] if value is None else [f"sunahead_{name}{{{text}}} {float(value)!r}"]
    return "\n".join(lines) + "\n"


def _families(snapshot: Snapshot) -> Iterator[Family]:
    forecast = snapshot.forecast
    yield "forecast_timestamp_seconds", "The latest issue time.", [({}, to_seconds(forecast.issued_at))]
    yield "model_info", "The model in use.", [({"model": forecast.model}, 1)]
    yield "mode", "1 for the present mode.", [({"mode": mode}, mode == forecast.mode) for mode in MODES]
    yield "flag", "1 for each raised flag.", [({"flag": flag}, flag in forecast.flags) for flag in Flag]
    horizons = [each for each in forecast.horizons if each.minutes in HORIZONS_MIN] or forecast.horizons
    yield (
        "forecast_quantile",
        "Forecast power or irradiance.",
        [
            ({"unit": forecast.unit, "minutes": horizon.minutes, "level": level}, value)
            for horizon in horizons
            for level, value in zip(forecast.quantile_levels, horizon.quantiles, strict=True)
        ],
    )
    yield (
        "ramp_probability",
        "Chance of a ramp within so many minutes.",
        [
            ({"minutes": ramp.within_minutes, "direction": direction}, value)
            for ramp in forecast.ramps
            for direction, value in (("down", ramp.down_probability), ("up", ramp.up_probability))
        ],
    )
    for key in ("cases", "crps", "crps_skill", "coverage90"):
        samples = [({"minutes": row["minutes"]}, row[key]) for row in snapshot.scores["horizons"]]
        yield f"score_{key}", f"Over the last {snapshot.scores['window_days']} days.", samples
    for key, description in (("value", "A calibrated setting."), ("uncertainty", "Its standard deviation.")):
        samples = [
            ({"name": name, "source": found["source"]}, found[key])
            for name, found in snapshot.calibration["values"].items()
            if not isinstance(found[key], str)
        ]
        yield f"calibration_{key}", description, samples


def _control(forecast: Forecast) -> Iterator[Family]:
    unit = {"unit": forecast.unit}
    yield "present", "The level that ramps are counted from.", [(unit, forecast.present)]
    yield "availability_ratio", "Share of the plant that can produce.", [({}, forecast.availability)]
    if point := forecast.set_point:
        yield "set_point", "The highest export that keeps the ramp limit.", [(unit, point.power)]
        yield "set_point_ramp_limit", "That limit, per minute.", [(unit, point.ramp_limit_per_min)]
        yield "set_point_risk_ratio", "Chance that the set point is too high.", [({}, point.risk)]
    blocks = [
        ({"minutes": minutes, "block": place}, block)
        for minutes, same_length in groupby(forecast.blocks, lambda block: block.minutes)
        for place, block in enumerate(same_length)
    ]
    starts = [(labels, to_seconds(block.start)) for labels, block in blocks]
    yield "block_start_timestamp_seconds", "Start of a settlement block; block 0 is in progress.", starts
    yield "block_mean", "Its expected mean.", [(unit | labels, block.mean) for labels, block in blocks]
    quantiles = [
        (unit | labels | {"level": level}, value)
        for labels, block in blocks
        for level, value in zip(forecast.quantile_levels, block.quantiles, strict=True)
    ]
    yield "block_quantile", "Quantiles of its mean.", quantiles


def _status(snapshot: Snapshot, old_names: bool) -> Iterator[Family]:
    numbers = {
        re.sub(r"\W", "_", "_".join(path), flags=re.ASCII): value
        for path, value in snapshot.health.items()
        if isinstance(value, int | float)
    }
    for name, value in numbers.items():
        stem, _, ending = f"status_{name}".rpartition("_")
        unit, factor = _ENDINGS.get(ending, (ending, 1))
        yield f"{stem}_{unit}", "From the status message.", [({}, value * factor)]
        if old_names and unit != ending:
            yield f"status_{name}", "From the status message, under its old name.", [({}, value)]
