"""Does a model run correctly on this device? For `doctor`, `engine check` and every install."""

from collections.abc import Callable, Collection
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from threading import Event

import numpy as np

from sunahead.backends.choice import choose_backend
from sunahead.backends.interface import Backend, BackendError
from sunahead.backends.isolation import run_isolated
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.backends.reference import check_references
from sunahead.backends.trt.cache import Verdict
from sunahead.backends.trt.gpu import open_gpu, tensorrt_expected
from sunahead.bundles.bundle import Bundle
from sunahead.config.site import Site
from sunahead.delivery.engines import build_engines
from sunahead.delivery.store import current_bundle, require_owner
from sunahead.errors import SunaheadError
from sunahead.forecasting.model import Model
from sunahead.imaging.grid import GRID_DIRECTIONS, GRID_PX, Sky
from sunahead.sampling.history import MINUTES, PAST_MIN, History

CHECK_TIMEOUT_S = 600


@dataclass(frozen=True)
class Finding:
    ok: bool
    text: str


def check_model(site: Site, progress: Callable[[str], None] = lambda _: None) -> list[Finding]:
    """Check the model that the site's service would run."""
    try:
        bundle = current_bundle(site)
    except SunaheadError as error:
        return [Finding(False, str(error))]
    return check_bundle(bundle, site.device.state_dir, site.updates.trusted_keys, progress)


def check_bundle(
    bundle: Bundle, state_dir: Path, trusted_keys: Collection[str], progress: Callable[[str], None]
) -> list[Finding]:
    """Check a bundle on the CPU and, where there should be one, on the GPU, building engines if need be."""
    label = bundle.manifest.label
    try:
        error = check_on_cpu(bundle)
    except BackendError as failure:
        return [Finding(False, f"{label} fails on this device: {failure}")]
    findings = [Finding(True, f"{label} on onnxruntime is within {error:.2%} of its reference outputs.")]
    if not tensorrt_expected():
        return [
            *findings,
            Finding(True, "This is not a Jetson and has no TensorRT, so models run on the CPU."),
        ]
    try:
        require_owner(state_dir)
        verdict = build_engines(bundle, state_dir, trusted_keys, progress)
        findings += describe(verdict, label)
        if verdict.precision:
            run_isolated(_forecast_on_gpu, bundle, state_dir, timeout_s=CHECK_TIMEOUT_S)
    except (SunaheadError, OSError) as failure:
        findings.append(Finding(False, str(failure)))
    return findings


def describe(verdict: Verdict, label: str) -> list[Finding]:
    findings = [Finding(False, failure) for failure in verdict.failures]
    if verdict.precision is None:
        return [*findings, Finding(False, f"No engine passed, so {label} runs on the CPU.")]
    where = "TensorRT {tensorrt}, {gpu}".format(**open_gpu().identity) + ", prebuilt" * verdict.prebuilt
    result = f"forecasts within {verdict.error:.2%} of the CPU"
    return [*findings, Finding(True, f"{label} on tensorrt-{verdict.precision} ({where}) {result}.")]


def check_on_cpu(bundle: Bundle, stop: Event | None = None) -> float:
    """Return the largest error against the references. Raises BackendError if the model is unfit to run."""
    return run_isolated(_check_on_cpu, bundle, timeout_s=CHECK_TIMEOUT_S, stop=stop)


def forecast_once(bundle: Bundle, backend: Backend) -> None:
    """Drive the whole sampling loop on a blank sky, which shows that the graphs fit the manifest."""
    sun, visible = np.array([0.0, -0.6, 0.8]), GRID_DIRECTIONS[..., 2] > 0
    rgb = np.full((GRID_PX, GRID_PX, 3), 128, np.uint8) * visible[..., None]
    skies = tuple(Sky(60.0 * minute, rgb, visible, sun) for minute in range(-15, 1))
    history = History(
        0.0, skies, np.ones(PAST_MIN), np.full(len(MINUTES), 0.8), np.tile(sun, (len(MINUTES), 1))
    )
    if error := Model(bundle, backend).predict(history, 2, np.random.default_rng(0)).error:
        raise BackendError(error)


def _check_on_cpu(bundle: Bundle) -> float:
    backend = OnnxRuntimeBackend(bundle.graphs)
    error = check_references(bundle, bundle.manifest.precision, backend)
    forecast_once(bundle, backend)
    return error


def _forecast_on_gpu(bundle: Bundle, state_dir: Path) -> None:
    choice = choose_backend(bundle, state_dir)
    with closing(choice.backend) as backend:
        if isinstance(backend, OnnxRuntimeBackend):
            raise BackendError(f"The accepted engines do not load: {choice.note}")
        forecast_once(bundle, backend)
