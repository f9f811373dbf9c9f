import json
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

from sunahead import Forecaster, Reading, SunaheadError
from sunahead.forecasting.blend import EVEN_BLEND
from sunahead.forecasting.learning import corrections, rolling
from sunahead.forecasting.learning.curve import Curve
from sunahead.forecasting.learning.state import MAX_BYTES, Corrections, CurveState, State
from sunahead.observations import to_datetime
from sunahead.sampling.history import LEVELS
from sunahead.simulator.site import SimulatedSite, demo_site
from sunahead.solar.plant import Plant
from support.forecasting import MORNING, check_message, minute, run, site_with, toy_forecaster, toy_model

TRUE_PLANT = Plant(demo_site())


def mistaken(**plant):
    site = demo_site()
    return site.model_copy(update={"plant": site.plant.model_copy(update=plant)})


def daylight_s(day):
    return MORNING.timestamp() + 86400 * day + 60.0 * np.arange(-210, 490)


def curve_after(site, days, power_of):
    """Return the learned clear-sky power over the true one, for the day after `days`."""
    curve, state = Curve(site, Plant(site)), CurveState()
    for day in days:
        curve.learn(state, daylight_s(day), power_of(day, TRUE_PLANT.clear_sky(daylight_s(day))), new=700)
    times_s = daylight_s(days[-1] + 1)
    return curve.clear_sky(state, times_s) / TRUE_PLANT.clear_sky(times_s)


@pytest.mark.parametrize("mistake", [{"dc_kw": 400}, {"dc_kw": 600}, {"azimuth_deg": 200}, {"tilt_deg": 45}])
def test_one_clear_day_corrects_the_curve(mistake):
    site = mistaken(**mistake)
    before = Plant(site).clear_sky(daylight_s(1)) / TRUE_PLANT.clear_sky(daylight_s(1))
    after = curve_after(site, [0], lambda day, clear: clear)
    assert np.abs(after[90:-90] - 1).mean() < np.abs(before[90:-90] - 1).mean() / 3


def test_the_curve_follows_soiling():
    soiled = curve_after(demo_site(), range(0, 21, 3), lambda day, clear: clear * (1 if day < 5 else 0.9))
    assert soiled[350] == pytest.approx(0.91, abs=0.012)


@pytest.mark.parametrize("sky", ["broken", "overcast"])
def test_cloud_is_not_taken_for_a_smaller_plant(sky):
    world = SimulatedSite(demo_site(), 2, sky, size_px=32)
    ratio = curve_after(demo_site(), [0, 1], lambda day, _: world.power(daylight_s(day)))
    assert ratio[120:-120] == pytest.approx(1, abs=0.07)


def test_a_shadow_that_recurs_is_learned_and_a_passing_cloud_is_not():
    def power_of(day, clear):
        minutes = np.arange(700)
        shadow, cloud = (minutes >= 100) & (minutes < 140), (day == 1) & (minutes >= 400) & (minutes < 440)
        return clear * np.where(shadow | cloud, 0.5, 1)

    assert curve_after(demo_site(), range(3), power_of)[[80, 120, 160, 420]] == pytest.approx(
        [1, 0.5, 1, 1], abs=0.02
    )
    assert curve_after(demo_site(), [0, 1, 2, 40], power_of)[120] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("error", [0.7, 2.5])
def test_tails_settle_where_nine_in_ten_are_covered(error):
    learned, stated = Corrections(), np.tile(1 + 0.05 * ndtri(LEVELS), (60, 1))
    hits = []
    for truth in np.random.default_rng(0).normal(1, 0.05 * error, 3000):
        low, high = corrections.adjust_tails(stated, learned)[4, corrections.INTERVAL]
        corrections.learn_tails(learned, 1, truth < low, truth > high)
        hits.append(low <= truth <= high)
    assert np.mean(hits[1500:]) == pytest.approx(0.9, abs=0.015)
    np.testing.assert_allclose(corrections.adjust_tails(stated, learned)[:, 8:15], stated[:, 8:15], atol=1e-4)


def test_weight_moves_to_the_source_that_knows():
    learned, rng = Corrections(), np.random.default_rng(0)
    for truth in rng.uniform(0.2, 1, 1000):
        centres = [truth + rng.normal(0, 0.05), rng.uniform(0.2, 1), 0.6]
        blend = corrections.reweigh(EVEN_BLEND, learned)
        weights = np.array([blend.generator[4], blend.direct[4], blend.expert[4]])
        sources = np.add.outer(centres, 0.05 * ndtri(LEVELS))
        corrections.learn_weights(learned, 1, sources, weights / weights.sum(), truth)
    assert weights[0] / weights.sum() > 0.7
    assert blend.generator[29] == blend.expert[29]


@pytest.mark.parametrize(("seed", "mistake"), [(0, {"dc_kw": 400}), (1, {"azimuth_deg": 200})])
def test_a_wrong_site_file_has_honest_intervals_by_the_third_day(seed, mistake):
    world = SimulatedSite(demo_site(), seed, size_px=32)
    forecaster = Forecaster(site_with(mistaken(**mistake), horizons_min=(1,), ramp_windows_min=()))
    for day in range(3):
        hits = []
        for time_s, power in zip(daylight_s(day), world.power(daylight_s(day)), strict=True):
            forecaster.add_reading(Reading(to_datetime(time_s), power))
            forecaster.forecast(to_datetime(time_s))
            hits += [case.covered for case in forecaster.just_scored]
    print(f"Third day: {np.mean(hits):.1%} covered.")
    assert len(hits) > 3500
    assert 0.85 <= np.mean(hits) <= 0.95


def dim_clear_sky(time):
    return Reading(time, 0.8 * float(TRUE_PLANT.clear_sky(time.timestamp())))


@pytest.fixture(scope="module")
def learned():
    forecaster = toy_forecaster()
    run(forecaster, range(70), meter=dim_clear_sky)
    return forecaster


def tomorrow(forecaster):
    return run(forecaster, [1440], meter=dim_clear_sky)[0].horizons


def restarted(learned, site=None, model=None):
    forecaster = Forecaster(site or demo_site(), model or toy_model())
    forecaster.load_state(learned.dump_state())
    return forecaster


def test_a_restart_loses_nothing_that_was_learned(learned):
    assert restarted(learned).dump_state() == learned.dump_state()
    horizon = tomorrow(restarted(learned))[0]
    assert horizon.clear_sky == pytest.approx(dim_clear_sky(horizon.time).value, rel=0.02)


def test_with_learning_off_a_stored_state_is_kept_unused_and_scoring_goes_on(learned):
    off = restarted(learned, site_with(learning=False))
    assert tomorrow(off) == tomorrow(toy_forecaster())
    run(off, range(1441, 1460), meter=dim_clear_sky)
    before, after = json.loads(learned.dump_state()), json.loads(off.dump_state())
    assert {key for key in before if before[key] != after[key]} == {"scores"}


def test_the_curve_learns_nothing_while_the_clock_is_in_doubt():
    forecaster = toy_forecaster()
    for time in map(minute, range(30)):
        forecaster.add_reading(dim_clear_sky(time))
        forecaster.forecast(time, ["clock_unsynchronised"])
    assert json.loads(forecaster.dump_state())["curve"] == json.loads(CurveState().model_dump_json())


def test_a_corrected_site_file_drops_the_old_corrections_and_keeps_the_scores(learned):
    site = mistaken(dc_kw=400)
    forecaster = restarted(learned, site)
    assert tomorrow(forecaster) == tomorrow(Forecaster(site, toy_model()))
    assert forecaster.scores() == learned.scores()


def test_a_new_model_starts_from_its_own_calibration_and_keeps_the_curve(learned):
    forecaster = restarted(learned, model=toy_model(name="next"))
    tomorrow(forecaster)
    before, after = json.loads(learned.dump_state()), json.loads(forecaster.dump_state())
    assert after["curve"]["fit"] == before["curve"]["fit"]
    assert list(after["corrections"].values()) == [json.loads(Corrections().model_dump_json())]
    assert before["corrections"] != after["corrections"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda state: state[:-20], "damaged"),
        (lambda state: b"", "damaged"),
        (lambda state: b"{}", "damaged"),
        (lambda state: b"[" * 100_000, "damaged"),
        (lambda state: state + b" " * MAX_BYTES, "larger than"),
        (lambda state: state.replace(b'"gram":[[', b'"gram":[[-'), "impossible"),
        (lambda state: state.replace(b'"version":2', b'"version":3,"more":1'), "version 3.*Upgrade"),
    ],
)
def test_a_bad_state_is_refused_and_changes_nothing(learned, damage, message):
    forecaster = restarted(learned)
    with pytest.raises(SunaheadError, match=message):
        forecaster.load_state(damage(learned.dump_state()))
    assert forecaster.dump_state() == learned.dump_state()


@given(st.data())
def test_a_state_with_a_changed_byte_is_refused_or_still_gives_a_valid_forecast(learned, data):
    state = bytearray(learned.dump_state())
    places = [place for place, byte in enumerate(state) if chr(byte) in "123456789"]
    state[data.draw(st.sampled_from(places))] = ord(data.draw(st.sampled_from("9e-.")))
    forecaster = toy_forecaster(horizons_min=(1, 60))
    try:
        forecaster.load_state(bytes(state))
    except SunaheadError:
        return
    check_message(run(forecaster, [71])[0].to_dict(), limit=480)
    json.dumps(forecaster.scores(), allow_nan=False)


def test_a_reading_that_comes_late_still_settles_its_case_once():
    forecaster = toy_forecaster()
    run(forecaster, [0])
    forecaster.forecast(MORNING)
    forecaster.forecast(minute(1))
    assert forecaster.just_scored == []
    forecaster.add_reading(dim_clear_sky(minute(1)))
    forecaster.forecast(minute(2))
    assert [(case.issued_s, case.minutes) for case in forecaster.just_scored] == [(MORNING.timestamp(), 1)]


def test_a_logger_that_is_always_two_minutes_behind_is_still_scored():
    forecaster = toy_forecaster()
    run(forecaster, range(10), meter=lambda time: dim_clear_sky(time - timedelta(minutes=2)))
    assert [each["cases"] for each in forecaster.scores()["horizons"][:3]] == [7, 3, 0]


def test_rolling_scores_cover_a_week_in_bounded_room():
    state = State()
    for hour in range(400):
        rolling.add_case(state, rolling.Case(3600 * hour, 5, 9 if hour < 232 else 1, 4, hour % 2 == 0))
    empty, scored = rolling.summarise(state, 3600 * 399)["horizons"][:2]
    assert scored == {"minutes": 5, "cases": 168, "crps": 1, "crps_skill": 0.75, "coverage90": 0.5}
    assert empty == {"minutes": 1, "cases": 0, "crps": None, "crps_skill": None, "coverage90": None}
    assert len(state.scores) == 168
    assert rolling.summarise(state, 3600 * 566)["horizons"][1]["cases"] == 1


def test_momentum_is_learned_where_changes_go_on_and_moves_only_the_first_minutes():
    learned, rng = Corrections(), np.random.default_rng(0)
    for past in 0.6 + rng.normal(0, 0.1, (1500, 3)).cumsum(axis=1):
        stated = np.tile(past[-1] + 0.05 * ndtri(LEVELS), (60, 1))
        terms = corrections.momentum_terms(past, stated)
        shifted = corrections.shift_centre(stated, terms, learned)
        truth = past[-1] + 0.4 * (past[-1] - past[-2]) + rng.normal(0, 0.05)
        corrections.learn_momentum(learned, 0, terms[0].tolist(), truth - shifted[0].mean())
    assert learned.momentum[0] == pytest.approx((0, 0.4, 0), abs=0.08)
    np.testing.assert_array_equal(shifted[4:], stated[4:])
    assert corrections.momentum_terms(np.array([0.5, np.nan, 0.5]), stated) is None
