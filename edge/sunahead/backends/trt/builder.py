"""One ONNX graph in, one engine out."""

from pathlib import Path
from typing import Any

from sunahead.atomic import write_atomically
from sunahead.backends.trt.gpu import Gpu, open_gpu

# Part of every engine's key. Strong typing takes each layer's precision from the ONNX file: what export
# kept in floating point stays so, and it is the only mode that TensorRT 11 has.
OPTIONS = {"strongly_typed": True, "sparse_weights": True, "tf32": False, "workspace_bytes": 1 << 30}


def build_engine(name: str, graph: bytes, timing_cache: Path) -> bytes:
    gpu = open_gpu()
    trt = gpu.trt
    with gpu.current(f"build the graph '{name}'"):
        builder = trt.Builder(gpu.logger)
        flags = 1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED)  # its number differs by version
        network = gpu.checked(builder.create_network(flags), "create_network")
        parser = trt.OnnxParser(network, gpu.logger)  # owns the weights, so it must outlive the build
        if not parser.parse(graph):
            errors = [str(parser.get_error(index)) for index in range(parser.num_errors)]
            raise RuntimeError(f"its ONNX parser says: {' '.join(errors)[:500]}")
        config = gpu.checked(builder.create_builder_config(), "create_builder_config")
        config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, OPTIONS["workspace_bytes"])
        config.set_flag(trt.BuilderFlag.SPARSE_WEIGHTS)  # permits 2:4 kernels where the weights fit
        config.clear_flag(trt.BuilderFlag.TF32)  # or layers kept in FP32 would multiply with 10 bits
        timings = _attach_timings(gpu, config, timing_cache.read_bytes() if timing_cache.exists() else b"")
        engine = gpu.checked(builder.build_serialized_network(network, config), "build_serialized_network")
        write_atomically(timing_cache, bytes(gpu.checked(timings.serialize(), "serialize")))
        return bytes(engine)


def _attach_timings(gpu: Gpu, config: Any, saved: bytes) -> Any:
    """A damaged cache, or one from another GPU, only costs time: start a new one."""
    timings = config.create_timing_cache(saved)
    if timings is None or not config.set_timing_cache(timings, ignore_mismatch=False):
        timings = gpu.checked(config.create_timing_cache(b""), "create_timing_cache")
        gpu.checked(config.set_timing_cache(timings, ignore_mismatch=False), "set_timing_cache")
    return timings
