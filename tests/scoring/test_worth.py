"""Blocks, the first cloud, the set point, the coverage warning, and one file against another."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunahead import SunaheadError
from sunahead.scoring.coverage import coverage_warnings
from sunahead.scoring.set_point import set_point_table
from support.forecasting import minute
from support.scoring import STEADY, as_lines, message, row, score


def block(start, value):
    quantiles = [value - 5, value, value + 5]
    return {"minutes": 15, "start": minute(start).isoformat(), "mean": value, "quantiles": quantiles}


def set_point(power):
    return {"ramp_limit_per_min": 48, "risk": 0.05, "power": power}


def rules(rows):
    return {each["rule"]: each for each in rows if each["hours"] == "daylight"}


def test_a_block_is_scored_on_the_mean_of_its_own_minutes(tmp_path):
    rising = {minute(number): 100 + number for number in range(61) if number != 50}
    blocks = [block(0, 108), block(15, 120), block(30, 148), block(45, 153)]
    output = score(tmp_path, [message(7, blocks=blocks)], rising, "--json")
    errors = {name: row(output, "blocks", block=name)["mbe"] for name in ("current", "next", "later")}
    assert errors == pytest.approx({"current": 0, "next": -3, "later": 10})
    every = row(output, "blocks", block="all")
    assert (every["cases"], every["coverage90"]) == (3, pytest.approx(2 / 3))


def test_a_slow_meter_scores_whole_blocks_and_says_what_it_cannot(tmp_path):
    power = {minute(number): 200 + number for number in range(0, 61, 15)}
    forecasts = [message(10, blocks=[block(0, 210), block(15, 230), block(35, 999)])]
    output = score(tmp_path, forecasts, power, "--json")
    every = row(output, "blocks", block="all")
    assert (every["cases"], every["mbe"]) == (2, -2.5)
    assert "Readings are 15 minutes apart" in score(tmp_path, forecasts, power)


def test_only_a_drop_out_of_calm_minutes_is_a_first_cloud(tmp_path):
    power = STEADY | {minute(15): 200, minute(22): 200}
    forecasts = [message(number, down=0.9 * (number in (13, 14, 20, 33))) for number in range(10, 35)]
    output = score(tmp_path, forecasts, power, "--json")
    (first,) = json.loads(output)["first_cloud"]
    assert [first[name] for name in ("cases", "events", "warnings", "hits")] == [7, 5, 3, 2]
    assert row(output, "ramps", direction="down")["events"] == 10


def test_the_set_point_beside_a_reserve_with_as_many_violations(tmp_path):
    # Ahead of 100 kW at minute 10, the highest safe exports at minutes 5 to 9 are 340, 292, 244, 196 and 148.
    powers = {4: None, 5: 320, 6: 290, 7: 240, 8: 200, 9: 140}
    forecasts = [message(number, set_point=set_point(power)) for number, power in powers.items()]
    found = rules(json.loads(score(tmp_path, forecasts, STEADY | {minute(10): 100}, "--json"))["set_point"])
    violations = {name: each["violations"] for name, each in found.items()}
    assert list(violations.items()) == [
        *[("set point", 1), ("fixed reserve", 1), ("fixed share", 1)],
        *[("no reserve", 4), ("perfect foresight", 0)],
    ]
    assert found["set point"]["given_up"] == pytest.approx((0 + 10 + 60 + 100 + 160) / 1500)
    assert found["set point"]["too_high"] == 0.2
    assert found["fixed reserve"]["reserve"] == pytest.approx(104)
    assert found["fixed reserve"]["given_up"] == pytest.approx(104 / 300)
    assert found["perfect foresight"]["mean_given_up"] == pytest.approx((8 + 56 + 104 + 152) / 5)


@given(st.integers(0, 2**32))
def test_a_fixed_rule_matches_the_violations_and_none_beats_foresight_without_one(seed):
    columns = np.random.default_rng(seed).uniform(0, 100, (20, 3))
    cases = pd.DataFrame(columns, columns=["power", "present", "safe"]).assign(risk=0.05, midday=False)
    table = set_point_table(cases).set_index("rule")
    assert table.violations[["set point", "fixed reserve", "fixed share"]].nunique() == 1
    assert (table.given_up[table.violations == 0] >= table.given_up["perfect foresight"]).all()


def test_a_file_of_the_first_release_has_no_blocks_or_set_point(tmp_path):
    content = json.loads(score(tmp_path, [message(0)], STEADY, "--json"))
    assert content["blocks"] == content["set_point"] == content["warnings"] == []


def test_poor_coverage_is_warned_of_in_the_json_and_the_report(tmp_path):
    forecasts, report = [message(number, value=350) for number in range(20)], tmp_path / "r.html"
    (warning,) = json.loads(score(tmp_path, forecasts, STEADY, "--json", "--report", report))["warnings"]
    assert "0% at 5 min. The meter was mostly below it" in warning
    assert "mostly below it" in report.read_text()


@pytest.mark.parametrize(
    ("cloudy", "clear", "levels", "expected"),
    [
        ((1000, 860), (1000, 950), [0.05, 0.95], None),
        ((3, 1), (0, 0), [0.05, 0.95], None),
        ((1000, 500), (0, 0), [0.25, 0.75], None),
        ((1000, 730), (1000, 740), [0.01, 0.99], "Coverage is far from the 90%"),
        ((100, 60), (1000, 930), [0.05, 0.95], "on cloudy days"),
        ((1000, 990), (1000, 990), [0.05, 0.95], "wider"),
    ],
)
def test_coverage_is_far_off_either_way_and_not_by_chance(cloudy, clear, levels, expected):
    sums = pd.DataFrame([cloudy, clear], columns=["cases", "covered"]).assign(
        minutes=5, sky=["cloudy", "clear"]
    )
    warnings = list(coverage_warnings(sums.assign(below=(sums.cases - sums.covered) // 2), levels, "at {}"))
    assert [expected in warning for warning in warnings] == [True] * (expected is not None)


def test_two_files_are_compared_only_where_both_speak(tmp_path):
    def stated(number, value, down):
        point = {"horizons": [{"minutes": 5, "mean": value, "quantiles": [value] * 3}]}
        return message(
            number, down=down, blocks=[block(15, value)], set_point=set_point(value - 100), **point
        )

    own = [stated(9, 0, 0), stated(10, 310, 0.1), stated(12, 320, 0.1)]
    (tmp_path / "other").write_text(as_lines([stated(11, 0, 0), stated(12, 380, 0.2), stated(10, 340, 0.2)]))
    output = score(tmp_path, own, STEADY, "--against", tmp_path / "other", "--json")
    assert row(output)["cases"] == 3
    compared = json.loads(output)["comparison"]
    horizon = compared["horizons"][0]
    assert [horizon[name] for name in ("cases", "crps", "other_crps", "crps_gain")] == pytest.approx(
        [2, 15, 60, 0.75]
    )
    assert compared["blocks"][0]["rmse_gain"] == pytest.approx(0.75)
    assert compared["first_cloud"][0]["brier_gain"] == pytest.approx(0.75)
    given_up = {name: each["mean_given_up"] for name, each in rules(compared["set_point"]).items()}
    assert (given_up["set point"], given_up["other set point"]) == (85, 40)


def test_against_an_older_file_and_against_one_of_other_times(tmp_path):
    own, other = [message(0, blocks=[block(0, 300)], set_point=set_point(200))], tmp_path / "other"
    other.write_text(as_lines([message(0)]))
    assert "The other file has no blocks" in score(tmp_path, own, STEADY, "--against", other)
    other.write_text(as_lines([message(1)]))
    with pytest.raises(SunaheadError, match="no case in common"):
        score(tmp_path, own, STEADY, "--against", other)
