from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from sunahead import Reading, load_site
from sunahead.files.power import read_power
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.meter_checks import inspect_meter
from sunahead.sampling.history import MINUTES, PAST_MIN
from sunahead.simulator.site import SimulatedSite, demo_site
from sunahead.solar.plant import Plant
from support.forecasting import MORNING, minute, noise_sky, run, toy_forecaster, wavy_reading

PLANT = Plant(demo_site())


def flags_over(times_s, values, plant=PLANT, every=1):
    """Return every flag that a record raises."""
    samples, flags = np.column_stack([times_s, values, np.zeros(len(values))]), set()
    for at_s in times_s[::every]:
        past = samples[(times_s <= at_s) & (times_s > at_s - 60 * PAST_MIN)]
        flags |= inspect_meter(past, at_s, plant.clear_sky(at_s + 60 * MINUTES[:PAST_MIN]), plant, 5).flags
    return flags


def minutes_s(first, last, step=1):
    return MORNING.timestamp() + 60.0 * np.arange(first, last, step)


def test_fast_readings_are_averaged_over_each_minute():
    forecaster = toy_forecaster()
    for second in range(-119, 1):
        forecaster.add_reading(Reading(MORNING + timedelta(seconds=second), 300 + second))
    forecaster.forecast(MORNING)
    np.testing.assert_array_equal(forecaster.latest.measured[-3:], [np.nan, 210.5, 270.5])


def test_reported_curtailment_is_never_taken_for_cloud():
    def forecasts_with(meter):
        forecaster = toy_forecaster()
        run(forecaster, range(5))
        return run(forecaster, range(5, 15), meter=meter) + run(forecaster, [15]), forecaster.dump_state()

    held, held_state = forecasts_with(lambda time: Reading(time, 40 + time.minute, curtailed=True))
    silent, silent_state = forecasts_with(None)
    assert [each.flags for each in held] == [("curtailed",)] * 10 + [()]
    assert [each.mode for each in held] == ["camera+meter"] * 5 + ["camera"] * 5 + ["camera+meter"]
    assert [(each.horizons, each.ramps) for each in held] == [(each.horizons, each.ramps) for each in silent]
    assert held_state == silent_state


def test_a_set_point_that_nobody_reported_is_followed_while_it_lasts_and_then_struck_from_the_history():
    forecaster = toy_forecaster()
    run(forecaster, range(5), camera=False)
    held = run(forecaster, range(5, 17), meter=lambda time: Reading(time, 200 + 0.1 * (time.minute % 3)))
    assert [each.flags for each in held] == [()] * 10 + [("curtailed",)] * 2
    assert held[-1].present == pytest.approx(200, abs=0.3)
    assert max(horizon.quantiles[2] for horizon in held[-1].horizons) <= 200.2
    assert run(forecaster, [17])[0].mode == "camera+meter"
    np.testing.assert_array_equal(np.isnan(forecaster.latest.history.index[-14:]), [0, *[1] * 12, 0])


@pytest.mark.parametrize("value", [123.4, 400])
def test_a_stuck_meter_is_dropped_after_ten_minutes_and_trusted_again_when_it_moves(value):
    forecaster = toy_forecaster()
    stuck = run(forecaster, range(12), meter=lambda time: Reading(time, value))
    assert [(each.mode, each.flags) for each in stuck[9:11]] == [
        ("camera+meter", ()),
        ("camera", ("meter_stuck",)),
    ]
    assert run(forecaster, [12], meter=wavy_reading)[0].flags == ("short_history",)


def test_a_meter_stuck_since_morning_stays_flagged_through_noon():
    samples = [(time_s, 400, False) for time_s in minutes_s(21, 141)]
    view = inspect_meter(samples, samples[-1][0], PLANT.clear_sky(minutes_s(21, 141)), PLANT, 5)
    assert (view.flags, view.is_fresh) == ({Flag.METER_STUCK}, False)


def test_a_slow_meter_needs_four_equal_readings_to_be_stuck():
    assert flags_over(minutes_s(0, 45, 15), [150] * 3) == set()
    assert flags_over(minutes_s(0, 60, 15), [150] * 4) == {Flag.METER_STUCK}


def test_clipping_the_night_and_a_coarse_meter_at_noon_are_not_faults():
    assert flags_over(minutes_s(100, 130), [480] * 30) == set()
    assert flags_over(minutes_s(-400, -280), [0] * 120, every=5) == set()
    noon_s = minutes_s(60, 220)
    for step in (1, 5):
        assert flags_over(noon_s, np.round(PLANT.clear_sky(noon_s) / step) * step, every=3) == set()


def test_a_coarse_meter_under_a_dull_sky_and_inverters_asleep_at_dawn_are_not_faults():
    assert flags_over(minutes_s(0, 30), [60, 65, 60, 65, *[60] * 26]) == set()
    dawn_s = minutes_s(-270, -200)
    assert 0.05 < PLANT.clear_sky(dawn_s).max() / PLANT.rating < 0.2
    assert flags_over(dawn_s, [0] * 70) == set()


@pytest.mark.parametrize("sky", ["clear", "broken", "overcast"])
def test_simulated_skies_raise_nothing(sky):
    times_s = minutes_s(-240, 480)
    assert (
        flags_over(times_s, SimulatedSite(demo_site(), 1, sky, size_px=32).power(times_s), every=10) == set()
    )


def test_real_days_raise_nothing(real_data):
    site = load_site(real_data / "stanford" / "site.yaml")
    series = read_power(real_data / "stanford" / "train" / "power.csv", site)
    assert flags_over(series.times_s, series.values, Plant(site), every=10) == set()


@pytest.mark.parametrize("camera", [False, True])
def test_a_reading_stamped_early_in_its_minute_counts_as_a_minute_older(camera):
    def widths(age_s):
        forecaster = toy_forecaster(learning=False)
        for number in range(-60, 1):
            forecaster.add_reading(replace(wavy_reading(minute(number)), time=minute(number - age_s / 60)))
        if camera:
            forecaster.add_sky(noise_sky(minute(0)))
        return [np.ptp(each.quantiles) for each in forecaster.forecast(minute(0)).horizons[:2]]

    assert widths(20) == widths(0)
    assert widths(40)[0] == pytest.approx(widths(0)[1], rel=0.02)
