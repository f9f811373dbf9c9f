"""Graphs on the GPU: one stream, buffers allocated once, and outputs that stay on the device."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sunahead.backends.interface import BackendError, Tensor
from sunahead.backends.trt.gpu import open_gpu


@dataclass(eq=False)
class _Port:
    shape: tuple[int, ...]
    dtype: np.dtype
    # An input has one buffer. An output has two, used in turn, so that a run can read the last one's.
    buffers: list[Any]
    pinned: Any = None  # an input's way to the device


@dataclass(eq=False)
class _Graph:
    engine: Any
    context: Any
    inputs: dict[str, _Port] = field(default_factory=dict)
    outputs: dict[str, _Port] = field(default_factory=dict)
    runs: int = 0


@dataclass(frozen=True, eq=False)
class DeviceTensor:
    shape: tuple[int, ...]
    dtype: np.dtype
    buffer: Any
    source: _Graph
    run: int

    def address(self) -> int:
        if self.source.context is None or self.source.runs > self.run + 1:
            raise BackendError("An output was used after its graph had run twice more, or had been closed.")
        return int(self.buffer)


class TensorRtBackend:
    """Use it from one thread only. `engines` are native code, so they must come from a trusted source."""

    def __init__(self, engines: Mapping[str, bytes], precision: str) -> None:
        self.name = f"tensorrt-{precision}"
        self._gpu = gpu = open_gpu()
        self._graphs: dict[str, _Graph] = {}
        self._allocations: list[Any] = []
        self._uploading: set[_Port] = set()  # whose pinned memory the stream may still be reading
        self._stream: Any = None
        try:
            with gpu.current("load the engines"):
                self._stream = gpu.cuda.Stream()
                self._runtime = gpu.trt.Runtime(gpu.logger)
                for name, engine in engines.items():
                    self._graphs[name] = self._load(engine)
                outputs = [port for graph in self._graphs.values() for port in graph.outputs.values()]
                self._fetched = gpu.cuda.pagelocked_empty(max(map(_size_bytes, outputs)), np.uint8)
        except BackendError:
            self.close()
            raise

    def run(self, graph: str, inputs: Mapping[str, Tensor]) -> dict[str, Tensor]:
        if graph not in self._graphs:
            raise BackendError(f"TensorRT has no graph '{graph}'.")
        gpu, loaded = self._gpu, self._graphs[graph]
        loaded.runs += 1
        outputs = {
            name: DeviceTensor(port.shape, port.dtype, port.buffers[loaded.runs % 2], loaded, loaded.runs)
            for name, port in loaded.outputs.items()
        }
        with gpu.current(f"run the graph '{graph}'"):
            addresses = {
                name: self._place(name, port, inputs.get(name)) for name, port in loaded.inputs.items()
            }
            addresses |= {name: tensor.address() for name, tensor in outputs.items()}
            for name, address in addresses.items():
                gpu.checked(loaded.context.set_tensor_address(name, address), "set_tensor_address")
            gpu.checked(loaded.context.execute_async_v3(self._stream.handle), "execute_async_v3")
        return outputs

    def fetch(self, tensor: Tensor) -> np.ndarray:
        if not isinstance(tensor, DeviceTensor):
            return np.asarray(tensor)
        address = tensor.address()
        pinned = self._fetched[: _size_bytes(tensor)]
        with self._gpu.current("fetch an output"):
            self._gpu.cuda.memcpy_dtoh_async(pinned, address, self._stream)
            self._synchronize()
        return pinned.view(tensor.dtype)[: math.prod(tensor.shape)].reshape(tensor.shape).copy()

    def close(self) -> None:
        if self._stream is None:
            return
        # After a GPU fault every CUDA call fails, and there is nothing more to do about that here.
        with suppress(BackendError), self._gpu.current("close"):
            with suppress(self._gpu.cuda.Error):
                self._synchronize()
            for graph in self._graphs.values():  # TensorRT wants them released in this order
                graph.context = None
                graph.engine = None
                graph.inputs.clear()
            self._uploading.clear()
            self._runtime = self._fetched = self._stream = None
            for allocation in self._allocations:
                allocation.free()
        self._graphs, self._allocations, self._stream = {}, [], None

    def _load(self, serialized: bytes) -> _Graph:
        gpu = self._gpu
        engine = gpu.checked(self._runtime.deserialize_cuda_engine(serialized), "deserialize_cuda_engine")
        graph = _Graph(engine, gpu.checked(engine.create_execution_context(), "create_execution_context"))
        for index in range(engine.num_io_tensors):
            name = engine.get_tensor_name(index)
            shape = tuple(engine.get_tensor_shape(name))
            if min(shape, default=0) < 0 or engine.get_tensor_location(name) != gpu.trt.TensorLocation.DEVICE:
                raise BackendError(f"'{name}' makes the graph's shapes dynamic. Export it with static ones.")
            port = _Port(shape, np.dtype(gpu.trt.nptype(engine.get_tensor_dtype(name))), [])
            if engine.get_tensor_mode(name) == gpu.trt.TensorIOMode.INPUT:
                port.buffers = [self._allocate(port)]
                port.pinned = gpu.cuda.pagelocked_empty(_size_bytes(port) // port.dtype.itemsize, port.dtype)
                graph.inputs[name] = port
            else:
                port.buffers = [self._allocate(port), self._allocate(port)]
                graph.outputs[name] = port
        return graph

    def _allocate(self, port: _Port) -> Any:
        self._allocations.append(self._gpu.cuda.mem_alloc(_size_bytes(port)))  # aligned to 256 bytes
        return self._allocations[-1]

    def _place(self, name: str, port: _Port, tensor: Tensor) -> int:
        """Return the device address of an input, uploading it unless it is there already."""
        if tensor is None or (tensor.shape, tensor.dtype) != (port.shape, port.dtype):
            given = "nothing" if tensor is None else f"{tensor.dtype} {list(tensor.shape)}"
            raise BackendError(f"The input '{name}' must be {port.dtype} {list(port.shape)}, not {given}.")
        if isinstance(tensor, DeviceTensor):
            return tensor.address()
        if port in self._uploading:
            self._synchronize()
        port.pinned[: tensor.size] = tensor.ravel()
        self._uploading.add(port)
        self._gpu.cuda.memcpy_htod_async(port.buffers[0], port.pinned, self._stream)
        return int(port.buffers[0])

    def _synchronize(self) -> None:
        self._stream.synchronize()
        self._uploading.clear()


def _size_bytes(tensor: _Port | DeviceTensor) -> int:
    return max(math.prod(tensor.shape), 1) * tensor.dtype.itemsize  # CUDA refuses to allocate nothing
