"""The back end on the strict stand-in and, in the cases marked `gpu`, on a real GPU."""

from contextlib import closing
from datetime import timedelta
from importlib.util import find_spec

import numpy as np
import pytest

from sunahead.backends import open_backend
from sunahead.backends.interface import BackendError
from sunahead.backends.trt.backend import TensorRtBackend
from sunahead.backends.trt.builder import build_engine
from sunahead.backends.trt.gpu import open_gpu
from sunahead.bundles.bundle import DEFAULT_BUNDLE, read_bundle
from sunahead.config.device import DeviceSettings
from sunahead.delivery.check import check_model
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.model import Model
from sunahead.simulator.site import SimulatedSite, demo_site
from support.bundles import onnx_graph
from support.forecasting import MORNING

GRAPHS = {
    "context": onnx_graph("(float[64,64] x) => (float[64,64] cache) { cache = Mul(x, x) }"),
    "step": onnx_graph(
        "(float[64,64] cache, float[64,64] state, int32 count) => (float[64,64] next, bool[64,64] large) {"
        "amount = Cast<to=1>(count) added = Mul(cache, amount) next = Add(state, added) "
        "large = Greater(next, amount) }"
    ),
}
X = np.random.default_rng(0).uniform(0, 1, (64, 64)).astype(np.float32)


@pytest.fixture(params=["stand-in", pytest.param("real", marks=pytest.mark.gpu)])
def any_gpu(request):
    if request.param == "stand-in":
        request.getfixturevalue("in_process")
        return request.getfixturevalue("fake_gpu")
    if not (find_spec("tensorrt") and find_spec("pycuda")):
        pytest.skip("needs TensorRT and pycuda")
    return None


def load(folder, graphs=GRAPHS):
    engines = {name: build_engine(name, graph, folder / "timings") for name, graph in graphs.items()}
    return closing(TensorRtBackend(engines, "fp32"))


def sample(backend, steps):
    context, state = backend.run("context", {"x": X.T, "unused": X}), np.zeros_like(X)
    for count in range(steps):
        outputs = backend.run("step", {**context, "state": state, "count": np.array(count, np.int32)})
        state = outputs["next"]
    return {name: backend.fetch(tensor) for name, tensor in outputs.items()}


def test_a_loop_reads_its_cache_and_its_own_last_output(any_gpu, tmp_path):
    with load(tmp_path) as backend:
        first, second = sample(backend, 5), sample(backend, 2)
    np.testing.assert_allclose(first["next"], 10 * X.T**2, rtol=1e-5)
    np.testing.assert_allclose(second["next"], X.T**2, rtol=1e-5)
    np.testing.assert_array_equal(first["large"], first["next"] > 4)


def test_cached_tensors_never_leave_the_device(fake_gpu, tmp_path):
    with load(tmp_path) as backend:
        counts, allocated = fake_gpu.cuda._counts, fake_gpu.cuda._counts["allocated"]
        sample(backend, 20)
    assert counts["uploaded_bytes"] == 2 * X.nbytes + 20 * 4  # x, the first state, and each step's count
    assert counts["downloaded_bytes"] == X.nbytes + X.size
    assert counts["allocated"] == allocated


def test_wrong_inputs_and_overwritten_outputs_are_errors(any_gpu, tmp_path):
    with load(tmp_path) as backend:
        for inputs in ({}, {"x": X[:1]}, {"x": X.astype(float)}):
            with pytest.raises(BackendError, match=r"'x' must be float32 \[64, 64\]"):
                backend.run("context", inputs)
        old, kept, latest = (backend.run("context", {"x": X * factor})["cache"] for factor in (1, 2, 3))
        np.testing.assert_allclose(backend.fetch(kept), 4 * X**2, rtol=1e-5)
        with pytest.raises(BackendError, match="run twice more"):
            backend.fetch(old)
    with pytest.raises(BackendError, match="closed"):
        backend.fetch(latest)
    with pytest.raises(BackendError, match="no graph"):
        backend.run("context", {"x": X})


def test_the_shipped_model_passes_its_check_and_forecasts_as_on_the_cpu(any_gpu, tmp_path):
    site = demo_site().model_copy(update={"device": DeviceSettings(state_dir=tmp_path)})
    assert [finding.text for finding in check_model(site) if not finding.ok] == []
    bundle, world, quantiles = read_bundle(DEFAULT_BUNDLE), SimulatedSite(site, 1, "broken", size_px=96), {}
    for backend in (open_backend(bundle, site), open_backend(bundle)):
        with closing(backend):
            forecaster = Forecaster(site, Model(bundle, backend))
            for time in (MORNING - timedelta(minutes=back) for back in range(3)):
                forecaster.add_frame(world.frame(time))
                forecaster.add_reading(world.reading(time))
            forecast = forecaster.forecast(MORNING)
            assert forecast.mode == "camera+meter"
            assert forecaster.latest.futures.pictures(2).rgb.any()
            quantiles[backend.name] = [horizon.quantiles for horizon in forecast.horizons]
    on_gpu = quantiles[f"tensorrt-{bundle.manifest.precision}"]
    np.testing.assert_allclose(on_gpu, quantiles["onnxruntime"], atol=0.03 * forecaster.plant.rating)


@pytest.mark.parametrize(
    "call",
    [
        *("Builder", "create_network", "create_builder_config", "create_timing_cache", "set_timing_cache"),
        *("build_serialized_network", "deserialize_cuda_engine", "create_execution_context"),
        *("set_tensor_address", "execute_async_v3"),
    ],
)
def test_each_false_or_none_is_an_error_with_the_loggers_reason(fake_gpu, tmp_path, call):
    fake_gpu.set(fails=[call])
    reason = "nullptr" if call == "Builder" else f"{call} failed. Error Code 1: injected"
    with pytest.raises(BackendError, match=reason), load(tmp_path) as backend:
        sample(backend, 1)


@pytest.mark.parametrize(
    "call",
    ["Stream", "mem_alloc", "pagelocked_empty", "memcpy_htod_async", "memcpy_dtoh_async", "synchronize"],
)
def test_each_cuda_error_is_a_back_end_error(fake_gpu, tmp_path, call):
    fake_gpu.set(raises=[call])
    with pytest.raises(BackendError, match=f"{call} failed"), load(tmp_path) as backend:
        sample(backend, 1)


def test_dynamic_shapes_are_refused(fake_gpu, tmp_path):
    with pytest.raises(BackendError, match="dynamic"):
        load(tmp_path, {"any": onnx_graph("(float[N] x) => (float[N] y) { y = Neg(x) }")})


def test_timings_are_reused_unless_damaged_or_from_another_gpu(fake_gpu, tmp_path):
    def build():
        build_engine("context", GRAPHS["context"], tmp_path / "timings")

    build()
    build()
    fake_gpu.become(gpu="Another")
    build()
    (tmp_path / "timings").write_bytes(b"rubbish")
    build()
    assert [event.split()[3] for event in fake_gpu.events("built")] == ["0", "1", "0", "0"]


def test_the_stand_in_enforces_the_rules(fake_gpu):
    cuda = fake_gpu.cuda
    with pytest.raises(cuda._Violation, match="context"):
        cuda.mem_alloc(4)
    with open_gpu().current("test"):
        stream, memory, pinned = cuda.Stream(), cuda.mem_alloc(4), cuda.pagelocked_empty(1, np.float32)
        for source, on in (
            (X[0, :1], stream),
            (cuda.pagelocked_empty(2, np.float32), stream),
            (pinned, None),
        ):
            with pytest.raises(cuda._Violation):
                cuda.memcpy_htod_async(memory, source, on)
        pinned[0] = 1
        cuda.memcpy_htod_async(memory, pinned, stream)
        cuda.memcpy_dtoh_async(pinned, memory, stream)
        assert np.isnan(pinned[0])  # not yet synchronised
        with pytest.raises(cuda._Violation, match="untouched"):
            stream.synchronize()
        memory.free()
    cuda._violations.clear()
