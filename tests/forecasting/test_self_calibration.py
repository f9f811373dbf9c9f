import json
from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest

from sunahead.config.lens import Lens
from sunahead.forecasting.forecaster import Forecaster
from sunahead.observations import Frame, Reading, to_datetime
from sunahead.simulator.site import SimulatedSite
from sunahead.solar.plant import Plant
from support.forecasting import toy_model
from support.recordings import MIDNIGHT_S, TONES, site_at

LENS = Lens(centre=(0.52, 0.47), horizon_radius=0.44, north_deg=230)
TURNED = LENS.model_copy(update={"north_deg": 260})
ARRAY = {"tilt_deg": 30, "azimuth_deg": 215}


@cache
def world(lens=LENS, sky="clear"):
    return SimulatedSite(site_at(lens=lens), 1, sky, 112)


@cache
def frame(time_s, lens=LENS, sky="clear"):
    return world(lens, sky).frame(to_datetime(time_s))


def hours(first, last, every_min):
    return (MIDNIGHT_S + 60 * np.arange(round(60 * first), round(60 * last), every_min)).tolist()


def live(forecaster, times_s, frames=frame, sky="clear"):
    forecasts = []
    for time_s in times_s:
        forecaster.add_frame(frames(time_s))
        forecaster.add_reading(world(LENS, sky).reading(to_datetime(time_s)))
        forecasts.append(forecaster.forecast(to_datetime(time_s)))
    return forecasts


def metered(site, truth, times_s, forecaster=None, ask_every=6, scale=1):
    """Feed a cloudless plant's output, and return the forecaster with its forecasts."""
    forecaster, forecasts = forecaster or Forecaster(site, toy_model()), []
    for number, (time_s, kw) in enumerate(zip(times_s, Plant(truth).clear_sky(times_s), strict=True)):
        forecaster.add_reading(Reading(to_datetime(time_s), scale * kw))
        if number % ask_every == 0:
            forecasts.append(forecaster.forecast(to_datetime(time_s)))
    return forecaster, forecasts


def found(forecaster, name):
    return json.loads(json.dumps(forecaster.calibration.status(), allow_nan=False))["values"][name]


@pytest.mark.parametrize("tone", ["plain", "dim", "flat"])
def test_minutes_of_sun_give_north_and_until_then_the_camera_is_left_out(tone):
    def toned(time_s):
        return replace(frame(time_s), images=(TONES[tone](frame(time_s).images[0]),))

    forecaster = Forecaster(site_at(), toy_model())
    forecasts = live(forecaster, hours(9, 9.25, 1), toned)
    assert (forecasts[0].mode, forecasts[-1].mode) == ("meter", "camera+meter")
    assert all(("lens_uncalibrated" in each.flags) == (each.mode == "meter") for each in forecasts)
    north = found(forecaster, "north_deg")
    assert north["source"] == "provisional"
    assert abs(north["value"] - 230) < north["uncertainty"] < 6
    # The frames from before north was known have been rectified again.
    first, *_, last = forecaster.latest.history.skies
    assert first.time_s == MIDNIGHT_S + 9 * 3600
    assert np.abs(first.rgb.astype(int) - last.rgb).mean() < 4


def test_a_lamp_under_an_overcast_sky_gives_no_north():
    def with_lamp(time_s):
        picture = frame(time_s, sky="overcast").images[0] // 2
        glow = cv2.GaussianBlur(cv2.circle(np.zeros_like(picture), (60, 20), 5, (255,) * 3, -1), (0, 0), 3)
        return Frame(to_datetime(time_s), (cv2.add(picture, cv2.add(glow, glow)),))

    forecaster = Forecaster(site_at(), toy_model())
    assert {each.mode for each in live(forecaster, hours(9, 9.5, 2), with_lamp)} == {"meter"}
    assert len(forecaster.calibration.state.camera.sightings) > 5


@pytest.mark.parametrize("given", [None, LENS], ids=["learned", "from the site file"])
def test_a_camera_turned_at_noon_finds_north_again(given):
    forecaster = Forecaster(site_at(lens=given), toy_model())
    before = live(forecaster, hours(8, 12, 8))
    assert "camera_moved" not in {flag for each in before for flag in each.flags}
    after = live(forecaster, hours(12, 14, 4), lambda time_s: frame(time_s, TURNED))
    assert any(each.mode == "meter" and "camera_moved" in each.flags for each in after[:8])
    assert found(forecaster, "north_deg")["value"] == pytest.approx(260, abs=3)
    assert after[-1].mode == "camera+meter"
    assert ("camera_moved" in after[-1].flags) == (given is not None)  # the site file is out of date
    assert "camera_clock_wrong" not in after[-1].flags
    if given:
        assert "camera_moved" not in live(forecaster, hours(14, 14.7, 4))[-1].flags
        assert found(forecaster, "north_deg") == {"value": 230, "uncertainty": None, "source": "site_file"}


def test_a_rough_lens_in_the_site_file_is_no_knock():
    rough = LENS.model_copy(update={"centre": (0.555, 0.47)})  # 7 degrees off
    forecasts = live(Forecaster(site_at(lens=rough), toy_model()), hours(9, 10, 4))
    assert "camera_moved" not in {flag for each in forecasts for flag in each.flags}


def test_neither_later_frames_nor_the_moment_of_the_fits_change_a_forecast():
    times_s, early = hours(9, 9.25, 1), Forecaster(site_at(), toy_model())
    for time_s in [*hours(12, 12.5, 4), *reversed(times_s)]:
        early.add_frame(frame(time_s, LENS if time_s in times_s else TURNED))
    for time_s, expected in zip(times_s, live(Forecaster(site_at(), toy_model()), times_s), strict=True):
        early.add_reading(world().reading(to_datetime(time_s)))
        assert early.forecast(to_datetime(time_s)).to_json() == expected.to_json()
        early.calibration.refit()


def test_north_survives_a_restart_but_yields_to_a_lens_in_the_site_file():
    first, times_s = Forecaster(site_at(), toy_model()), hours(9, 9.25, 1)
    live(first, times_s[:-1])
    for lens, north_deg in ((None, found(first, "north_deg")["value"]), (TURNED, 260)):
        second = Forecaster(site_at(lens=lens), toy_model())
        second.load_state(first.dump_state())
        assert live(second, times_s[-1:])[0].mode == "camera+meter"
        assert found(second, "north_deg")["value"] == north_deg


def test_a_provisional_lens_in_the_site_file_is_used_at_once_and_then_refined():
    rough = LENS.model_copy(update={"north_deg": 234, "uncertainty_deg": 4})
    forecaster = Forecaster(site_at(lens=rough), toy_model())
    assert {each.mode for each in live(forecaster, hours(8, 12, 8))} == {"camera+meter"}
    assert found(forecaster, "north_deg")["value"] == pytest.approx(230, abs=2)


@pytest.mark.parametrize("given", [None, LENS], ids=["no lens", "lens"])
def test_frames_stamped_in_another_zone_are_noticed(given):
    def stamped_ahead(time_s):
        return replace(frame(time_s - 4 * 3600), time=to_datetime(time_s))

    forecaster = Forecaster(site_at(lens=given), toy_model())
    last = live(forecaster, hours(12, 13 if given else 18, 8), stamped_ahead)[-1]
    assert "camera_clock_wrong" in last.flags
    assert last.mode == "meter"
    assert found(forecaster, "clock_ahead_s")["value"] == 4 * 3600
    assert "--frame-timezone" in forecaster.calibration.status()["remedies"]["camera_clock_wrong"]


def test_a_cloudy_day_shows_a_clock_that_is_minutes_out_and_gives_a_mask():
    forecaster, minutes_s = Forecaster(site_at(lens=LENS), toy_model()), np.array(hours(8, 16, 1))
    for time_s, kw in zip(minutes_s, world(sky="broken").power(minutes_s), strict=True):
        forecaster.add_reading(Reading(to_datetime(time_s), kw))
    for time_s in hours(8, 16, 4):
        picture = cv2.circle(frame(time_s, sky="broken").images[0].copy(), (60, 92), 9, (20, 30, 20), -1)
        forecaster.add_frame(Frame(to_datetime(time_s + 420), (picture,)))
    for time_s in [*hours(8, 17, 30), *hours(32, 32.05, 1)]:
        flags = forecaster.forecast(to_datetime(time_s)).flags
    assert "camera_clock_wrong" in flags
    assert found(forecaster, "clock_ahead_s")["value"] == pytest.approx(420, abs=70)
    assert 0.02 < found(forecaster, "masked_share")["value"] < 0.12


def test_orientation_and_ac_limit_come_from_the_readings():
    forecaster, forecasts = metered(site_at(), site_at(**ARRAY, ac_limit_kw=70), hours(4, 58, 5))
    assert found(forecaster, "azimuth_deg")["value"] == pytest.approx(215, abs=8)
    assert found(forecaster, "ac_limit_kw")["value"] == forecaster.plant.limit == 70
    assert "plant_mismatch" not in {flag for each in forecasts for flag in each.flags}

    restarted = Forecaster(site_at(), toy_model())
    restarted.load_state(forecaster.dump_state())
    assert restarted.calibration.site == forecaster.calibration.site
    assert restarted.dump_state() == forecaster.dump_state()

    metered(None, site_at(**ARRAY), hours(60, 60.1, 1), forecaster, ask_every=1)  # the cap has been lifted
    assert forecaster.plant.limit == 120


def test_the_site_file_s_orientation_holds_against_a_small_difference():
    site = site_at(tilt_deg=25, azimuth_deg=200)
    forecaster, forecasts = metered(site, site_at(**ARRAY), hours(4, 34, 5))
    assert forecaster.calibration.site.plant == site.plant
    assert "plant_mismatch" not in forecasts[-1].flags


@pytest.mark.parametrize("days_earlier", [100, 35], ids=["January", "March"])
def test_an_azimuth_counted_from_south_is_flagged_and_turned_within_minutes(days_earlier):
    times_s = [time_s - days_earlier * 86400 for time_s in hours(12, 12.1, 1)]
    truth = site_at(tilt_deg=25, azimuth_deg=180)
    forecaster, forecasts = metered(site_at(tilt_deg=25, azimuth_deg=0), truth, times_s, ask_every=1)
    assert "plant_mismatch" in forecasts[-1].flags
    assert forecasts[-1].horizons[0].mean == pytest.approx(Plant(truth).clear_sky(times_s[-1]), rel=0.03)
    assert "south is 180" in forecaster.calibration.status()["remedies"]["plant_mismatch"]


def test_in_summer_that_takes_a_cloudless_day():
    times_s = [time_s + 60 * 86400 for time_s in hours(4, 34, 5)]
    forecaster, forecasts = metered(site_at(tilt_deg=30, azimuth_deg=35), site_at(**ARRAY), times_s)
    assert "plant_mismatch" in forecasts[-1].flags
    assert found(forecaster, "azimuth_deg")["value"] == pytest.approx(215, abs=15)


@pytest.mark.parametrize(("scale", "words"), [(2.4, "reads more than"), (0.1, "never read more than")])
def test_a_rating_far_off_is_flagged(scale, words):
    forecaster, forecasts = metered(site_at(**ARRAY), site_at(**ARRAY), hours(4, 34, 5), scale=scale)
    assert "plant_mismatch" in forecasts[-1].flags
    assert words in forecaster.calibration.status()["remedies"]["plant_mismatch"]


@pytest.mark.parametrize("azimuth_deg", [180, 260])
def test_a_rating_that_is_too_low_does_not_turn_the_array(azimuth_deg):
    site, times_s = site_at(tilt_deg=35, azimuth_deg=azimuth_deg), hours(5, 14, 2)
    forecaster, _ = metered(site, site, [time_s + 60 * 86400 for time_s in times_s], ask_every=3, scale=2.5)
    assert found(forecaster, "azimuth_deg")["value"] == azimuth_deg
    assert "reads more than" in forecaster.calibration.status()["remedies"]["plant_mismatch"]


def test_an_array_that_does_face_the_pole_is_left_so():
    site = site_at(tilt_deg=25, azimuth_deg=0)
    forecaster, world = Forecaster(site, toy_model()), SimulatedSite(site, 1, "broken", 64)
    times_s = np.array(hours(7, 17, 1)) - 35 * 86400
    for number, (time_s, kw) in enumerate(zip(times_s, world.power(times_s), strict=True)):
        forecaster.add_reading(Reading(to_datetime(time_s), kw))
        if number % 5 == 0:
            assert "plant_mismatch" not in forecaster.forecast(to_datetime(time_s)).flags
