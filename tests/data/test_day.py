import gc
import weakref
from datetime import datetime

import numpy as np
import pytest

from sunahead.config.site import Location, Site
from sunahead.forecasting.forecaster import Forecaster
from sunahead.observations import to_datetime
from sunahead.sampling.history import AHEAD_MIN, PAST_MIN, SKY_HISTORY_MIN
from sunahead_train.data.day import dates_of, day_minutes_s, make_day
from support.forecasting import toy_model
from support.training import wavy_day


def place(latitude, longitude):
    return Site(version=1, site=Location(name="here", latitude=latitude, longitude=longitude))


def test_a_minute_is_the_mean_of_the_readings_up_to_it():
    site = place(37, -6)
    noon_s = day_minutes_s(site, "2025-05-20")[500]
    day = make_day(site, "2025-05-20", noon_s + np.array([-60, -59, 0, 1]), [100, 200, 400, 800])
    np.testing.assert_array_equal(day.power[498:503], [np.nan, 100, 300, 800, np.nan])


def test_a_history_is_what_the_forecaster_hands_a_model():
    day = wavy_day()
    row = day.cases()[150]
    site = day.site.model_copy(update={"forecast": type(day.site.forecast)(learning=False)})
    forecaster = Forecaster(site, toy_model())
    for number in range(len(day.frames)):
        forecaster.add_sky(day.sky(number))
    for reading in day.meter().readings():
        forecaster.add_reading(reading)
    forecaster.forecast(to_datetime(day.times_s[row]))
    live, stored = forecaster.latest.history, day.history(row)
    assert len(stored.skies) == SKY_HISTORY_MIN // 5
    assert live.skies == stored.skies
    for field in ("issued_s", "index", "clear_sky", "sun"):
        np.testing.assert_allclose(getattr(live, field), getattr(stored, field), atol=1e-9)
    assert day.future_index(row)[0] == day.index[row + 1]


def test_cases_need_daylight_and_only_camera_cases_a_recent_frame():
    day = wavy_day()
    assert day.times_s[day.cases()[[0, -1]]].tolist() == [day.frame_times_s[0], day.frame_times_s[-1] + 300]
    rows = day.cases(camera=False)
    assert rows[0] > PAST_MIN and rows[-1] < len(day.times_s) - AHEAD_MIN
    assert day.sun[rows, 2].min() == pytest.approx(np.sin(np.radians(5)), abs=0.004)
    assert not wavy_day(camera=False).cases().size


def test_a_frame_is_one_object_while_in_use_and_is_then_let_go():
    day = wavy_day("2025-06-30")
    sky = day.sky(3)
    assert day.history(day.cases()[15]).skies[-1] is sky
    gone = weakref.ref(sky)
    del sky
    gc.collect(0)
    assert gone() is None


def test_daylight_that_spans_utc_midnight_is_one_day():
    sydney = place(-33.9, 151.2)
    times_s = [
        datetime.fromisoformat(f"2025-01-{time}+11:00").timestamp() for time in ("10T06:30", "10T19:30")
    ]
    assert list(map(str, dates_of(sydney, times_s))) == ["2025-01-10"] * 2
    assert set(times_s) < set(day_minutes_s(sydney, "2025-01-10"))


@pytest.mark.parametrize(("date", "cases"), [("2025-12-21", 0), ("2025-06-21", 1440)])
def test_polar_night_has_no_cases_and_polar_day_one_a_minute(date, cases):
    site = place(78.2, 15.6)
    times_s = day_minutes_s(site, date)
    assert make_day(site, date, times_s, np.ones(len(times_s))).cases(camera=False).size == cases


def test_weather_tells_steady_days_from_changing_ones():
    assert wavy_day().weather() == "cloudy"
    assert wavy_day(camera=False, swing=0).weather() == "clear"
    assert make_day(place(37, -6), "2025-05-20", [], []).weather() == "unknown"


def test_a_clipping_plants_history_holds_its_headroom_and_outline():
    day = wavy_day(camera=False)
    changes = {"ac_limit_kw": day.site.plant.dc_kw / 2, "outline_m": ((0, 0), (90, 0), (90, 40), (0, 40))}
    site = day.site.model_copy(update={"plant": day.site.plant.model_copy(update=changes)})
    history = make_day(site, day.date, day.times_s, day.power).history(len(day.times_s) // 2)
    assert history.clear_sky.max() == history.ceiling == 0.5 < history.unclipped.min()
    np.testing.assert_allclose(history.footprint_m.mean(0), [45, 20], atol=1)
