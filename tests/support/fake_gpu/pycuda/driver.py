"""A strict stand-in for pycuda.driver.

Work on a stream happens only when the stream is synchronised, the latest that CUDA allows, and memory is
NaN until written. What CUDA leaves undefined raises Violation here. Names that start with an underscore
are for the tests. The variable FAKE_GPU holds faults as JSON, so that child processes see them too.
"""

import json
import os
import threading
import weakref
from collections import Counter

import numpy as np

_memory = {}  # bytes on the device, by address
_pinned = weakref.WeakValueDictionary()
_stack = threading.local()
_streams = weakref.WeakValueDictionary()
_counts = Counter()
_violations = []


class Error(Exception):
    pass


class _Violation(BaseException):
    """Not an Exception, so that the product cannot handle it."""


def _require(condition, rule):
    if not condition:
        _violations.append(rule)
        raise _Violation(rule)


def _fault(name, default=None):
    return json.loads(os.environ.get("FAKE_GPU", "{}")).get(name, default)


def _in_context(call):
    _require(getattr(_stack, "depth", 0), f"{call} needs a current context")
    if call in _fault("raises", ()):
        raise Error(f"{call} failed: an illegal memory access was encountered")


def _device_bytes(pointer, size):
    _require(len(_memory.get(int(pointer), ())) >= size, "device memory must be allocated and large enough")
    return _memory[int(pointer)][:size]


def _host_bytes(array):
    owner = array if array.base is None else array.base
    _require(_pinned.get(id(owner)) is owner, "an asynchronous copy needs page-locked memory")
    _require(array.flags.c_contiguous, "a copy needs contiguous memory")
    return array.reshape(-1).view(np.uint8)


def _enqueue(stream, work, pointers):
    _require(isinstance(stream, Stream), "the default stream must not be used")
    stream._queue.append((work, {int(pointer) for pointer in pointers}))


def init(flags=0):
    if _fault("no_device"):
        raise Error("cuInit failed: no CUDA-capable device is detected")
    _counts["init"] += 1


class Context:
    def push(self):
        _stack.depth = getattr(_stack, "depth", 0) + 1

    @staticmethod
    def pop():
        _require(getattr(_stack, "depth", 0), "pop needs a push")
        _stack.depth -= 1


class Device:
    def __init__(self, number):
        _require(_counts["init"], "init comes first")

    def name(self):
        return _fault("gpu", "Stand-in")

    def compute_capability(self):
        return 8, 7

    def retain_primary_context(self):
        return Context()  # not yet current


class Stream:
    def __init__(self, flags=0):
        _in_context("Stream")
        self.handle, self._queue, self._thread = id(self), [], threading.get_ident()
        _streams[self.handle] = self

    def synchronize(self):
        queue, self._queue = self._queue, []
        _in_context("synchronize")
        _require(self._thread == threading.get_ident(), "pycuda objects stay on their thread")
        _counts["synchronize"] += 1
        for work, _ in queue:
            work()


class DeviceAllocation:
    def __init__(self, size):
        _counts["allocated"] += 1
        self._address = _counts["allocated"] << 32
        _memory[self._address] = np.full(size, 255, np.uint8)

    def __int__(self):
        return self._address

    def free(self):
        _in_context("free")
        _require(_memory.pop(self._address, None) is not None, "memory is freed once")
        queued = [pointers for stream in _streams.values() for _, pointers in stream._queue]
        _require(not any(self._address in each for each in queued), "memory must outlive the work on it")


def mem_alloc(size):
    _in_context("mem_alloc")
    if type(size) is not int or size <= 0:
        raise Error("cuMemAlloc failed: invalid argument")
    return DeviceAllocation(size)


def pagelocked_empty(shape, dtype, order="C", mem_flags=0):
    _in_context("pagelocked_empty")
    array = np.empty(shape, dtype)
    array.reshape(-1).view(np.uint8).fill(255)
    _pinned[id(array)] = array
    return array


def memcpy_htod_async(dest, src, stream=None):
    _in_context("memcpy_htod_async")
    source = _host_bytes(src)
    promised, target = source.copy(), _device_bytes(dest, source.size)

    def copy():
        _require(np.array_equal(source, promised), "host memory must stay untouched until synchronised")
        target[:] = source

    _counts["uploaded_bytes"] += source.size
    _enqueue(stream, copy, [dest])


def memcpy_dtoh_async(dest, src, stream=None):
    _in_context("memcpy_dtoh_async")
    target = _host_bytes(dest)
    source = _device_bytes(src, target.size)
    target.fill(255)
    _counts["downloaded_bytes"] += target.size
    _enqueue(stream, lambda: np.copyto(target, source), [src])
