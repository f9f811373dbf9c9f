"""The back end raises or returns NaN. A valid forecast still goes out, and says so."""

import socket
from dataclasses import replace

import numpy as np
import pytest

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.forecasting.forecaster import Forecaster
from support.service import HEALTHY, Rig, minutes_of, state_of


def raising(outputs):
    raise RuntimeError("the device fell off the bus")


def not_a_number(outputs):
    return {name: output * np.nan for name, output in outputs.items()}


@pytest.mark.parametrize("spoil", [raising, not_a_number])
@pytest.mark.parametrize("expert_too", [False, True])
def test_a_failing_back_end(tmp_path, mosquitto, spoil, expert_too):
    def run(backend, graph, inputs, real_run=OnnxRuntimeBackend.run):
        outputs = real_run(backend, graph, inputs)
        return spoil(outputs) if expert_too or graph != "expert" else outputs

    with Rig(tmp_path, mosquitto) as rig:
        model = rig.run()["model"]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(OnnxRuntimeBackend, "run", run)
            forecast = rig.run(2)
        assert state_of(forecast) == ("meter", "model_fault")
        assert forecast["model"] == ("fallback" if expert_too else model)
        assert "model: " in rig.problems()
        assert state_of(rig.run()) == HEALTHY
        assert rig.status()["problems"] == []


def test_an_invalid_forecast_is_withheld_and_three_of_them_starve_the_watchdog(
    tmp_path, mosquitto, monkeypatch
):
    def spoiled(forecaster, *args, real_forecast=Forecaster.forecast):
        forecast = real_forecast(forecaster, *args)
        return replace(forecast, horizons=(replace(forecast.horizons[0], mean=np.nan),))

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, Rig(tmp_path, mosquitto) as rig:
        monkeypatch.chdir(tmp_path)  # socket paths must be short
        systemd.bind("notify")
        monkeypatch.setenv("NOTIFY_SOCKET", "notify")
        rig.run()
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Forecaster, "forecast", spoiled)
            rig.run(4)
        assert (rig.status()["mode"], rig.status()["missed_cycles"]) == (None, 4)
        rig.run()
        assert minutes_of(rig.forecasts()) == [0, 5]
        assert [systemd.recv(99, socket.MSG_DONTWAIT) for _ in range(4)] == [b"WATCHDOG=1"] * 4
        with pytest.raises(BlockingIOError):
            systemd.recv(99, socket.MSG_DONTWAIT)
