"""The measurements that `sunahead bench` makes.

A baseline joins through the entry-point group BASELINES, so that this package need not import torch. Each
entry is a function from a Bundle to a Sampler that does the same job the slow way, or to None if it has
nothing to compare with that bundle.
"""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from sunahead.backends.interface import BackendError
from sunahead.backends.isolation import run_isolated
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.backends.reference import check_references
from sunahead.backends.trt.backend import TensorRtBackend
from sunahead.backends.trt.builder import build_engine
from sunahead.backends.trt.cache import EngineCache
from sunahead.backends.trt.gpu import open_gpu, tensorrt_expected
from sunahead.benchmarking import processes
from sunahead.benchmarking.forecasts import FRAME_PX, START, simulated_site, time_forecasts
from sunahead.benchmarking.machine import describe_machine, peak_memory_mb
from sunahead.benchmarking.stopwatch import Timing, time_calls
from sunahead.bundles.bundle import Bundle, read_bundle
from sunahead.bundles.manifest import Precision
from sunahead.delivery.engines import BUILD_TIMEOUT_S
from sunahead.imaging.rectify import Rectifier
from sunahead.observations import Frame
from sunahead.service.memory import keep_large_arrays_off_the_heap

BASELINES = "sunahead.baselines"
SLOW_RUNS = 5  # of the baselines, and of ten times the futures
BRACKET_PX, BRACKET_EXPOSURES = 2048, (1 / 64, 1 / 16, 1 / 4, 1.0)

Result = dict[str, Any]


def run_bench(model: Path, futures: int, runs: int, full: bool, announce: Callable[[str], None]) -> Result:
    """Return every measurement, ready for JSON. `full` adds those that start whole commands."""
    keep_large_arrays_off_the_heap()  # as the service does, and it costs time
    bundle, machine = read_bundle(model), describe_machine()
    with closing(OnnxRuntimeBackend(bundle.graphs)) as backend:
        announce("Timing forecasts on ONNX Runtime")
        forecast = time_forecasts(bundle, backend, futures, runs)
        result: Result = {
            "schema": 1,
            "machine": machine,
            "model": bundle.manifest.label,
            "precision": bundle.manifest.precision,
            "frame_px": FRAME_PX,
            "forecast": forecast,
            "peak_memory_mb": peak_memory_mb(),  # before the large bracket, TensorRT and torch
            "bracket": time_bracket(min(runs, 20)),
        }
        more = time_forecasts(bundle, backend, min(10 * futures, 1024), min(runs, SLOW_RUNS))
        result["more_futures"] = more | {"times_slower": _ratio(more, forecast)}
        result["tensorrt"] = list(_on_tensorrt(bundle, futures, runs, announce))
        result["baselines"] = []
        for point in entry_points(group=BASELINES):
            try:
                sampler = point.load()(bundle)
            except ModuleNotFoundError as error:
                result["baselines"].append(
                    {"name": point.name, "error": f"needs {error.name} (the train extra)"}
                )
                continue
            if sampler is not None:
                announce(f"Timing the baseline {point.name}")
                slow = time_forecasts(bundle, backend, futures, min(runs, SLOW_RUNS), sampler)
                result["baselines"].append(
                    {"name": point.name, "times_slower": _ratio(slow, forecast)} | slow
                )
    if full:
        announce("Timing whole commands")
        result["help"] = processes.time_help()
        result["service"] = processes.measure_service()
        result["replays"] = processes.measure_replays(model)
    return result


def time_bracket(runs: int) -> Timing:
    """Time four decoded exposures on their way to the sky grid."""
    radiance = simulated_site().radiance(START)
    exposed = [np.clip(radiance * exposure / np.median(radiance) / 2, 0, 1) for exposure in BRACKET_EXPOSURES]
    pictures = [(255 * light ** (1 / 2.2)).astype(np.uint8) for light in exposed]
    frame = Frame(
        START, tuple(cv2.resize(each, (BRACKET_PX, BRACKET_PX)) for each in pictures), BRACKET_EXPOSURES
    )
    rectify = Rectifier(simulated_site().site)
    return time_calls(lambda: rectify(frame), runs)


def _on_tensorrt(
    bundle: Bundle, futures: int, runs: int, announce: Callable[[str], None]
) -> Iterator[Result]:
    """Time each precision that the bundle offers and that reproduces its reference outputs on this GPU."""
    for precision in bundle.precisions if tensorrt_expected() else ():
        name = f"tensorrt-{precision}"
        announce(f"Building and timing {name}; a build takes minutes")
        try:
            with closing(TensorRtBackend(_engines(bundle, precision), precision)) as backend:
                about = {
                    "gpu": open_gpu().identity,
                    "reference_error": check_references(bundle, precision, backend),
                }
                yield {"name": name} | about | time_forecasts(bundle, backend, futures, runs)
        except BackendError as error:
            yield {"name": name, "error": str(error)}


def _engines(bundle: Bundle, precision: Precision) -> dict[str, bytes]:
    """Use the device's engines where it has them. New ones are not kept, so the service is left as it is."""
    cache, graphs = EngineCache(simulated_site().site.device.state_dir), bundle.graphs_at(precision)
    with tempfile.TemporaryDirectory() as folder:
        timings = Path(folder, "timings")
        return {
            name: cache.engine(key)
            or run_isolated(build_engine, name, graphs[name], timings, timeout_s=BUILD_TIMEOUT_S)
            for name, key in cache.keys(bundle, precision).items()
        }


def _ratio(slow: Result, fast: Result) -> float:
    return round(slow["total"]["median_ms"] / fast["total"]["median_ms"], 2)
