"""Importing ONNX Runtime on an ARM board whose power mode has switched cores off.

Its aarch64 build then indexes past the end of a table of cores, and aborts the process on import
(github.com/microsoft/onnxruntime/issues/24221). An AGX Orin starts in such a mode. The cure is to let it
read the list of online cores in place of the present ones. A bind mount would need root, so this loads a
copy of the library, in memory, in which the one path is replaced by the other.
"""

import ctypes
import os
import platform
import sys
import tempfile
from importlib import import_module
from importlib.machinery import ExtensionFileLoader, ModuleSpec
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from threading import Lock
from types import ModuleType
from typing import BinaryIO

from sunahead.backends.interface import BackendError

PRESENT, ONLINE = Path("/sys/devices/system/cpu/present"), Path("/sys/devices/system/cpu/online")
_NATIVE = "onnxruntime.capi.onnxruntime_pybind11_state"
_importing = Lock()


def import_onnxruntime() -> ModuleType:
    with _importing:
        if _NATIVE not in sys.modules and platform.machine() == "aarch64" and _cores_are_offline():
            try:
                _load_mended()
            except (OSError, ImportError) as error:
                raise BackendError(
                    f"ONNX Runtime cannot start while CPU cores are offline ({error}). "
                    "Choose a power mode that uses them all, with `sudo nvpmodel -m NUMBER`."
                ) from None
        return import_module("onnxruntime")


def _cores_are_offline() -> bool:
    return PRESENT.exists() and ONLINE.exists() and PRESENT.read_text() != ONLINE.read_text()


def _load_mended() -> None:
    package = find_spec("onnxruntime")  # of a top-level package, this imports nothing
    libraries = Path(package.origin).with_name("capi") if package and package.origin else None
    native = libraries and next(libraries.glob("onnxruntime_pybind11_state*.so"), None)
    if not (libraries and native):
        raise ImportError("its library was not found")
    present = bytes(PRESENT) + b"\0"
    online = bytes(ONLINE).ljust(len(present), b"\0")
    # In memory, because the folder for temporary files may forbid running code.
    with _file_in_memory() as copy, tempfile.TemporaryDirectory() as folder:
        copy.write(native.read_bytes().replace(present, online))
        copy.flush()
        for library in libraries.glob("*.so"):  # it looks for its companions beside itself
            target = f"/proc/self/fd/{copy.fileno()}" if library == native else library
            Path(folder, library.name).symlink_to(target)
        loader = ExtensionFileLoader(_NATIVE, str(Path(folder, native.name)))
        module = module_from_spec(ModuleSpec(_NATIVE, loader, origin=loader.path))
        loader.exec_module(module)
        sys.modules[_NATIVE] = module


def _file_in_memory() -> BinaryIO:
    # Not os.memfd_create, which Pythons built for an old glibc lack, such as conda's.
    descriptor = ctypes.CDLL(None, use_errno=True).memfd_create(b"onnxruntime", 0)
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return os.fdopen(descriptor, "wb")
