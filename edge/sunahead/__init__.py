"""Probabilistic solar power forecasts from a sky camera.

The names listed here are the public Python API. Every sub-package is internal.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "Forecast": "forecasting.message",
    "Forecaster": "forecasting.forecaster",
    "Frame": "observations",
    "Reading": "observations",
    "Site": "config.site",
    "SunaheadError": "errors",
    "load_site": "config.loading",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `sunahead --help` does not wait for pvlib and OpenCV.
    if name not in _HOMES:
        raise AttributeError(f"module 'sunahead' has no attribute {name!r}")
    return getattr(import_module(f"sunahead.{_HOMES[name]}"), name)
