"""Ramp alerts, raised and cleared at different probabilities so that they do not chatter."""

from datetime import datetime
from typing import Any

from sunahead.config.alerts import AlertSettings
from sunahead.forecasting.message import Forecast, Ramp, format_time
from sunahead.forecasting.trust import is_grounded

SCHEMA = 1
DIRECTIONS = ("down", "up")
Active = dict[tuple[int, str], datetime]
"""When each standing alert was raised, by window in minutes and direction."""


def next_alerts(settings: AlertSettings, before: Active, forecast: Forecast) -> Active:
    """Return the alerts that stand after `forecast`. One that must not be used raises and upholds none."""
    if not is_grounded(forecast):
        return {}
    clear_below = round(settings.probability - settings.hysteresis, 9)
    active = {}
    for ramp in forecast.ramps:
        for direction in DIRECTIONS:
            key = ramp.within_minutes, direction
            if _probability(ramp, direction) >= (clear_below if key in before else settings.probability):
                active[key] = before.get(key, forecast.issued_at)
    return active


def alert_message(active: Active, forecast: Forecast) -> dict[str, Any]:
    ramps = {ramp.within_minutes: ramp for ramp in forecast.ramps}
    return {
        "schema": SCHEMA,
        "site": forecast.site,
        "issued_at": format_time(forecast.issued_at),
        "valid_until": format_time(forecast.valid_until),
        "mode": forecast.mode,
        "flags": list(forecast.flags),
        "usable": is_grounded(forecast),
        "unit": forecast.unit,
        "alerts": [
            {
                "direction": direction,
                "within_minutes": window_min,
                "probability": _probability(ramps[window_min], direction),
                "threshold": ramps[window_min].threshold,
                "since": format_time(since),
            }
            for (window_min, direction), since in active.items()
        ],
    }


def _probability(ramp: Ramp, direction: str) -> float:
    return ramp.down_probability if direction == "down" else ramp.up_probability
