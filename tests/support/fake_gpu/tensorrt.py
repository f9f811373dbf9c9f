"""A strict stand-in for TensorRT that runs the real graphs on ONNX Runtime.

It offers nothing but what the product may call, and tests/backends/test_bindings.py holds each public
name and signature here against the real bindings. Faults, from the JSON in FAKE_GPU:

    version            the version it claims
    fails              calls that return False or None, as the real ones do
    unparsable, wrong, nan, crashes     precisions whose engines are so
    only_in            the one output that is wrong or NaN; default: all
    log                a file that gets a line for each build and each engine loaded
"""

import enum
import json
import os
import signal
import weakref

import numpy as np
import onnxruntime
from pycuda import driver as _cuda

__version__ = _cuda._fault("version", "10.3.0")
_require = _cuda._require


class _Enum(enum.Enum):
    """Like pybind11's: it converts to a number, but is not one."""

    def __int__(self):
        return self.value


NetworkDefinitionCreationFlag = _Enum("NetworkDefinitionCreationFlag", {"STRONGLY_TYPED": 5})  # never fixed
BuilderFlag = _Enum("BuilderFlag", ["SPARSE_WEIGHTS", "TF32"])
MemoryPoolType = _Enum("MemoryPoolType", ["WORKSPACE"])
TensorIOMode = _Enum("TensorIOMode", ["INPUT", "OUTPUT"])
TensorLocation = _Enum("TensorLocation", ["DEVICE"])
DataType = _Enum("DataType", ["FLOAT", "HALF", "INT32", "INT64", "BOOL", "UINT8"])
_TYPES = dict(zip(DataType, ["float32", "float16", "int32", "int64", "bool", "uint8"], strict=True))


def nptype(trt_type):
    return np.dtype(_TYPES[trt_type]).type


class ILogger:
    Severity = _Enum("Severity", {"INTERNAL_ERROR": 0, "ERROR": 1, "WARNING": 2})

    def __init__(self):
        self._initialised = True

    def log(self, severity, msg):
        raise NotImplementedError


class _Logged:
    def __init__(self, logger):
        _require(getattr(logger, "_initialised", False), "a logger must call ILogger.__init__")
        self._logger = weakref.ref(logger)

    def _fails(self, call, reason=None):
        _cuda._in_context(call)
        _require(self._logger(), "the logger must be kept alive")
        if reason := reason or (call in _cuda._fault("fails", ()) and f"Error Code 1: injected in {call}"):
            self._logger().log(ILogger.Severity.WARNING, "a warning of no consequence")
            self._logger().log(ILogger.Severity.ERROR, reason)
        return bool(reason)


def _platform():
    return [__version__, _cuda._fault("gpu", "Stand-in")]


def _note(line):
    if path := _cuda._fault("log"):
        with open(path, "a") as file:  # noqa: PTH123
            print(line, file=file)


def _precision(graph):
    return "int8" if b"QuantizeLinear" in graph else "fp16" if b"float16" in graph else "fp32"


def _session(graph):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 4
    # Other kernels than those behind the reference outputs, as on a GPU.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(graph, options)


class INetworkDefinition:
    _graph = _parser = None


class OnnxParser(_Logged):
    def __init__(self, network, logger):
        super().__init__(logger)
        self._network, self._errors = network, []

    def parse(self, model, path=None):
        if _precision(model) in _cuda._fault("unparsable", ()):
            self._errors.append("In node 0 (importNode): UNSUPPORTED_NODE")
            return False
        self._network._graph, self._network._parser = bytes(model), weakref.ref(self)
        return True

    @property
    def num_errors(self):
        return len(self._errors)

    def get_error(self, index):
        return self._errors[index]


class ITimingCache:
    def serialize(self):
        return memoryview(json.dumps(self._content).encode())


class IBuilderConfig(_Logged):
    _timings = _workspace = None

    def set_memory_pool_limit(self, pool, pool_size):
        _require(isinstance(pool, MemoryPoolType) and type(pool_size) is int, "a pool and a size in bytes")
        self._workspace = pool_size

    def set_flag(self, flag):
        _require(isinstance(flag, BuilderFlag), "set_flag takes a BuilderFlag")

    def clear_flag(self, flag):
        _require(isinstance(flag, BuilderFlag), "clear_flag takes a BuilderFlag")

    def create_timing_cache(self, serialized_timing_cache):
        cache = ITimingCache()
        try:
            cache._content = json.loads(serialized_timing_cache or json.dumps([_platform(), 0]))
        except ValueError:
            return None
        return None if self._fails("create_timing_cache") else cache

    def set_timing_cache(self, cache, ignore_mismatch):
        if self._fails("set_timing_cache") or (cache._content[0] != _platform() and not ignore_mismatch):
            return False
        self._timings = weakref.ref(cache)
        return True


class Builder(_Logged):
    def __init__(self, logger):
        super().__init__(logger)
        if self._fails("Builder"):
            raise TypeError("pybind11::init(): factory function returned nullptr")

    def create_network(self, flags=0):
        _require(flags == 1 << int(NetworkDefinitionCreationFlag.STRONGLY_TYPED), "flags are 1 << int(flag)")
        return None if self._fails("create_network") else INetworkDefinition()

    def create_builder_config(self):
        return None if self._fails("create_builder_config") else IBuilderConfig(self._logger())

    def build_serialized_network(self, network, config):
        _require(network._graph and network._parser(), "the parser must succeed, and outlive the build")
        _require(config._timings and config._timings(), "the timing cache must outlive the build")
        _require(config._workspace, "the workspace must be limited, as a Jetson shares its memory")
        precision, timings = _precision(network._graph), config._timings()._content
        _note(f"built {precision} with {timings[1]} timings")
        if precision in _cuda._fault("crashes", ()):
            os.kill(os.getpid(), signal.SIGKILL)
        if self._fails("build_serialized_network"):
            return None
        timings[1] += 1
        flaw = next((flaw for flaw in ("wrong", "nan") if precision in _cuda._fault(flaw, ())), None)
        return memoryview(json.dumps([_platform(), flaw]).encode() + b"\n" + network._graph)


class Runtime(_Logged):
    def __init__(self, logger):
        super().__init__(logger)

    def deserialize_cuda_engine(self, serialized_engine):
        header, _, graph = bytes(serialized_engine).partition(b"\n")
        _note("loaded")
        foreign = not header.startswith(json.dumps([_platform()]).encode()[:-1])
        if self._fails("deserialize_cuda_engine", foreign and "The engine plan file is not compatible"):
            return None
        return ICudaEngine(self, graph, json.loads(header)[1])


class ICudaEngine(_Logged):
    def __init__(self, runtime, graph, flaw):
        super().__init__(runtime._logger())
        self._runtime, self._session, self._flaw = weakref.ref(runtime), _session(graph), flaw
        self._outputs = [port.name for port in self._session.get_outputs()]
        # Outputs first: nothing promises that the inputs are.
        self._ports = {port.name: port for port in self._session.get_outputs() + self._session.get_inputs()}

    @property
    def num_io_tensors(self):
        return len(self._ports)

    def get_tensor_name(self, index):
        return list(self._ports)[index]

    def get_tensor_mode(self, name):
        return TensorIOMode.OUTPUT if name in self._outputs else TensorIOMode.INPUT

    def get_tensor_location(self, name):
        return TensorLocation.DEVICE

    def get_tensor_shape(self, name):
        return [size if isinstance(size, int) else -1 for size in self._ports[name].shape]

    def get_tensor_dtype(self, name):
        kind = self._ports[name].type.removeprefix("tensor(").removesuffix(")")
        return next(key for key, value in _TYPES.items() if value == {"float": "float32"}.get(kind, kind))

    def create_execution_context(self):
        return None if self._fails("create_execution_context") else IExecutionContext(self)

    def _view(self, name, address):
        shape, dtype = self.get_tensor_shape(name), np.dtype(nptype(self.get_tensor_dtype(name)))
        return _cuda._device_bytes(address, int(np.prod(shape)) * dtype.itemsize).view(dtype).reshape(shape)


class IExecutionContext(_Logged):
    def __init__(self, engine):
        super().__init__(engine._logger())
        self._engine, self._addresses = weakref.ref(engine), {}

    def set_tensor_address(self, name, memory):
        _require(type(memory) is int and memory % 256 == 0, "an address is an int, aligned to 256 bytes")
        if self._fails("set_tensor_address", name not in self._engine()._ports and "invalid tensor name"):
            return False
        self._addresses[name] = memory
        return True

    def execute_async_v3(self, stream_handle):
        engine, context, addresses = self._engine(), weakref.ref(self), dict(self._addresses)
        _require(engine and engine._runtime(), "the runtime and the engine must outlive the context")
        if self._fails("execute_async_v3", addresses.keys() != engine._ports.keys() and "address not set"):
            return False
        views = {name: engine._view(name, address) for name, address in addresses.items()}
        for name in engine._outputs:
            _require(list(addresses.values()).count(addresses[name]) == 1, "an output needs its own memory")

        def work():
            _require(context(), "the context must outlive its work")
            inputs = {name: view for name, view in views.items() if name not in engine._outputs}
            for name, result in zip(engine._outputs, engine._session.run(None, inputs), strict=True):
                factor = {"wrong": 1.2, "nan": np.nan}.get(engine._flaw) if result.dtype.kind == "f" else None
                factor = factor if _cuda._fault("only_in", name) == name else None
                views[name][...] = result * factor if factor else result

        _cuda._enqueue(_cuda._streams.get(stream_handle), work, addresses.values())
        return True
