"""Holds the stand-in against NVIDIA's own Python bindings.

The product can call only what the stand-in has, so this checks every name and signature that it uses.
The bindings are a wheel of 1 MB. The gigabytes of libraries they link to are replaced by empty ones.
To check other versions too, list folders made by `pip install --target` in TENSORRT_BINDINGS.
"""

import enum
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest

LIBRARIES = [
    f"lib{name}.so.{major}" for name in ("nvinfer", "nvonnxparser", "nvinfer_plugin") for major in (10, 11)
]
SYMBOLS = [
    *(f"createInfer{name}_INTERNAL" for name in ("Builder", "Refitter", "Runtime")),
    *("createNvOnnxParser_INTERNAL", "createNvOnnxParserRefitter_INTERNAL", "getNvOnnxParserVersion"),
    *("getBuilderPluginRegistry", "getPluginRegistry", "initLibNvInferPlugins"),
]
# The product's logger and its conversion of types need no GPU, so they run on the real thing.
DESCRIBE = """
import collections, functools, json, sys
import numpy, tensorrt_bindings as trt
from sunahead.backends.trt.gpu import _make_logger

logger = _make_logger(trt, errors := collections.deque())
for severity in trt.ILogger.Severity.__members__.values():
    logger.log(severity, severity.name)
assert sorted(errors) == ["ERROR", "INTERNAL_ERROR"] and isinstance(logger, trt.ILogger)
assert numpy.dtype(trt.nptype(trt.DataType.BOOL)) == bool and tuple(trt.Dims([2, 3])) == (2, 3)
found = {name: functools.reduce(getattr, name.split("."), trt) for name in sys.argv[1:]}
print(json.dumps({name: [isinstance(item, property), item.__doc__] for name, item in found.items()}))
"""
MADE_BY_THE_PRODUCT = ("Builder", "OnnxParser", "Runtime", "ILogger")


def public_names(owner, prefix=""):
    for name, item in (owner.__members__ if isinstance(owner, enum.EnumMeta) else vars(owner)).items():
        is_constructor = name == "__init__" and owner.__name__ in MADE_BY_THE_PRODUCT
        if is_constructor or not (name.startswith("_") or inspect.ismodule(item)):
            yield prefix + name, item
            if inspect.isclass(item):
                yield from public_names(item, f"{prefix}{name}.")


def overloads(name, docstring):
    """Return the parameters of each signature that pybind11 lists, as {name: has a default}."""
    signatures = re.findall(rf"^(?:\d\. )?{name}\((self.*)\) ->", docstring, re.MULTILINE)
    parts = (re.split(r", (?=\w+: )", signature) for signature in signatures)
    return [{part.partition(":")[0]: " = " in part for part in each} for each in parts]


@pytest.fixture(scope="module")
def empty_libraries(tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    folder = tmp_path_factory.mktemp("libraries")
    (folder / "empty.c").write_text("".join(f"long {name}(void) {{ return 0; }}\n" for name in SYMBOLS))
    subprocess.run(["cc", "-shared", "-fPIC", "empty.c", "-o", "empty.so"], cwd=folder, check=True)
    for name in LIBRARIES:
        (folder / name).symlink_to("empty.so")
    return folder


@pytest.mark.parametrize("folder", os.environ.get("TENSORRT_BINDINGS", "").split(os.pathsep))
def test_every_name_and_signature_exists_in_the_real_bindings(fake_gpu, empty_libraries, folder):
    if not (folder or find_spec("tensorrt_bindings")):
        pytest.skip("needs tensorrt-cu12-bindings, which the dev extra has on x86-64 Linux")
    ours = dict(public_names(fake_gpu.trt))
    paths = {"LD_LIBRARY_PATH": str(empty_libraries), "PYTHONPATH": folder}
    run = subprocess.run([sys.executable, "-c", DESCRIBE, *ours], env=os.environ | paths, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    methods = 0
    for name, (is_property, docstring) in json.loads(run.stdout).items():
        assert is_property == isinstance(ours[name], property), name
        if inspect.isfunction(ours[name]) and "." in name:
            wanted = {
                key: p.default is not p.empty for key, p in inspect.signature(ours[name]).parameters.items()
            }
            assert any(
                list(real.items())[: len(wanted)] == list(wanted.items())
                and all(list(real.values())[len(wanted) :])
                for real in overloads(name.rpartition(".")[2], docstring)
            ), f"{name}{list(wanted)} is not among:\n{docstring}"
            methods += 1
    assert methods > 20
