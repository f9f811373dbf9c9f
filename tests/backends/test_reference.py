import numpy as np
import pytest

from sunahead.backends.interface import BackendError
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.backends.reference import KEPT_VALUES, check_references, with_references
from sunahead.bundles.bundle import Bundle
from sunahead.errors import SunaheadError
from support.bundles import onnx_graph, tiny_bundle

GRAPH = onnx_graph(
    "(float[4096,4] x) => (float[4096,4] y, int64[4096] token) "
    "{ y = Sqrt(x) token = ArgMax<axis=1, keepdims=0>(x) }"
)
PLAIN = Bundle(tiny_bundle().manifest, {"expert": GRAPH})
X = np.random.default_rng(0).uniform(1, 2, (4096, 4)).astype(np.float32)
CHECKED = with_references(
    PLAIN, lambda backend: [backend.run("expert", {"x": X * n, "z": X}) for n in (1, 2, 4)]
)


class Distorted(OnnxRuntimeBackend):
    def __init__(self, name, distort):
        super().__init__(PLAIN.graphs)
        self.distorted, self.distort = name, distort

    def run(self, graph, inputs):
        outputs = super().run(graph, inputs)
        return outputs | {self.distorted: self.distort(outputs[self.distorted])}


def test_the_first_and_last_runs_are_kept_with_only_the_inputs_taken():
    for reference, factor in zip(CHECKED.references, (1, 4), strict=True):
        assert list(reference.inputs) == ["x"]
        np.testing.assert_allclose(reference.inputs["x"], X * factor, rtol=1e-3)
        assert reference.outputs["y"].shape == (KEPT_VALUES,)


def test_the_error_is_relative():
    assert check_references(CHECKED, "fp32", OnnxRuntimeBackend(PLAIN.graphs)) == 0
    assert check_references(CHECKED, "fp32", Distorted("y", lambda y: y * 1.004)) == pytest.approx(
        0.004, 0.01
    )


@pytest.mark.parametrize(
    ("name", "distort", "reason"),
    [
        ("y", lambda y: y * 1.01, "off by 1.0%"),
        ("y", lambda y: y * [1, 1, 1, 1.1], "off by 5.0%"),  # thinning must not miss a column
        ("y", lambda y: np.where(np.arange(y.size).reshape(y.shape) == 1, np.nan, y), "NaN"),  # nor one NaN
        ("y", lambda y: y[:5], "misshapen"),
        ("token", lambda token: token + (np.arange(4096) % 50 == 0), "off by 2.0%"),
    ],
)
def test_a_wrong_back_end_is_caught(name, distort, reason):
    with pytest.raises(BackendError, match=reason):
        check_references(CHECKED, "fp32", Distorted(name, distort))


def test_a_check_cannot_pass_for_want_of_references():
    with pytest.raises(BackendError, match="no reference outputs"):
        check_references(PLAIN, "fp32", OnnxRuntimeBackend(PLAIN.graphs))
    with pytest.raises(SunaheadError, match="never ran"):
        with_references(PLAIN, lambda backend: None)
    with pytest.raises(SunaheadError, match="gives NaN"):
        with_references(PLAIN, lambda backend: backend.run("expert", {"x": -X}))
