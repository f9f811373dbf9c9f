import base64
import bz2
import gzip
import json
import lzma
import re
import runpy
from datetime import timedelta
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunahead import Forecaster, SunaheadError, load_site
from sunahead.files.power import PowerSeries, read_power
from sunahead.forecasting.replay import Replay
from sunahead.scoring.cases import Truth
from sunahead.scoring.forecast_file import PackedForecasts, read_forecasts
from sunahead.scoring.scorecard import make_scorecard
from support.commands import sunahead
from support.forecasting import minute, run, site_with, toy_forecaster, toy_model, wavy_reading
from support.scoring import STEADY, as_lines, message, row, score


def test_known_errors_give_known_scores(tmp_path):
    scores = row(score(tmp_path, [message(0), message(1, value=280)], STEADY, "--json"))
    assert (scores["cases"], scores["coverage90"], scores["mae"], scores["winkler90"]) == (2, 0.5, 10, 120)
    assert scores["rmse"] == pytest.approx(np.sqrt((1 + 19**2) / 2))
    assert scores["crps"] == pytest.approx((1.85 + 16.35) / 2, abs=0.01)


def test_one_kind_of_sky_is_printed_once(tmp_path):
    printed = score(tmp_path, [message(0)], STEADY)
    assert set(re.findall(r"^ *(all|clear|cloudy) ", printed, re.MULTILINE)) == {"clear"}


def test_ramp_precision_and_recall(tmp_path):
    power = STEADY | {minute(12): 200}
    warnings = [message(number, down=0.9 * (number in (1, 2, 3, 8))) for number in range(12)]
    down = row(score(tmp_path, warnings, power, "--json"), "ramps", direction="down")
    assert (down["events"], down["warnings"], down["precision"], down["recall"]) == (5, 4, 0.25, 0.2)
    assert down["brier"] == pytest.approx((3 * 0.81 + 0.01 + 4) / 12)


def test_curtailed_and_missing_readings_make_no_case(tmp_path):
    power = {time: value for time, value in STEADY.items() if time != minute(6)} | {minute(7): None}
    assert row(score(tmp_path, map(message, range(10)), power, "--json"))["cases"] == 6


def test_a_fast_meter_is_scored_by_the_minutes_mean(tmp_path):
    power = {minute(0) + timedelta(seconds=10 * step): 280 + 40 * (step % 2) for step in range(-5, 60)}
    assert row(score(tmp_path, [message(0)], power, "--json"))["mae"] == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_subscribers_capture_scores_like_a_clean_file(tmp_path, encoding):
    messages = [message(number, value=290 + number) for number in range(9)]
    captured = as_lines([*reversed(messages), messages[3]]).replace("\n", " \r\n\r\n").encode(encoding)
    clean = row(score(tmp_path, messages, STEADY, "--json"))
    assert row(score(tmp_path, captured, STEADY, "--json")) == pytest.approx(clean)
    assert "repeat an issue time: 1" in score(tmp_path, captured, STEADY)


@pytest.mark.parametrize("packing", [gzip, lzma, bz2])
def test_a_packed_file_in_several_parts_reads_like_a_plain_one(tmp_path, packing):
    parts = [as_lines([message(number, value=290 + number)]).encode() for number in range(3)]
    (tmp_path / "plain").write_bytes(b"".join(parts))
    (tmp_path / "packed").write_bytes(b"".join(map(packing.compress, parts)))
    plain, packed = (read_forecasts(tmp_path / name, "kW").steps for name in ("plain", "packed"))
    assert len(plain) == 3 and np.array_equal(plain, packed)


def test_many_shuffled_days_in_parts_score_as_all_their_cases_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("sunahead.scoring.forecast_file.PACK_EVERY", 7)
    monkeypatch.setattr("sunahead.scoring.forecast_file.IN_MEMORY_BYTES", 500)
    rng = np.random.default_rng(0)
    # In Sydney a day's sunshine spans midnight UTC.
    (tmp_path / "site.yaml").write_text(
        "version: 1\nsite: {name: s, latitude: -33.9, longitude: 151.2, timezone: Australia/Sydney}"
    )
    numbers = [1440 * day + 840 + step for day in range(6) for step in range(-10, 11)]
    (tmp_path / "f").write_text(
        as_lines(message(int(n), rng.uniform(250, 350)) for n in rng.permutation(numbers))
    )
    times_s = np.array([minute(number).timestamp() for number in numbers])
    series = PowerSeries(times_s, rng.uniform(250, 350, len(numbers)), np.zeros(len(numbers), bool))
    card = make_scorecard(
        PackedForecasts(tmp_path / "f", "W/m2"), Truth(load_site(tmp_path / "site.yaml"), series, 80)
    )
    scores, cases = card.horizons.set_index("sky").loc["all"], card.cases
    assert card.days.cases.tolist() == [16] * 6
    assert [scores.crps, scores.mbe] == pytest.approx([cases.crps.mean(), cases.error.mean()])
    assert scores.r2 == pytest.approx(1 - (cases.error**2).mean() / cases.truth.var(ddof=0))


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (b"", "is empty"),
        (as_lines([message(0), message(1)]).encode()[:-30], "line 2 is not JSON"),
        (b"[" * 5000, "line 1 is not JSON"),
        (gzip.compress(as_lines([message(0)]).encode())[:-20], "damaged or cut short"),
        (b"\xfd7zXZ" + bytes(50), "damaged or cut short"),
        (b"BZh" + bytes(50), "damaged or cut short"),
        (gzip.compress(b"x" * 3_000_000), "line 1 is over"),
        (b"PK\x03\x04" + bytes(50), "is a zip file"),
        (b"x" * 1_100_000, "line 1 is over"),
        ([{"heartbeat": 3}], "line 1 is not a forecast .issued_at"),
        ([message(0, value=float("nan"))], "line 1 is not a forecast"),
        ([message(0, issued_at="2025-05-20T10:00:00")], "timezone"),
        ([message(0, schema=2)], "Upgrade"),
        ([message(0, unit="W/m2")], "the site in kW"),
        ([message(0), message(1, site="other")], "line 2 is for the site 'other'"),
        ([message(0, quantile_levels=[0.1, 0.9])], "one quantile for each level"),
        ([message(5000)], "No forecast can be scored. They run from 2025-05-23T21:20:00Z"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_a_reason_and_the_old_report_stays(tmp_path, content, complaint):
    (tmp_path / "report.html").write_text("precious")
    with pytest.raises(SunaheadError, match=complaint):
        score(tmp_path, content, STEADY, "--report", tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text() == "precious"


def test_a_horizon_that_the_file_lacks_is_not_passed_over(tmp_path):
    with pytest.raises(SunaheadError, match="no forecast for 59 minutes ahead"):
        score(tmp_path, [message(0)], STEADY, "--horizons", "5,59")


def test_a_folder_of_forecasts_is_refused_with_a_remedy(tmp_path):
    with pytest.raises(SunaheadError, match=r"is a folder\. Give a file of forecasts"):
        read_forecasts(tmp_path, "kW")


values = st.recursive(st.none() | st.integers() | st.floats() | st.text(max_size=4), st.lists, max_leaves=4)


@given(st.sampled_from([*message(0), "blocks", "set_point", "schema", "unit", "mode"]), values)
def test_any_value_under_any_key_is_read_or_refused(tmp_path, key, value):
    (tmp_path / "f.jsonl").write_text(as_lines([message(0, **{key: value})]))
    try:
        assert np.isfinite(read_forecasts(tmp_path / "f.jsonl", "kW").steps).all()
    except SunaheadError as error:
        assert "f.jsonl" in str(error)


@pytest.fixture(scope="module")
def live():
    forecaster = toy_forecaster()
    messages = [each.to_dict() for each in run(forecaster, range(80))]
    return forecaster, messages, {minute(number): wavy_reading(minute(number)).value for number in range(80)}


def test_the_devices_rolling_scores_agree(tmp_path, live):
    forecaster, messages, power = live
    output = score(tmp_path, messages, power, "--json")
    for rolling in forecaster.scores()["horizons"]:
        offline = row(output, minutes=rolling["minutes"])
        assert rolling == pytest.approx({key: offline[key] for key in rolling}, abs=0.003)


def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path, live):
    _, messages, power = live
    renamed = [each | {"model": "<script>x</script>"} for each in messages]
    printed = score(tmp_path, renamed, power, "--report", tmp_path / "report.html", "--horizons=7")
    html = (tmp_path / "report.html").read_text()
    assert re.search(r"cloudy +7 +1 +73 ", printed)
    assert "&lt;script&gt;" in html
    assert not re.search(r"<script|<link|https?:", html)
    pictures = dict(re.findall(r'<img alt="([^"]+)" src="data:image/svg\+xml;base64,([^"]+)"', html))
    assert list(pictures)[1:] == ["Reliability plot", "Fan chart for 2025-05-20"]
    assert all(
        ElementTree.fromstring(base64.b64decode(each)).tag.endswith("svg") for each in pictures.values()
    )


def test_one_case_without_ramps_still_makes_a_report(tmp_path):
    score(tmp_path, [message(0, ramps=[])], STEADY, "--report", tmp_path / "report.html")
    assert "Fan chart" in (tmp_path / "report.html").read_text()


def test_agrees_with_the_independent_scorer_on_real_days(tmp_path, real_data):
    script, stanford = real_data.parent / "tools" / "score.py", real_data / "stanford"
    if not script.exists():
        pytest.skip("needs the independent scorer beside the recordings")
    site, power, out = (
        load_site(stanford / "site.yaml"),
        stanford / "train" / "power.csv",
        tmp_path / "f.jsonl",
    )
    forecaster = Forecaster(site_with(site, learning=False, ramp_windows_min=()), toy_model())
    out.write_text("\n".join(each.to_json() for each in Replay(forecaster, [], read_power(power, site), 23)))
    theirs = runpy.run_path(str(script))["score"](out, power).reset_index().to_dict("records")
    printed = sunahead("score", out, "--site", stanford / "site.yaml", "--power", power, "--json")
    ours = [each for each in json.loads(printed)["horizons"] if each["sky"] != "all"]
    assert len(theirs) == 12
    for their, our in zip(theirs, ours, strict=True):
        assert {key: our[key] for key in their} == pytest.approx(their, abs=0.001)
