"""Whether a forecast may be acted on. Every output that carries a verdict takes it from here."""

from typing import Literal

from sunahead.forecasting.flags import Flag
from sunahead.forecasting.message import Forecast

Quality = Literal["good", "bad", "stale"]
MAX_EARLY_S = 30  # by which a forecast's issue time may lead the clock that judges it


def quality_of(forecast: Forecast, now_s: float) -> Quality:
    """Return "good" for a forecast that a controller may use at `now_s`, in seconds since 1970."""
    if not forecast.issued_at.timestamp() - MAX_EARLY_S <= now_s < forecast.valid_until.timestamp():
        return "stale"
    return "good" if is_grounded(forecast) else "bad"


def is_grounded(forecast: Forecast) -> bool:
    """Whether it rests on a trusted clock and on an input. With neither input, the plant may be down."""
    return forecast.mode != "climatology" and Flag.CLOCK_UNSYNCHRONISED not in forecast.flags
