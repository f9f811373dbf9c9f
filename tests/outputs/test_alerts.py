from dataclasses import replace

import pytest

from sunahead.config.alerts import AlertSettings
from sunahead.forecasting.message import Ramp
from sunahead.outputs.alerts import alert_message, next_alerts
from support.forecasting import minute, run, toy_forecaster

FORECAST = run(toy_forecaster(), [0])[0]


def forecast_with(number, down, up=0.0):
    return replace(FORECAST, issued_at=minute(number), ramps=(Ramp(5, 50.0, down, up, 90.0),))


def test_an_alert_is_raised_at_the_threshold_and_holds_through_the_hysteresis():
    settings, active, story = AlertSettings(probability=0.8, hysteresis=0.2), {}, []
    for number, probability in enumerate([0.79, 0.8, 0.6, 0.9, 0.59, 0.79, 0.81]):
        active = next_alerts(settings, active, forecast_with(number, probability))
        story.append(active.get((5, "down")))
    assert story == [None, minute(1), minute(1), minute(1), None, None, minute(6)]


def test_directions_are_separate_and_the_message_gives_the_present_probability():
    active = next_alerts(AlertSettings(), {}, forecast_with(0, 0.5, 0.7))
    later = forecast_with(1, 0.5, 0.45)
    assert alert_message(next_alerts(AlertSettings(), active, later), later)["alerts"] == [
        {
            "direction": "up",
            "within_minutes": 5,
            "probability": 0.45,
            "threshold": 50.0,
            "since": "2025-05-20T10:00:00Z",
        }
    ]


def test_an_alert_that_could_never_clear_is_refused():
    with pytest.raises(ValueError, match="would ever clear"):
        AlertSettings(probability=0.2, hysteresis=0.2)
