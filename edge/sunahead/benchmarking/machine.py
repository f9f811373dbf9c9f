"""What a measurement was made on, and how much memory it took."""

import os
import platform
import re
import resource
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cv2
import numpy as np


def describe_machine() -> dict[str, Any]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return {
        "board": _find("/proc/device-tree/model", r"([^\0]+)"),  # a Jetson's or a Raspberry Pi's name
        "cpu": _find("/proc/cpuinfo", r"model name\s*: (.+)") or platform.machine(),
        "cores": cores,
        "memory_mb": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e6),
        "load_before": round(os.getloadavg()[0], 2),
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {
            "sunahead": version("sunahead"),
            "python": platform.python_version(),
            "numpy": np.__version__,
            "opencv": cv2.__version__,
            "onnxruntime": version("onnxruntime"),
        },
    }


def peak_memory_mb() -> float:
    """Return the most memory this process has held, in millions of bytes."""
    # getrusage would also count what the parent held when it started this process.
    if kibibytes := _find("/proc/self/status", r"VmHWM:\s*(\d+)"):
        return round(int(kibibytes) * 1024 / 1e6, 1)
    unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6, 1)


def _find(path: str, pattern: str) -> str | None:
    try:
        found = re.search(pattern, Path(path).read_text(errors="replace"))
    except OSError:
        return None
    return found[1] if found else None
