"""The process's one hold on TensorRT and the GPU."""

import platform
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

from sunahead.backends.interface import BackendError

OLDEST_TENSORRT = (10, 3)
Result = TypeVar("Result")


def on_jetson() -> bool:
    return bool(_jetson_linux())


def tensorrt_expected() -> bool:
    """Whether running on the CPU would be a fault here, rather than the plan."""
    return on_jetson() or find_spec("tensorrt") is not None


class Gpu:
    def __init__(self) -> None:
        self.trt, self.cuda = _import_libraries()
        try:
            self.cuda.init()
            device = self.cuda.Device(0)
            self._context = device.retain_primary_context()  # the one that TensorRT uses too
        except self.cuda.Error as error:
            raise BackendError(
                f"CUDA finds no usable GPU ({error}). Check that this user is in the groups video and render."
            ) from None
        # An engine runs only where all of this is the same.
        self.identity = {
            "tensorrt": self.trt.__version__,
            "gpu": device.name(),
            "compute_capability": "{}.{}".format(*device.compute_capability()),
            "module": _first_line("/proc/device-tree/model"),
            "jetson_linux": _jetson_linux(),
            "machine": platform.machine(),
        }
        self._errors: deque[str] = deque(maxlen=3)
        self.logger = _make_logger(self.trt, self._errors)

    @contextmanager
    def current(self, action: str) -> Iterator[None]:
        """Make the CUDA context current for a block, and turn the libraries' exceptions into BackendError."""
        self._errors.clear()
        try:
            self._context.push()
            try:
                yield
            finally:
                self._context.pop()
        except (self.cuda.Error, RuntimeError, TypeError) as error:  # TypeError: a constructor gave null
            raise BackendError(f"TensorRT cannot {action}: {error}") from error

    def checked(self, result: Result | None, call: str) -> Result:
        """TensorRT reports failure by returning False or None, and tells only the logger why."""
        if result is None or result is False:
            raise RuntimeError(" ".join([f"{call} failed.", *self._errors]))
        return result


@cache
def open_gpu() -> Gpu:
    """TensorRT keeps the first logger it is given for the life of the process, so there is one Gpu."""
    return Gpu()


def _import_libraries() -> tuple[Any, Any]:
    try:
        import tensorrt
    except (ImportError, OSError) as error:
        raise BackendError(
            f"TensorRT is not available ({error}). On a Jetson it comes with JetPack; "
            "make the virtual environment with --system-site-packages."
        ) from None
    if tuple(int(part) for part in tensorrt.__version__.split(".")[:2]) < OLDEST_TENSORRT:
        raise BackendError(f"TensorRT {tensorrt.__version__} is too old. Install JetPack 6.2 or later.")
    try:
        from pycuda import driver
    except (ImportError, OSError) as error:
        raise BackendError(
            f"pycuda is not available ({error}). Install the extra sunahead[jetson]."
        ) from None
    return tensorrt, driver


def _make_logger(trt: Any, errors: deque[str]) -> Any:
    class Logger(trt.ILogger):
        def __init__(self) -> None:
            trt.ILogger.__init__(self)  # pybind11 classes do not support super() here

        def log(self, severity: Any, message: str) -> None:
            if int(severity) <= int(trt.ILogger.Severity.ERROR):
                errors.append(message.strip()[:300])

    return Logger()


def _jetson_linux() -> str:
    return _first_line("/etc/nv_tegra_release")


def _first_line(path: str) -> str:
    try:
        return Path(path).read_text(errors="replace").partition("\n")[0].strip("\0 #")
    except OSError:
        return ""
