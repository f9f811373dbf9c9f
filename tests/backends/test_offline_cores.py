"""The abort itself needs an ARM processor, so .ci/slow/aarch64.sh shows it. The cure runs on any Linux."""

import subprocess
import sys

import pytest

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
