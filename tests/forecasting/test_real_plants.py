"""Outages, lost inverters, set points, sensors, and few or slow readings."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from sunahead import Forecaster, Reading, load_site
from sunahead.simulator.site import demo_site
from sunahead.solar.plant import Plant
from support.forecasting import check_message, faults, minute, noise_sky, run, toy_forecaster, toy_model

PLANT, GROUND = Plant(demo_site()), Plant(demo_site().model_copy(update={"plant": None}))


def clear(number):
    return float(PLANT.clear_sky(minute(number).timestamp()))


def cloudy(number):
    """A clear-sky index from 0.3 to 0.9 that never repeats."""
    return 0.6 + 0.2 * np.sin(number / 2.3) + 0.1 * np.sin(number * 1.1)


def feed(forecaster, numbers, index=cloudy, **fields):
    """Give readings at a clear-sky index, and return the forecast at the last of them."""
    for number in numbers:
        given = {name: value(number) if callable(value) else value for name, value in fields.items()}
        share = index(number) if callable(index) else index
        forecaster.add_reading(Reading(minute(number), share * clear(number), **given))
    return forecaster.forecast(minute(numbers[-1]))


def told(forecast):
    return {flag for flag in faults(forecast) if flag != "camera_stale"}


def lowest(forecast):
    return np.array([horizon.quantiles[0] for horizon in forecast.horizons])


def medians(forecast):
    return np.array([horizon.quantiles[3] for horizon in forecast.horizons])


@pytest.mark.parametrize("camera", [False, True])
@pytest.mark.parametrize("standby", [0, -0.004])
def test_a_plant_that_trips_is_promised_nothing_from_that_minute_until_it_is_back(camera, standby):
    forecaster = toy_forecaster()
    feed(forecaster, range(-30, 0))
    for numbers in ([0], range(1, 15), range(15, 200)):
        if camera:
            forecaster.add_sky(noise_sky(minute(numbers[-1])))
        down = feed(forecaster, numbers, standby)
        assert (told(down), down.availability, down.present, down.set_point.power) == ({"outage"}, 0, 0, 0)
        assert down.mode == ("camera+meter" if camera else "meter")
        assert max(horizon.quantiles[-1] for horizon in down.horizons) == 0
        assert [ramp.down_probability + ramp.up_probability for ramp in down.ramps] == [0, 0, 0]
    back = feed(forecaster, [200])
    assert (told(back), back.availability) == (set(), 1)
    assert medians(back)[0] > 0.25 * clear(200)


@pytest.mark.parametrize(
    ("seconds", "left", "reported", "availability"),
    [(15, 0.25, True, 0.25), (15, 0, False, 0), (5, 0, False, 1)],
)
def test_a_loss_late_in_a_minute_counts_in_full_at_once_but_a_single_zero_does_not(
    seconds, left, reported, availability
):
    forecaster = toy_forecaster()
    feed(forecaster, range(-30, 0), 0.8)
    for second in range(-55, 1, 5):
        share = left if second > -seconds else 1
        told_share = share if reported else None
        forecaster.add_reading(Reading(minute(second / 60), 0.8 * share * clear(0), availability=told_share))
    forecast = forecaster.forecast(minute(0))
    assert forecast.availability == availability
    assert forecast.present == pytest.approx(0.8 * availability * clear(0), rel=0.1)


def test_an_outage_stands_when_the_meter_falls_silent_with_the_plant():
    forecaster = toy_forecaster()
    feed(forecaster, range(-30, 2), lambda number: cloudy(number) * (number < 0))
    forecast = forecaster.forecast(minute(40))
    assert (told(forecast), forecast.present, medians(forecast).max()) == ({"outage", "meter_stale"}, None, 0)


def test_a_sky_that_darkens_to_nothing_is_no_outage_at_first_but_nothing_is_promised():
    forecaster = toy_forecaster()
    dark = feed(forecaster, range(-20, 4), lambda number: max(-0.008 * number, 0))
    assert (told(dark), dark.availability, lowest(dark).max()) == (set(), 1, 0)
    assert dark.horizons[-1].quantiles[-1] > 0
    assert told(feed(forecaster, range(4, 12), 0)) == {"outage"}


@pytest.mark.parametrize(("irradiance", "flags"), [(3, set()), (600, {"outage"})])
def test_a_pyranometer_tells_a_dark_sky_from_an_outage(irradiance, flags):
    assert told(feed(toy_forecaster(), range(30), 0, irradiance=irradiance)) == flags


def test_nothing_is_promised_at_dawn_until_the_plant_has_started():
    forecast = feed(toy_forecaster(), range(-300, -265), 0)
    assert (told(forecast), lowest(forecast).max()) == (set(), 0)
    assert medians(forecast)[-1] > 0


def test_no_block_is_promised_to_a_plant_that_is_late_to_start():
    forecast = feed(Forecaster(demo_site()), range(-300, -215), 0)
    assert told(forecast) == set()
    assert max(block.quantiles[0] for block in forecast.blocks) < 1 < forecast.blocks[-1].quantiles[-1]


def test_a_plant_that_trips_under_a_set_point_is_down_at_once():
    forecaster = toy_forecaster()
    feed(forecaster, range(-30, 0), lambda number: 200 / clear(number), limit=200)
    assert told(feed(forecaster, [0], 0, limit=200)) == {"outage"}


def test_a_set_point_of_zero_does_not_end_an_outage_and_is_lifted_far_enough_to_see_it_end():
    forecaster = toy_forecaster()
    feed(forecaster, range(-30, 3), lambda number: cloudy(number) * (number < 0))
    forecaster.add_sky(noise_sky(minute(5)))
    forecast = feed(forecaster, range(3, 6), 0, limit=0)
    assert (told(forecast), lowest(forecast).max()) == ({"curtailed"}, 0)
    assert forecast.set_point.power == forecast.set_point.ramp_limit_per_min


@pytest.mark.parametrize("share", [0.95, 0.25])
def test_every_value_is_scaled_by_the_reported_availability(share):
    whole, part = toy_forecaster(), toy_forecaster()
    for forecaster in (whole, part):
        feed(forecaster, range(-30, 0))
    expected = feed(whole, [0])
    got = feed(part, [0], lambda number: share * cloudy(number), availability=share)
    assert (told(got), got.availability) == ({"reduced_availability"}, share)
    for scaled, full in zip(got.horizons, expected.horizons, strict=True):
        assert (scaled.clear_sky, *scaled.quantiles) == pytest.approx(
            share * np.array([full.clear_sky, *full.quantiles]), abs=0.02
        )
    assert got.present == pytest.approx(share * expected.present, abs=0.02)


@pytest.mark.parametrize("reported", [0, 0.25])
def test_a_fault_that_is_reported_at_full_power_is_overruled(reported):
    forecast = feed(toy_forecaster(), range(20), 1, availability=reported)
    assert (told(forecast), forecast.availability) == (set(), pytest.approx(1, abs=0.005))
    assert medians(forecast)[0] == pytest.approx(clear(20), rel=0.01)


def test_the_lowest_quantile_covers_the_meter_whatever_the_camera_sees():
    forecaster = toy_forecaster()
    feed(forecaster, range(-30, 0), lambda number: cloudy(number) / 4)
    forecast = run(forecaster, [0], meter=lambda time: Reading(time, 0.1 * clear(0)))[0]
    assert medians(forecast)[4] > 0.3 * clear(5)
    assert (lowest(forecast) < 0.11 * np.array([clear(number) for number in range(1, 61)])).all()


def test_a_stuck_meter_is_covered_by_the_lower_quantiles():
    forecast = feed(toy_forecaster(), range(30), lambda number: 60 / clear(number))
    assert told(forecast) == {"meter_stuck"}
    assert max(horizon.quantiles[2] for horizon in forecast.horizons) <= 60


@pytest.mark.parametrize("value", [480, 150])
def test_a_frozen_meter_is_not_believed_at_dusk_or_dawn_and_the_plant_is_not_blamed(value):
    forecaster = toy_forecaster()
    for number in [*range(300, 500), *range(1100, 1220)]:
        forecaster.add_reading(Reading(minute(number), value))
        if number % 5 == 0 and (400 < number < 500 or number > 1120):
            forecast = forecaster.forecast(minute(number))
            assert (forecast.mode, told(forecast) - {"sun_low"}) == ("climatology", {"meter_stuck"}), number


def test_a_step_down_under_a_clear_sky_is_lost_inverters_and_a_slow_decline_is_not():
    stepped = feed(toy_forecaster(learning=False), range(-30, 12), lambda number: 1 if number < 0 else 0.8)
    assert (told(stepped), stepped.availability) == ({"reduced_availability"}, pytest.approx(0.8))
    assert medians(stepped)[29] == pytest.approx(0.8 * clear(41), rel=0.01)
    hazy = feed(toy_forecaster(learning=False), range(60), lambda number: 1 - 0.002 * number)
    assert hazy.availability == 1


def test_output_that_keeps_hitting_a_ceiling_is_lost_inverters():
    def index(number):
        return min(cloudy(number) / 2 + 0.15, (200 + 0.2 * np.sin(number)) / clear(number))

    forecaster = toy_forecaster()
    forecast = feed(forecaster, range(80, 150), index)
    assert (told(forecast), forecast.availability) == (
        {"reduced_availability"},
        pytest.approx(0.46, abs=0.04),
    )
    assert feed(forecaster, [150], 0.9).availability == 1


@pytest.mark.parametrize(
    ("value", "limit", "binds"),
    [
        (200, 300, False),
        (297, 300, True),
        (303, 300, True),
        (-1, 0, True),
        (380, 100, False),
        (480, 480, False),
    ],
)
def test_a_set_point_counts_only_when_it_binds(value, limit, binds):
    forecaster = toy_forecaster()
    feed(forecaster, range(-10, 0))
    forecast = feed(forecaster, [0], value / clear(0), limit=limit)
    assert told(forecast) == ({"curtailed"} if binds else set())


def test_a_reading_at_the_set_point_is_a_lower_bound():
    forecaster = toy_forecaster()
    feed(forecaster, range(-30, 0), lambda number: cloudy(number) / 2)
    for numbers in ([0], range(1, 40)):
        forecast = feed(forecaster, numbers, lambda number: 280 / clear(number), limit=280)
        assert (forecast.mode, told(forecast), forecast.present) == ("meter", {"curtailed"}, None)
        assert medians(forecast)[0] > 310
        assert lowest(forecast)[0] < 300
    assert lowest(forecast)[0] > 260
    assert forecast.set_point.power > 280  # or a controller that follows it could never rise again


def test_a_controller_that_follows_the_set_point_under_a_clear_sky_lets_the_plant_go_again():
    forecaster, limit = Forecaster(demo_site()), 150
    for number in range(60, 120):
        forecaster.add_reading(Reading(minute(number), min(limit, clear(number)), limit=limit))
        forecast = forecaster.forecast(minute(number))
        limit = np.clip(forecast.set_point.power, limit - 48, limit + 48)
    assert told(forecast) == set()
    assert limit > clear(120)


def in_plane_w_m2(number):
    return 1.1 * cloudy(number) * clear(number) * 1000 / 500


def level_w_m2(number):
    return 0.9 * cloudy(number) * float(GROUND.clear_sky(minute(number).timestamp()))


@pytest.mark.parametrize(
    "sensor",
    [
        {"irradiance": in_plane_w_m2},
        {"irradiance": level_w_m2},
        {"reference": lambda number: 1.15 * cloudy(number) * clear(number)},
    ],
)
def test_a_sensor_measures_the_available_power_through_hours_of_curtailment(sensor):
    forecaster = toy_forecaster()
    for first in (-170, -110):
        feed(forecaster, range(first, first + 60), **sensor)
    forecast = feed(forecaster, range(-50, 120), lambda number: 50 / clear(number), limit=50, **sensor)
    assert (forecast.mode, told(forecast)) == ("meter", {"curtailed"})
    assert forecast.present == pytest.approx(cloudy(119) * clear(119), rel=0.02)


def test_a_sensor_stands_in_for_a_lost_meter_and_shows_up_lost_inverters():
    sensor = {"reference": lambda number: cloudy(number) * clear(number)}
    lost, halved = toy_forecaster(), toy_forecaster()
    for forecaster in (lost, halved):
        feed(forecaster, range(-60, 0), **sensor)
    forecast = feed(lost, range(20), np.nan, **sensor)
    assert (forecast.mode, told(forecast)) == ("meter", {"meter_stale", "reading_skipped"})
    assert forecast.present == pytest.approx(cloudy(19) * clear(19), rel=0.01)
    forecast = feed(halved, range(12), lambda number: cloudy(number) / 2, **sensor)
    assert forecast.availability == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("fault", [{"availability": 95}, {"irradiance": np.inf}, {"limit": np.nan}])
def test_an_impossible_side_value_is_flagged_and_the_reading_is_kept(fault):
    forecast, clean = feed(toy_forecaster(), range(9), **fault), feed(toy_forecaster(), range(9))
    assert (told(forecast), forecast.horizons) == ({"reading_skipped"}, clean.horizons)


def test_few_readings_are_flagged_and_give_wider_intervals_also_after_a_long_gap():
    def after(numbers):
        forecast = feed(toy_forecaster(learning=False), numbers, lambda n: 0.7 + 0.005 * (n % 2))
        return "short_history" in forecast.flags, np.ptp(forecast.horizons[4].quantiles)

    (one, widest), (six, wide), (many, narrow) = (after(range(1 - count, 1)) for count in (1, 6, 60))
    assert (one, six, many) == (True, False, False)
    assert widest > 1.3 * wide > 1.3 * narrow
    flagged, after_gap = after([*range(-119, -95), 0])
    assert flagged
    assert after_gap > wide


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("interval_min", [15, 60])
def test_a_slow_meter_is_not_stale_until_its_reading_is_overdue(interval_min, stated):
    forecaster, numbers = toy_forecaster(), [0] if stated else [-interval_min, 0]
    first = feed(forecaster, numbers, 0.7, interval_s=60 * interval_min if stated else None)
    due, late = (forecaster.forecast(minute(interval_min + extra)) for extra in (5, 6))
    assert (due.mode, told(due), told(late)) == ("meter", set(), {"meter_stale"})
    assert np.ptp(due.horizons[0].quantiles) > 1.5 * np.ptp(first.horizons[0].quantiles)


@pytest.mark.parametrize(("interval_min", "poll_s"), [(5, 5), (15, 60)])
def test_a_logger_that_repeats_its_value_between_updates_is_a_slow_meter(interval_min, poll_s):
    polled, slow = toy_forecaster(), toy_forecaster()
    for second in range(0, 60 * 90, poll_s):
        number = second // 60 // interval_min * interval_min
        polled.add_reading(Reading(minute(second / 60), cloudy(number) * clear(number)))
    feed(slow, range(0, 90, interval_min))
    forecast = polled.forecast(minute(89))
    assert (told(forecast), forecast.horizons) == (set(), slow.forecast(minute(89)).horizons)


@pytest.mark.parametrize("step", [5, 10])
def test_a_coarse_meter_on_a_clear_morning_is_no_slow_one(step):
    forecaster = toy_forecaster()
    feed(forecaster, range(-120, 0), lambda number: step * round(clear(number) / step) / clear(number))
    assert not np.isnan(forecaster.latest.measured).any()


def test_an_hourly_mean_is_held_against_the_mean_clear_sky():
    forecaster = toy_forecaster()
    mean = np.mean([clear(number - 0.5) for number in range(-209, -149)])
    forecaster.add_reading(Reading(minute(-150), mean, interval_s=3600, averaged=True))
    assert mean < 0.85 * clear(-150)
    assert forecaster.forecast(minute(-150)).present == pytest.approx(clear(-150), rel=0.01)


def test_no_input_raises_no_ramp_alarm_but_asks_for_a_reserve():
    forecast = toy_forecaster().forecast(minute(0))
    assert (forecast.mode, forecast.present) == ("climatology", None)
    assert {(ramp.down_probability, ramp.up_probability) for ramp in forecast.ramps} == {(0, 0)}
    assert forecast.ramps[-1].drop_p95 > 50


def maybe(low, high):
    return st.none() | st.floats(low, high) | st.sampled_from([0.0, np.nan])


@settings(max_examples=20, phases=[Phase.generate])
@given(
    st.sampled_from([-330, -200, 100, 520]),
    st.lists(
        st.tuples(
            st.integers(1, 25),
            st.sampled_from([7, 60, 300]),
            st.floats(-300, 1300) | st.sampled_from([0.0, 480.0, np.nan]),
            st.tuples(
                st.booleans(), maybe(0, 1), maybe(0, 600), maybe(0, 1400), maybe(0, 700), maybe(0, 9000)
            ),
            st.booleans(),
        ),
        min_size=1,
        max_size=4,
    ),
)
def test_any_spells_of_readings_give_a_valid_message_within_the_availability(start, spells):
    forecaster, time = Forecaster(demo_site(), toy_model()), minute(start)
    for count, step_s, value, fields, averaged in spells:
        for _ in range(count):
            time += timedelta(seconds=step_s)
            forecaster.add_reading(Reading(time, value, *fields, averaged))
        forecast = forecaster.forecast(time)
        assert "NaN" not in forecast.to_json()
        assert 0 <= forecast.set_point.power <= 480 * forecast.availability + 0.1
    check_message(forecast.to_dict(), limit=480 * forecast.availability + 0.1)


def replayed(real_data, first, last):
    """Return the readings of the Orlando plant between two times in April, and the forecast at each."""
    folder = real_data / "orlando-plant"
    lines = [line.split(",") for line in (folder / "2018-04.csv").read_text().splitlines()[1:]]
    forecaster, pairs = Forecaster(load_site(folder / "site.yaml")), []
    for stamp, value in lines:
        if first <= stamp[8:16] <= last:
            forecaster.add_reading(Reading(datetime.fromisoformat(stamp), float(value)))
            pairs.append((float(value), forecaster.forecast(datetime.fromisoformat(stamp))))
    return pairs


def test_a_real_hour_without_output_is_promised_nothing(real_data):
    idle = [forecast for value, forecast in replayed(real_data, "10T15:00", "10T17:10") if value == 0]
    assert len(idle) > 60
    assert max(lowest(forecast).max() for forecast in idle) == 0
    assert {told(forecast) <= {"outage"} for forecast in idle} == {True}
    assert idle[30].availability == 0


def test_a_real_plant_that_lost_half_its_inverters_is_found_out(real_data):
    forecast = replayed(real_data, "22T18:00", "22T19:55")[-1][1]
    assert forecast.availability == pytest.approx(4190 / 9025, abs=0.01)
    assert max(horizon.quantiles[-1] for horizon in forecast.horizons) < 4250
