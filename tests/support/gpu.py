"""Fixtures that put the stand-ins of fake_gpu/ in the place of TensorRT and pycuda."""

import importlib
import json
import os
import sys
from pathlib import Path

import pytest

from sunahead.backends.trt.gpu import open_gpu

FOLDER = Path(__file__).with_name("fake_gpu")
_MODULES = ("tensorrt", "pycuda", "pycuda.driver")


class FakeGpu:
    def __init__(self, monkeypatch, log):
        self._monkeypatch, self._log = monkeypatch, log
        self.set()
        self.cuda = importlib.import_module("pycuda.driver")
        self.trt = importlib.import_module("tensorrt")

    def set(self, **faults):
        """Replace the faults; fake_gpu/tensorrt.py lists them, and pycuda has no_device, gpu and raises."""
        self._monkeypatch.setenv("FAKE_GPU", json.dumps(faults | {"log": str(self._log)}))

    def become(self, version="10.3.0", **faults):
        """Be another device, or this one after an upgrade."""
        self.set(version=version, **faults)
        self.trt.__version__ = version
        open_gpu.cache_clear()

    def events(self, kind):
        lines = self._log.read_text().splitlines() if self._log.exists() else []
        return [line for line in lines if line.startswith(kind)]


@pytest.fixture
def fake_gpu(monkeypatch, tmp_path):
    """Child processes get the stand-ins too. A broken rule or leaked device memory fails the test."""
    real = {name: sys.modules.pop(name) for name in _MODULES if name in sys.modules}
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setenv("PYTHONPATH", str(FOLDER), prepend=os.pathsep)
    open_gpu.cache_clear()
    gpu = FakeGpu(monkeypatch, tmp_path / "gpu.log")
    yield gpu
    for name in _MODULES:
        del sys.modules[name]
    sys.modules.update(real)
    open_gpu.cache_clear()
    assert not gpu.cuda._violations
    assert not gpu.cuda._memory


@pytest.fixture
def in_process(monkeypatch):
    """Spare the second or so that each isolated check takes to start."""
    for module in ("check", "engines"):
        monkeypatch.setattr(
            f"sunahead.delivery.{module}.run_isolated", lambda function, *args, **_: function(*args)
        )
