"""The abort itself needs an ARM processor, so .ci/slow/aarch64.sh shows it. The cure runs on any Linux."""

import os
import subprocess
import sys

import pytest

from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from support.bundles import tiny_bundle

PROGRAM = r"""
import os, platform, re, sys
from pathlib import Path
import numpy as np
from sunahead.backends import offline_cores
from sunahead.backends.choice import OnnxRuntimeBackend

assert "onnxruntime" not in sys.modules
vars(os).pop("memfd_create", None)  # as in conda's Python
platform.machine, offline_cores._cores_are_offline = lambda: "aarch64", lambda: True
backend = OnnxRuntimeBackend({"expert": sys.stdin.buffer.read()})
print(round(float(backend.run("expert", {"latest": np.full((1, 1), 0.5, "f")})["quantiles"].mean()), 3))

maps, loaded = Path("/proc/self/maps").read_text(), b""
assert "pybind11_state" not in maps
with open("/proc/self/mem", "rb") as memory:
    for start, end in re.findall(r"^(\w+)-(\w+) r.*memfd:onnxruntime", maps, re.MULTILINE):
        memory.seek(int(start, 16))
        loaded += memory.read(int(end, 16) - int(start, 16))
print(b"cpu/present\0" in loaded, b"cpu/online\0" in loaded)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_with_cores_offline_the_library_that_runs_reads_the_online_ones():
    graph = tiny_bundle().graphs["expert"]
    run = subprocess.run([sys.executable, "-c", PROGRAM], input=graph, capture_output=True)
    assert (run.stderr.decode(), run.stdout.split()) == ("", [b"0.5", b"False", b"True"])


@pytest.mark.parametrize(("granted", "threads"), [(3, 3), (8, 0)])
def test_a_process_that_is_confined_to_some_cores_starts_threads_for_those(monkeypatch, granted, threads):
    graphs = tiny_bundle().graphs
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(granted)), raising=False)
    session = OnnxRuntimeBackend(graphs)._sessions["expert"]
    assert session.get_session_options().intra_op_num_threads == threads
