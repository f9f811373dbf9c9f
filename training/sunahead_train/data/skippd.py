"""SKIPP'D's benchmark release: one HDF5 file, and a file of times for each of its two groups.

Nie, Li, Scott, Sun, Venugopal and Brandt (2023), Solar Energy 255, 171-179.
"""

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.power import PowerSeries
from sunahead.files.zones import EPOCH, localise_s
from sunahead.observations import Frame, to_datetime
from sunahead_train.data.recording import Recording

MAX_TIMES_BYTES = 128 * 2**20  # the published ones are under 10 MB


@contextmanager
def skippd_recording(path: Path, group: str, site: Site) -> Iterator[Recording]:
    """Open the group `trainval` or `test`. Its times lie beside the file, in times_GROUP.npy."""
    if site.plant is None:
        raise SunaheadError("SKIPP'D holds plant power in kW. Give a site file with a plant section.")
    try:
        file = h5py.File(path, "r")
    except OSError:
        raise SunaheadError(
            f"{path} is missing, cut short or no HDF5 file. Give 2017_2019_images_pv_processed.hdf5."
        ) from None
    with file:
        images, power = file.get(f"{group}/images_log"), file.get(f"{group}/pv_log")
        if not (isinstance(images, h5py.Dataset) and isinstance(power, h5py.Dataset)):
            raise SunaheadError(
                f"{path} has no {group}/images_log and pv_log. Give SKIPP'D's benchmark file."
            )
        if images.ndim != 4 or images.shape[-1] != 3 or images.dtype != np.uint8 or not len(images):
            raise SunaheadError(f"{path}: {group}/images_log must be N x height x width x 3 bytes.")
        times_path = path.with_name(f"times_{group}.npy")
        times_s = localise_s(read_wall_times_s(times_path), site.site.zone)
        if not len(times_s) == len(images) == power.size:
            raise SunaheadError(
                f"{times_path} has {len(times_s)} times for {len(images)} frames and {power.size} readings. "
                "Take both files from the same release."
            )
        values = np.ravel(power).astype(float)
        usable = np.flatnonzero(np.isfinite(times_s) & np.isfinite(values))
        times_s, first = np.unique(times_s[usable], return_index=True)
        rows, step = usable[first], -1 if _is_bgr(images) else 1

        def read(number: int) -> Frame:
            picture = np.ascontiguousarray(images[rows[number]][..., ::step])
            return Frame(to_datetime(times_s[number]), (picture,))

        readings = PowerSeries(times_s, np.maximum(values[rows], 0), np.zeros(rows.size, bool))
        yield Recording(readings, times_s, read, power_middle_after_s=30)  # the following minute's mean


def _is_bgr(images: h5py.Dataset) -> bool:
    """The file does not say which end is blue, but skies do."""
    sample = np.array([images[row] for row in range(0, len(images), len(images) // 200 + 1)])
    return bool(sample[..., 0].mean() > sample[..., 2].mean())


def read_wall_times_s(path: Path) -> np.ndarray:
    """Read a .npy file of zoneless local times, as seconds since 1970 on the wall clock."""
    if not path.is_file():
        raise SunaheadError(f"{path} is missing. Put the release's times files beside its HDF5 file.")
    if path.stat().st_size > MAX_TIMES_BYTES:
        raise SunaheadError(
            f"{path} is over {MAX_TIMES_BYTES >> 20} MB, so it is not SKIPP'D's file of times."
        )
    stream = io.BytesIO(path.read_bytes())
    try:
        npy = np.lib.format
        header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        dtype = header(stream)[2]
        if dtype.kind == "M":
            return (np.frombuffer(stream.read(), dtype) - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        return np.array([(time - EPOCH).total_seconds() for time in _TimesOnly(stream).load().state[-1]])
    except Exception as error:  # a damaged pickle can raise anything
        raise SunaheadError(
            f"{path} is not an array of zoneless datetimes ({error}). Fetch the release's file again."
        ) from None


class _Inert:
    """Takes the place of numpy's classes in the pickle, and only keeps what they would be given."""

    def __init__(self, *_: object) -> None: ...

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _TimesOnly(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type:
        if (module, name) == ("datetime", "datetime"):
            return datetime
        if module.split(".")[0] == "numpy" and name in ("_reconstruct", "ndarray", "dtype"):
            return _Inert
        raise pickle.UnpicklingError(f"it would run {module}.{name}")
