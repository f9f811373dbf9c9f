"""Our `build_engine` on NVIDIA's own parser and builder, from TensorRT for RTX, which builds without a GPU.

It is newer than JetPack's TensorRT and takes more graphs, so export's own rules still apply. It cannot run.
"""

from collections import deque
from importlib.util import find_spec
from types import SimpleNamespace

import pytest

from sunahead.backends.interface import BackendError
from sunahead.backends.trt import builder, gpu
from sunahead.bundles.bundle import DEFAULT_BUNDLE, read_bundle
from support.bundles import onnx_graph

pytestmark = pytest.mark.skipif(not find_spec("tensorrt_rtx_libs"), reason="needs the dev extra on x86-64")


class NoGpu(gpu.Gpu):
    def __init__(self):
        import tensorrt_rtx_libs  # noqa: F401, I001 (it loads what the bindings link to)
        import tensorrt_rtx_bindings

        self.trt, self.cuda = tensorrt_rtx_bindings, SimpleNamespace(Error=OSError)
        self._context, self._errors = SimpleNamespace(push=tuple, pop=tuple), deque()
        self.logger = gpu._make_logger(self.trt, self._errors)


@pytest.fixture(scope="module")
def no_gpu():
    return NoGpu()


@pytest.fixture
def build(no_gpu, monkeypatch, tmp_path):
    monkeypatch.setattr(builder, "open_gpu", lambda: no_gpu)
    return lambda name, graph: builder.build_engine(name, graph, tmp_path / "timings")


def test_every_shipped_graph_becomes_an_engine(build):
    bundle = read_bundle(DEFAULT_BUNDLE)
    for graphs in (bundle.graphs, *bundle.fallbacks.values()):
        for name, graph in graphs.items():
            assert len(build(name, graph)) > 1000, name


def test_an_operator_that_tensorrt_lacks_is_named(build):
    with pytest.raises(BackendError, match=r"cannot build the graph 'odd': its ONNX parser says.*Det"):
        build("odd", onnx_graph("(float[2,2] x) => (float y) { y = Det(x) }"))
