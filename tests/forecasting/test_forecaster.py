import json
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sunahead import Forecaster, Frame, Reading, SunaheadError
from sunahead.config.camera import CameraSettings
from sunahead.forecasting.flags import Flag
from sunahead.sampling.history import Futures
from sunahead.simulator.site import SimulatedSite, demo_site
from support.forecasting import (
    MORNING,
    check_message,
    faults,
    minute,
    noise_sky,
    run,
    site_with,
    toy_forecaster,
    toy_model,
    wavy_reading,
)


def quantiles_of(forecast):
    return np.array([horizon.quantiles for horizon in forecast.horizons])


def width(forecast, minutes=5):
    return np.ptp(forecast.horizons[minutes - 1].quantiles)


@pytest.mark.parametrize(
    ("camera", "meter", "mode", "flags"),
    [
        (True, wavy_reading, "camera+meter", ()),
        (True, None, "camera", ("meter_stale",)),
        (False, wavy_reading, "meter", ("camera_stale",)),
        (False, None, "climatology", ("camera_stale", "meter_stale")),
    ],
)
def test_the_mode_names_the_inputs(camera, meter, mode, flags):
    forecast = run(toy_forecaster(), range(3), camera, meter)[-1]
    assert (forecast.mode, faults(forecast)) == (mode, flags)
    check_message(json.loads(forecast.to_json()), limit=480)


def test_the_message_has_the_documented_times_and_names():
    message = run(toy_forecaster(horizons_min=(15, 1), quantiles=(0.95, 0.05, 0.5)), range(2))[-1].to_dict()
    horizons, ramps = message.pop("horizons"), message.pop("ramps")
    for key in ("present", "availability", "blocks", "set_point"):
        del message[key]
    assert message == {
        "schema": 1,
        "site": "demo",
        "sequence": 2,
        "issued_at": "2025-05-20T10:01:00Z",
        "valid_until": "2025-05-20T10:04:00Z",
        "mode": "camera+meter",
        "flags": ["short_history"],
        "model": "toy-1",
        "unit": "kW",
        "interval_s": 60,
        "quantile_levels": [0.05, 0.5, 0.95],
    }
    assert [horizon["time"] for horizon in horizons] == ["2025-05-20T10:02:00Z", "2025-05-20T10:16:00Z"]
    assert [(ramp["within_minutes"], ramp["threshold"]) for ramp in ramps] == [(5, 50), (15, 50), (30, 50)]


def test_a_persistent_index_comes_back_as_that_share_of_clear_sky():
    forecaster = toy_forecaster()
    clear_sky = forecaster.plant.clear_sky([MORNING.timestamp(), minute(30).timestamp()])
    forecaster.add_reading(Reading(MORNING, clear_sky[0] / 2))
    horizon = forecaster.forecast(MORNING).horizons[29]
    assert horizon.clear_sky == pytest.approx(clear_sky[1], abs=0.01)
    assert horizon.quantiles[3] == pytest.approx(clear_sky[1] / 2, rel=0.005)
    assert horizon.quantiles[2] < horizon.mean < horizon.quantiles[4]


def test_gaps_lower_the_mode_widen_the_intervals_and_heal_at_once():
    forecaster = toy_forecaster()
    run(forecaster, range(-5, 1))
    lost = run(forecaster, range(1, 13), camera=False, meter=None)
    assert [each.mode for each in lost] == ["camera+meter"] * 5 + ["camera"] * 5 + ["climatology"] * 2
    assert width(lost[-1]) > width(lost[5]) > width(lost[0])
    healed = run(forecaster, [13])[0]
    assert (healed.mode, faults(healed)) == ("camera+meter", ())


def test_a_slow_meter_can_be_allowed_for():
    forecaster = toy_forecaster(meter_stale_min=15)
    forecaster.add_reading(wavy_reading(MORNING))
    assert [forecaster.forecast(minute(m)).mode for m in (15, 16)] == ["meter", "climatology"]


def test_night_is_all_zeros_and_dawn_is_forecast_before_sunrise():
    forecaster = toy_forecaster()
    night, dawn = run(forecaster, [-480, -300], meter=lambda time: Reading(time, -0.4))
    assert (night.mode, faults(night), quantiles_of(night).max()) == ("night", (), 0)
    assert {(ramp.down_probability, ramp.up_probability, ramp.drop_p95) for ramp in night.ramps} == {
        (0, 0, 0)
    }
    assert (dawn.mode, faults(dawn), dawn.horizons[0].quantiles[-1]) == ("meter", ("sun_low",), 0)
    assert dawn.horizons[-1].mean > 0
    check_message(night.to_dict(), limit=480)


@pytest.mark.parametrize(("month", "mode"), [(6, "climatology"), (12, "night")])
def test_polar_day_and_night(month, mode):
    site = demo_site()
    site = site.model_copy(update={"site": site.site.model_copy(update={"latitude": 80}), "plant": None})
    forecaster = Forecaster(site, toy_model())
    forecasts = [forecaster.forecast(datetime(2025, month, 21, h, tzinfo=timezone.utc)) for h in (0, 12)]
    assert {(each.mode, each.unit) for each in forecasts} == {(mode, "W/m2")}


def test_quantiles_stop_at_the_ac_limit():
    forecast = run(toy_forecaster(), range(3), camera=False, meter=lambda time: Reading(time, 480))[-1]
    assert quantiles_of(forecast).max() == 480


def test_times_without_a_zone_are_refused():
    forecaster, naive = toy_forecaster(), MORNING.replace(tzinfo=None)
    for call, argument in (
        (forecaster.forecast, naive),
        (forecaster.add_reading, Reading(naive, 1)),
        (forecaster.add_frame, Frame(naive, ())),
    ):
        with pytest.raises(SunaheadError, match="no zone"):
            call(argument)


@pytest.mark.parametrize("value", [np.nan, np.inf, 350_000, -400])
def test_an_impossible_reading_is_counted_flagged_and_changes_no_number(value):
    clean, dirty = toy_forecaster(), toy_forecaster()
    assert not dirty.add_reading(Reading(minute(1) - timedelta(seconds=5), value))
    expected, got = run(clean, range(4)), run(dirty, range(4))
    assert [faults(each) for each in got] == [(), ("reading_skipped",), ("reading_skipped",), ()]
    assert [each.horizons for each in got] == [each.horizons for each in expected]
    assert dirty.counts["readings_skipped"] == 1


def test_an_unusable_frame_is_counted_and_flagged_even_between_sparse_forecasts():
    forecaster = toy_forecaster()
    run(forecaster, [0])
    assert not forecaster.add_frame(Frame(minute(1), ()))
    assert [faults(each) for each in run(forecaster, [15, 30])] == [("frame_skipped",), ()]
    assert forecaster.counts["frames_skipped"] == 1


def test_flags_from_outside_and_an_uncalibrated_lens_are_published():
    forecaster = Forecaster(demo_site().model_copy(update={"camera": CameraSettings()}), toy_model())
    run(forecaster, [0])
    flags = faults(forecaster.forecast(minute(1), [Flag.CLOCK_UNSYNCHRONISED]))
    assert flags == ("clock_unsynchronised", "lens_uncalibrated")


def test_the_camera_clock_offset_is_applied():
    site = demo_site()
    ahead = site.model_copy(update={"camera": site.camera.model_copy(update={"clock_ahead_s": 480})})
    frame = SimulatedSite(site, size_px=96).frame(MORNING)
    right, corrected = Forecaster(site, toy_model()), Forecaster(ahead, toy_model())
    right.add_frame(frame)
    corrected.add_frame(Frame(minute(8), frame.images))
    assert corrected.forecast(MORNING) == right.forecast(MORNING)
    assert corrected.latest.history.skies


def test_past_the_models_reach_the_expert_speaks_alone():
    short = run(Forecaster(demo_site(), toy_model(reach_min=15)), range(3))[-1]
    expert = run(toy_forecaster(), range(3), camera=False)[-1]
    assert faults(short) == ("beyond_model_reach",)
    assert short.horizons[15:] == expert.horizons[15:]
    assert short.horizons[14] != expert.horizons[14]
    within = site_with(horizons_min=(5, 15), ramp_windows_min=(15,))
    assert faults(run(Forecaster(within, toy_model(reach_min=15)), [0])[0]) == ()


def raises(*_):
    raise RuntimeError("the GPU fell off the bus")


@pytest.mark.parametrize(
    "sample", [raises, lambda *_: Futures(np.full((32, 60), np.nan)), lambda *_: Futures(np.ones((32, 7)))]
)
def test_a_failing_sampler_leaves_the_experts_forecast(sample):
    forecaster = toy_forecaster()
    forecaster.model.sampler.sample = sample
    forecast = run(forecaster, [0])[0]
    assert (forecast.mode, faults(forecast), forecast.model) == ("meter", ("model_fault",), "toy-1")
    assert forecast.horizons == run(toy_forecaster(), [0], camera=False)[0].horizons
    assert forecaster.model_error


@pytest.mark.parametrize("fault", [raises, lambda *_: {"quantiles": np.full((1, 60, 23), np.inf)}])
@pytest.mark.parametrize(("meter", "mode"), [(wavy_reading, "meter"), (None, "climatology")])
def test_a_failing_backend_leaves_a_model_free_forecast_until_the_model_is_swapped(fault, meter, mode):
    forecaster = toy_forecaster()
    forecaster.model.backend.run = fault
    forecast = run(forecaster, range(3), meter=meter)[-1]
    assert (forecast.mode, forecast.model) == (mode, "fallback")
    assert "model_fault" in faults(forecast)
    assert width(forecast, 60) > 20
    check_message(forecast.to_dict(), limit=480)
    forecaster.model = toy_model(name="spare")
    healed = run(forecaster, [3])[0]
    assert (healed.mode, faults(healed), healed.model) == ("camera+meter", (), "spare-1")
    assert forecaster.model_error is None


later = st.floats(1e-3, 1e9).map(lambda seconds: minute(20) + timedelta(seconds=seconds))


@pytest.fixture(scope="module")
def undisturbed():
    return run(toy_forecaster(), range(21))


@settings(max_examples=12)
@given(st.lists(st.tuples(later, st.floats(), st.booleans()), min_size=1, max_size=5))
def test_nothing_stamped_later_changes_a_forecast_even_if_fed_first(undisturbed, intruders):
    forecaster = toy_forecaster()
    for time, value, curtailed in intruders:
        forecaster.add_reading(Reading(time, value, curtailed))
        forecaster.add_reading(Reading(time, 123, curtailed))
        forecaster.add_sky(noise_sky(time, seed=1))
        forecaster.skip_frame(time)
    assert run(forecaster, range(21)) == undisturbed


def test_the_order_of_feeding_and_feeding_twice_do_not_matter(undisturbed):
    forecaster = toy_forecaster()
    for number in [*range(200, -1, -1), 3, 4]:
        forecaster.add_sky(noise_sky(minute(number)))
        forecaster.add_reading(wavy_reading(minute(number)))
    assert run(forecaster, range(21), camera=False, meter=None) == undisturbed


def test_an_input_stamped_at_the_issue_time_is_used(undisturbed):
    for camera, meter in ((False, wavy_reading), (True, None)):
        forecaster = toy_forecaster()
        run(forecaster, range(20))
        assert run(forecaster, [20], camera, meter)[0].horizons != undisturbed[-1].horizons


def test_asking_about_the_past_uses_nothing_learned_since():
    def back_at_ten(level):
        forecaster = toy_forecaster()
        run(forecaster, range(11))
        run(forecaster, range(11, 40), meter=lambda time: Reading(time, level + time.minute))
        return forecaster.forecast(minute(10))

    assert back_at_ten(50) == back_at_ten(350)


def test_the_seed_and_the_issue_time_alone_fix_the_noise(undisturbed):
    assert run(toy_forecaster(), range(21)) == undisturbed
    assert run(toy_forecaster(seed=-1), [0])[0].horizons != undisturbed[0].horizons
    dense, sparse = toy_forecaster(learning=False), toy_forecaster(learning=False)
    for time in map(minute, range(6)):
        sparse.add_sky(noise_sky(time))
        sparse.add_reading(wavy_reading(time))
    every, once = run(dense, range(6))[-1], sparse.forecast(minute(5))
    assert (every.horizons, every.ramps) == (once.horizons, once.ramps)


def test_a_fork_starts_from_the_same_past_and_then_goes_its_own_way(undisturbed):
    forecaster = toy_forecaster(learning=False)
    run(forecaster, range(10))
    twin = forecaster.fork(toy_model())
    assert run(twin, [10])[0].horizons == run(forecaster, [10])[0].horizons
    twin.add_reading(Reading(minute(11), 1))
    forecaster.forecast(minute(11))
    assert np.isnan(forecaster.latest.measured[-1])


def test_forgetting_history_drops_the_inputs_and_keeps_the_scores():
    forecaster = toy_forecaster()
    run(forecaster, range(8))
    scores = forecaster.scores()
    forecaster.forget_history()
    assert forecaster.forecast(minute(5)).mode == "climatology"
    assert forecaster.scores() == scores
    assert scores["horizons"][0]["cases"] == 7
