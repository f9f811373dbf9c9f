import json
from dataclasses import replace

import numpy as np
import pytest

from sunahead.errors import SunaheadError
from sunahead.sampling.history import LEVELS, Futures, Pictures
from sunahead.solar.plant import Plant
from sunahead_train.data.store import write_day
from sunahead_train.evaluation.comparison import compare
from sunahead_train.evaluation.figures import example_figure
from sunahead_train.evaluation.report import render_report
from sunahead_train.evaluation.running import EXPERT, PERSISTENCE, Contender, Settings
from support.commands import sunahead
from support.forecasting import toy_model
from support.training import wavy_day

DAYS = [wavy_day("2025-05-20"), wavy_day("2025-05-21")]
ORACLE = "<b>$oracle^$"


class Oracle:
    """Knows the power and the frames that will come."""

    def sample(self, history, futures, rng):
        day = DAYS[int(history.issued_s > DAYS[0].times_s[-1])]
        truth = day.future_index(np.searchsorted(day.times_s, history.issued_s))
        numbers = np.abs(day.frame_times_s[:, None] - history.issued_s - [300, 900]).argmin(0)
        pictures = Pictures((5, 15), day.frames[numbers][None], np.ones((1, 2, 8, 8)))
        return Futures(np.tile(truth, (futures, 1)), np.tile(truth[:, None], len(LEVELS)), lambda _: pictures)


class Broken:
    def sample(self, history, futures, rng):
        return Futures(np.full((futures, 60), np.nan))


@pytest.fixture(scope="module")
def compared():
    oracle, broken = toy_model(), toy_model()
    oracle.sampler, broken.sampler = Oracle(), Broken()
    manifest = oracle.bundle.manifest.model_copy(update={"training": {"training_days": ["demo/2025-05-20"]}})
    oracle.bundle = replace(oracle.bundle, manifest=manifest)
    contenders = [
        Contender(ORACLE, oracle),
        Contender("broken", broken),
        Contender(EXPERT, toy_model(), False),
    ]
    return compare(contenders, DAYS, Settings(horizons_min=(5, 15, 30), every_min=20, alone=True))


def test_all_are_scored_on_the_same_cases_and_persistence_as_by_hand(compared):
    rows = compared[0].power.query("minutes == 15").set_index("model")
    errors = []
    for day in DAYS:
        now = day.cases()[day.times_s[day.cases()] % 1200 == 0]
        clear_sky = Plant(day.site, textbook=True).clear_sky(day.times_s)
        errors += list(day.power[now] / clear_sky[now] * clear_sky[now + 15] - day.power[now + 15])
    assert rows.cases.tolist() == [len(errors)] * 6
    persistence = rows.loc[PERSISTENCE]
    assert [persistence.crps, persistence.mae] == pytest.approx([np.abs(errors).mean()] * 2)
    assert persistence.rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))
    low, high = rows.expert_skill_interval[ORACLE]
    assert 0.4 < low <= rows.expert_skill[ORACLE] <= high
    assert rows.crps[f"{ORACLE} alone"] < 0.01 * rows.crps[ORACLE]
    assert rows.crps["broken"] == pytest.approx(rows.crps[EXPERT])


def test_the_camera_gain_is_against_the_model_itself_and_ramps_are_scored(compared):
    summary = compared[0]
    rows = summary.power.query("minutes == 15").set_index("model")
    assert rows.camera_gain["broken"] == pytest.approx(0)
    assert rows.camera_gain[ORACLE] > 0.4
    assert rows.nll[ORACLE] < rows.nll[EXPERT]
    assert rows.nll[[f"{ORACLE} alone", PERSISTENCE]].isna().all()  # a point forecast has no density
    ramps = summary.ramps.query("minutes == 15 and direction == 'down'").set_index("model")
    assert ramps.events.nunique() == 1 and ramps.events[ORACLE] > 0
    assert ramps.camera_gain[ORACLE] > 0.3
    changes = summary.changes.query("minutes == 15").set_index("model")
    assert 0 < changes.cases[ORACLE] < rows.cases[ORACLE]
    assert changes.rmse[PERSISTENCE] > rows.rmse[PERSISTENCE]


def test_frames_are_scored_against_the_frame_at_their_own_lead(compared):
    frames = compared[0].frames.set_index(["model", "minutes"])
    assert frames.mse[ORACLE].to_dict() == {5: 0, 15: 0}
    assert 0 < frames.mse[PERSISTENCE, 5] < frames.mse[PERSISTENCE, 15]
    assert frames.cases[ORACLE, 15] == frames.cases[PERSISTENCE, 15]


def test_the_notes_own_up_to_seen_days_and_failures(compared):
    notes = " ".join(compared[0].notes)
    assert f"{ORACLE} was trained on 1 of these days" in notes
    assert "broken made 18 forecasts without the camera" in notes
    assert "broken failed at times" in notes


def test_the_report_shows_futures_and_the_contribution_map_and_names_stay_text(compared):
    summary, examples = compared
    labels = {axes.get_ylabel() for axes in example_figure(examples[0]).axes}
    assert {"what came", "future 1", "contribution\nin future 1", "kW"} <= labels
    page = render_report(summary, examples[:1])
    assert page.count("data:image/png") == 2
    assert "<b>" not in page and "&lt;b&gt;$oracle^$" in page


def test_the_command_keeps_sites_apart_and_takes_days_without_frames(tmp_path):
    write_day(tmp_path, DAYS[0])
    write_day(tmp_path, wavy_day(name="meter-only", camera=False))
    options = ["--data", tmp_path, "--every", 120, "--horizons", "15"]
    assert "meter-only: scores in kW" in sunahead(
        "evaluate", "default", *options, "--json", tmp_path / "s.json"
    )
    crps = {
        (row["site"], row["model"]): row["crps"]
        for row in json.loads((tmp_path / "s.json").read_text())["power"]
    }
    assert crps["meter-only", "default"] == crps["meter-only", EXPERT]
    assert crps["demo", "default"] != crps["demo", EXPERT]
    with pytest.raises(SunaheadError, match="from 1 to 60"):
        sunahead("evaluate", "default", "--data", tmp_path, "--horizons", "5,90")
    with pytest.raises(SunaheadError, match="sunahead export"):
        sunahead("evaluate", tmp_path, *options)
