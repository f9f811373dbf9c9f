from datetime import datetime, timezone

import numpy as np
import pandas as pd
import pvlib
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunahead.config.site import Location, Site
from sunahead.solar.plant import MAX_INDEX, Plant
from sunahead.solar.sun import sun_direction, zenith_deg_of

SEVILLE = Location(name="test", latitude=37.4, longitude=-5.9, altitude_m=20)
MIDSUMMER_S = datetime(2025, 6, 21, tzinfo=timezone.utc).timestamp()
DAY_S = MIDSUMMER_S + 60.0 * np.arange(1440)
MORNING, NOON = 7 * 60 + 30, 12 * 60 + 25


def plant(place=SEVILLE, textbook=False, **settings):
    return Plant(Site(version=1, site=place, plant={"dc_kw": 100, **settings}), textbook)


def test_sun_matches_pvlib_between_minutes_and_across_midnight():
    times_s = MIDSUMMER_S + np.array([-0.5, 0, 30_000.5, 44_717, 86_399.5])
    sun = pvlib.solarposition.get_solarposition(pd.to_datetime(times_s, unit="s", utc=True), 37.4, -5.9, 20)
    east, north, _ = (direction := sun_direction(SEVILLE, times_s)).T
    assert zenith_deg_of(direction) == pytest.approx(sun.apparent_zenith.to_numpy(), abs=0.005)
    assert np.degrees(np.arctan2(east, north)) % 360 == pytest.approx(sun.azimuth.to_numpy(), abs=0.005)


def test_a_pyranometer_site_gets_pvlibs_clear_sky_irradiance():
    level = Plant(Site(version=1, site=SEVILLE), textbook=True)
    times = pd.to_datetime(DAY_S, unit="s", utc=True)
    expected = pvlib.location.Location(37.4, -5.9, altitude=20).get_clearsky(times).ghi.to_numpy()
    assert level.unit == "W/m2"
    assert level.clear_sky(DAY_S) == pytest.approx(expected, abs=0.01)


def test_a_fixed_array_peaks_near_its_rating_and_is_dark_at_night():
    power = plant(tilt_deg=14).clear_sky(DAY_S)
    assert abs(power.argmax() - NOON) < 5
    assert 80 < power.max() < 90
    assert not power[: 5 * 60].any() and not power[20 * 60 :].any()


def test_a_tracker_gains_in_the_morning_and_backtracking_gives_some_up_at_dawn():
    fixed, free, careful = (
        plant(tracker=tracker).clear_sky(DAY_S)
        for tracker in (None, {"backtrack": False}, {"backtrack": True})
    )
    assert careful[MORNING] > 1.5 * fixed[MORNING]
    assert careful[NOON] == pytest.approx(fixed[NOON], rel=0.01)
    assert 0 < careful[6 * 60] < free[6 * 60]
    assert np.isfinite(careful).all()


def test_arrays_add_up_under_one_ac_limit():
    east, west = {"tilt_deg": 30, "azimuth_deg": 90}, {"tilt_deg": 30, "azimuth_deg": 270}
    both = plant(**east, more_arrays=[{"dc_kw": 100, **west}], ac_limit_kw=120)
    apart = plant(**east).clear_sky(DAY_S) + plant(**west).clear_sky(DAY_S)
    assert both.rating == 200 and apart.max() > 120
    assert both.clear_sky(DAY_S) == pytest.approx(np.minimum(apart, 120))


@pytest.mark.parametrize(("latitude", "lit"), [(80, True), (-80, False)])
def test_polar_day_and_night(latitude, lit):
    power = plant(SEVILLE.model_copy(update={"latitude": latitude})).clear_sky(DAY_S)
    assert ((power > 0) == lit).all()


def test_a_clear_day_has_index_one_from_night_to_night():
    roof = plant(tilt_deg=30)
    clear = roof.clear_sky(DAY_S)
    assert roof.to_index(clear, clear) == pytest.approx(1)


def test_index_of_odd_readings():
    index = plant().to_index([-0.4, np.nan, 5, 0], [0, 50, 0, 48])
    assert index == pytest.approx([1, np.nan, MAX_INDEX, 0.04], nan_ok=True)


def test_power_is_zero_at_night_and_within_the_limit_whatever_the_index():
    assert plant(ac_limit_kw=70).to_power([2, 2, -1], [0, 60, 60]).tolist() == [0, 70, 0]


@given(st.floats(0.001, 75), st.floats(0, 1.5))
def test_index_goes_both_ways(clear_kw, share):
    roof = plant()
    assert roof.to_power(roof.to_index(share * clear_kw, clear_kw), clear_kw) == pytest.approx(
        share * clear_kw, abs=1e-9
    )
