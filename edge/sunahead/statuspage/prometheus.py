"""/metrics, in Prometheus's text format 0.0.4."""

import re
from collections.abc import Iterator
from typing import Any

from sunahead.forecasting.flags import Flag
from sunahead.forecasting.learning.state import HORIZONS_MIN
from sunahead.forecasting.message import MODES
from sunahead.observations import to_seconds
from sunahead.statuspage.snapshot import Snapshot

Family = tuple[str, str, list[tuple[dict[str, Any], Any]]]  # name, help, and each sample's labels and value


def metrics_text(site_name: str, snapshot: Snapshot | None, age_s: float, healthy: bool) -> str:
    families: list[Family] = [("healthy", "1 when /healthz answers 200.", [({}, healthy)])]
    if snapshot is not None:
        families.append(("forecast_age_seconds", "Time since the latest forecast was made.", [({}, age_s)]))
        families += _families(snapshot)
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
    numbers = {
        re.sub(r"\W", "_", "_".join(path), flags=re.ASCII): value
        for path, value in snapshot.health.items()
        if isinstance(value, int | float)
    }
    for name, value in numbers.items():
        yield f"status_{name}", "From the status message.", [({}, value)]
