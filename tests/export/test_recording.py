import numpy as np

from sunahead_export import recording
from sunahead_train.first_release.model import DefaultModel
from support.training import wavy_day


def test_every_graph_sampling_step_and_mode_is_recorded_within_the_limit(monkeypatch):
    monkeypatch.setattr(recording, "MAX_RUNS_A_GRAPH", 24)
    model, day = DefaultModel({"width": 16, "dropout": 0, "flow_steps": 3}), wavy_day()
    runs = recording.record_runs(model, [day.history(day.cases()[20])] * 10, seed=0)
    assert runs.keys() == model.graphs().keys() and len(runs["step"]) == 24
    times = list(model.graphs()["step"].inputs).index("times")
    np.testing.assert_allclose(np.unique([run[times][..., 0] for run in runs["step"]]), [0, 1 / 3, 2 / 3])
    known = list(model.graphs()["expert"].inputs).index("known")
    assert {bool(run[known].any()) for run in runs["expert"]} == {True, False}
