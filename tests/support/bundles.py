"""Real bundles of a few kilobytes, and the means to damage them."""

import json
import zipfile
from dataclasses import replace
from functools import cache

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from onnx import numpy_helper, parser
from scipy.special import ndtri

from sunahead.backends.reference import with_references
from sunahead.bundles.bundle import Bundle, write_bundle
from sunahead.bundles.manifest import Blend, Manifest, Sampling
from sunahead.bundles.signature import public_line
from sunahead.delivery.check import forecast_once
from sunahead.sampling.history import AHEAD_MIN, LEVELS

KEY, OTHER_KEY = (Ed25519PrivateKey.from_private_bytes(bytes([seed]) * 32) for seed in (1, 2))
TRUSTED = (public_line(KEY.public_key()),)

_SAMPLING = Sampling(
    sampler="direct",
    inputs="frames",
    reach_min=AHEAD_MIN,
    batch=1,
    settings={
        "layout": {"size_px": 8, "past_frames": 1, "step_min": 1, "leads_min": [AHEAD_MIN]},
        "scale": {"target": "csi"},
        "mixture": {"histogram": [1.0], "prior_weights": [0.1], "sigmas": [0.1]},
        "pictures": "none",
    },
)
_EXPERT_ONLY = Blend(generator=(0,) * 60, direct=(0,) * 60, expert=(1,) * 60, spread=(1,) * 60)
_ROUNDING = {
    "fp32": "rounded = Identity(exact)",
    "fp16": "float16_value = Cast<to=10>(exact) rounded = Cast<to=1>(float16_value)",
    "int8": "step = Constant<value = float {0.02}>() zero = Constant<value = int8 {0}>() "
    "whole = QuantizeLinear(exact, step, zero) rounded = DequantizeLinear(whole, step, zero)",
}


def onnx_graph(text, **weights):
    """Return the bytes of a graph written in ONNX's text form."""
    model = parser.parse_model(f'<ir_version: 8, opset_import: ["" : 18]> graph {text}')
    model.graph.initializer.extend(numpy_helper.from_array(value, name) for name, value in weights.items())
    return model.SerializeToString()


def _graphs(precision, bias):
    rounding = _ROUNDING[precision]
    spread = np.tile(bias + 0.1 * ndtri(LEVELS), (1, AHEAD_MIN, 1)).astype(np.float32)
    return {
        "expert": onnx_graph(
            f"(float[1,1] latest) => (float[1,{AHEAD_MIN},{len(LEVELS)}] quantiles)"
            f"{{ exact = Add(latest, spread) {rounding} quantiles = Identity(rounded) }}",
            spread=spread,
        ),
        "forecast": onnx_graph(
            "(float[1,1,3,8,8] frames) => (float[1,1,1] values)"
            f"{{ mean = ReduceMean<keepdims=0>(frames) exact = Add(mean, one) {rounding} "
            "values = Identity(rounded) }",
            one=np.ones((1, 1, 1), np.float32),
        ),
    }


@cache
def _bundle(precisions, bias):
    calibration = dict.fromkeys(("camera+meter", "camera", "meter", "climatology"), _EXPERT_ONLY)
    manifest = Manifest(
        name="tiny", version=1, precision=precisions[0], sampling=_SAMPLING, calibration=calibration
    )
    bundle = Bundle(manifest, _graphs(precisions[0], bias), {p: _graphs(p, bias) for p in precisions[1:]})
    return with_references(bundle, lambda backend: forecast_once(bundle, backend))


def tiny_bundle(version=1, precisions=("fp32",), bias=0.0, **manifest):
    """Forecasts the latest clear-sky index plus `bias`."""
    bundle = _bundle(precisions, bias)
    return replace(bundle, manifest=bundle.manifest.model_copy(update={"version": version, **manifest}))


def saved(folder, bundle, key=KEY):
    path = folder / f"{bundle.manifest.label}.bundle"
    write_bundle(bundle, path, key)
    return path


def padded(bundle, size):
    """Return the bundle grown by `size` bytes that do not compress, as an engine for no known GPU."""
    return replace(bundle, engines={"0" * 64: np.random.default_rng(0).bytes(size)})


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rezip(path, changes, method=zipfile.ZIP_DEFLATED):
    """Replace or add members, or with None remove them."""
    files = members(path) | changes
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in files.items():
            if content is not None:
                archive.writestr(name, content)
    return path


def edited_manifest(path, **changes):
    return json.dumps(json.loads(members(path)["manifest.json"]) | changes).encode()
