import errno
import json

import pytest

from sunahead.backends.interface import BackendError
from sunahead.config.loading import load_site
from sunahead.delivery import keeper
from sunahead.delivery.install import install
from sunahead.delivery.messages import Scores
from sunahead.delivery.trial import Trial
from sunahead.errors import SunaheadError
from sunahead.forecasting.forecaster import Forecaster
from support.bundles import saved, tiny_bundle
from support.forecasting import toy_model
from support.keeper import Device, write_site
from support.mqtt import wait_until

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def device(tmp_path):
    """Runs tiny-2, with tiny-1 to go back to."""
    with Device(tmp_path, trial_forecasts=4) as device:
        device.install(tiny_bundle(1))
        device.install(tiny_bundle(2))
        yield device


def break_model(forecaster):
    def fail(graph, inputs):
        raise BackendError("Injected.")

    forecaster.model.backend.run = fail


def test_a_new_model_is_withdrawn_at_its_first_failure(device):
    break_model(device.keeper.forecaster)
    assert "model_fault" in device.forecast().flags
    assert device.forecast().model == "tiny-1"
    assert device.latest == {
        "label": "tiny-2",
        "stage": "rolled-back",
        "reason": "It failed in use. Injected.",
    }


def test_a_proven_model_is_withdrawn_after_three(device, monkeypatch):
    monkeypatch.setattr(keeper, "PROVING_FORECASTS", 2)
    device.forecast(2)
    break_model(device.keeper.forecaster)
    device.forecast(2)
    assert device.latest["stage"] == "installed"
    assert device.forecast(2).model == "tiny-1"


def test_a_failing_model_is_left_even_when_the_disk_is_full(device, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("sunahead.delivery.store.write_atomically", full)
    break_model(device.keeper.forecaster)
    assert device.forecast(3).model == "tiny-1"


def test_a_model_that_keeps_killing_the_service_is_withdrawn_but_clean_restarts_are_free(device):
    for _ in range(keeper.MAX_UNPROVEN_STARTS + 1):
        device.restart()
    device.keeper.close()
    for _ in range(keeper.MAX_UNPROVEN_STARTS):
        device.start()  # and never closed
        assert device.keeper.status()["model"] == "tiny-2"
    device.start()
    assert device.forecast().model == "tiny-1"
    assert "died 3 times" in device.latest["reason"]


def test_damaged_slots_give_way_to_the_previous_model_and_then_the_site_files(device):
    for expected in ("tiny-1", "base-1"):
        device.store.path(device.store.read().current).write_bytes(b"PK")
        device.restart()
        assert device.forecast().model == expected
        assert "truncated" in device.latest["reason"]


def test_one_damaged_state_file_loses_nothing_and_two_still_forecast(device):
    (device.store.folder / "state.json").write_bytes(b"\0\0")
    device.restart()
    assert device.forecast().model == "tiny-2"
    for path in device.store.folder.glob("state*.json"):
        path.write_bytes(b"")
    device.restart()
    assert device.forecast().model == "base-1"
    assert "is damaged" in device.keeper.status()["problem"]
    with pytest.raises(SunaheadError, match="is damaged"):  # or else any old bundle could be replayed
        device.install(tiny_bundle(1))


def test_a_too_new_state_is_left_as_it_is(device):
    path = device.store.folder / "state.json"
    path.write_text('{"format": 2}')
    device.restart()
    assert device.forecast().model == "base-1"
    assert "Upgrade Sunahead" in device.keeper.status()["problem"]
    assert path.read_text() == '{"format": 2}'
    assert len(list(device.store.folder.glob("*.bundle"))) == 2


@pytest.mark.parametrize(
    ("current_bias", "bias", "stage"),
    [(0.2, 0.0, "installed"), (0.2, 0.2, "installed"), (0.0, 0.2, "rejected")],
)
def test_a_trial_promotes_a_model_only_if_it_is_no_worse(device, current_bias, bias, stage):
    device.install(tiny_bundle(3, bias=current_bias))
    device.install(tiny_bundle(4, bias=bias), trial=True)
    assert device.forecast(4).model == "tiny-3"
    trial = json.loads(json.dumps(device.keeper.status()))["trial"]
    assert (trial["model"], trial["forecasts"], trial["needed"]) == ("tiny-4", 3, 4)
    published = device.keeper.forecaster.scores()["horizons"][0]
    assert (trial["cases"], trial["current_crps"]) == (
        published["cases"],
        pytest.approx(published["crps"], 1e-3),
    )
    assert (trial["candidate_crps"] > trial["current_crps"]) == (stage == "rejected")
    assert device.forecast(2).model == ("tiny-4" if stage == "installed" else "tiny-3")
    assert (device.latest["stage"], device.keeper.status()["trial"]) == (stage, None)
    assert device.store.read().outcome.trial.forecasts == 4


@pytest.mark.parametrize(
    ("tolerance", "crps", "won"), [(0.03, 10.29, True), (0.03, 10.31, False), (0, 10.01, False)]
)
def test_a_trial_is_not_lost_within_the_tolerance(tmp_path, tolerance, crps, won):
    site = load_site(write_site(tmp_path, trial_tolerance=tolerance))
    scores = Scores(needed=1, current_crps=10, candidate_crps=crps)
    assert Trial(Forecaster(site, toy_model()), scores).is_won == won


def test_a_trial_waits_for_skies_and_survives_a_restart(device):
    device.install(tiny_bundle(3), trial=True)
    device.forecast(6, camera=False)
    assert device.keeper.status()["trial"]["forecasts"] == 0
    device.forecast(3)
    device.restart()
    assert device.keeper.status()["trial"]["forecasts"] == 2
    assert device.forecast(4).model == "tiny-3"


def test_a_candidate_that_fails_never_touches_a_forecast(device):
    device.install(tiny_bundle(3), trial=True)
    break_model(device.keeper.forecasters[1])
    forecast = device.forecast()
    assert (forecast.model, "model_fault" in forecast.flags) == ("tiny-2", False)
    assert device.latest["stage"] == "rejected"
    assert len(device.keeper.forecasters) == 1


def test_rollback_ends_a_trial_and_keeps_the_current_model(device):
    device.install(tiny_bundle(3), trial=True)
    device.store.roll_back()
    assert device.forecast(2).model == "tiny-2"
    assert device.keeper.status()["trial"] is None


def test_a_trial_needs_a_meter(device, tmp_path):
    site = device.site.model_copy(update={"meter": type(device.site.meter)()})
    with pytest.raises(SunaheadError, match="needs a meter"):
        install(saved(tmp_path, tiny_bundle(3)), site, trial=True)


def test_the_service_moves_to_the_gpu_when_it_can_and_back_when_it_must(fake_gpu, tmp_path):
    with Device(tmp_path) as device:
        status = device.keeper.status
        wait_until(lambda: device.keeper.attend() or status()["backend"] == "tensorrt-fp32")
        assert "model_fault" not in device.forecast().flags

        fake_gpu.set(wrong=["int8"])
        device.install(tiny_bundle(1, precisions=("int8", "fp16")))
        assert (device.forecast().model, status()["backend"]) == ("tiny-1", "tensorrt-fp16")
        assert "int8 engines failed" in status()["backend_note"]

        fake_gpu.set(fails=["execute_async_v3"])
        assert "model_fault" in device.forecast().flags
        assert (device.forecast().model, status()["backend"]) == ("tiny-1", "onnxruntime")
        assert "tensorrt-fp16 failed in use" in status()["backend_note"]
