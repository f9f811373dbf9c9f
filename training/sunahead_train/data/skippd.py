"""SKIPP'D's benchmark release: one HDF5 file, and a file of times for each of its two groups.

Nie, Li, Scott, Sun, Venugopal and Brandt (2023), Solar Energy 255, 171-179. SkyGPT's files of the same
roof (github.com/yuhao-nie/SkyGPT), whose split I-GPT uses, hold a window of minutes around each time instead.
"""

import io
import math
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
    """Open the group `trainval` or `test`. Its times lie beside the file, under their published name."""
    if site.plant is None:
        raise SunaheadError("SKIPP'D holds plant power in kW. Give a site file with a plant section.")
    try:
        file = h5py.File(path, "r")
    except OSError:
        raise SunaheadError(
            f"{path} is missing, cut short or no HDF5 file. Give 2017_2019_images_pv_processed.hdf5."
        ) from None
    with file:
        windowed = f"{group}/images_pred" in file
        parts = [_part(file, group, part, windowed) for part in ("log", "pred")[: 1 + windowed]]
        times_path = path.with_name(_times_name(path, group, windowed))
        times_s = localise_s(read_wall_times_s(times_path), site.site.zone)
        for images, power in parts:
            if len(times_s) != len(images) or power.size != math.prod(images.shape[:-3]):
                raise SunaheadError(
                    f"{times_path} has {len(times_s)} times for {len(images)} frames and {power.size} "
                    "readings. Take both files from the same release."
                )
        # [rows, minutes]: one minute, or a window whose first part ends at the row's time.
        values = np.hstack([np.reshape(power, (len(times_s), -1)) for _, power in parts]).astype(float)
        past = parts[0][1].size // len(times_s)
        stamps_s = times_s[:, None] + 60.0 * (np.arange(values.shape[1]) + 1 - past)
        usable = np.flatnonzero(np.isfinite(stamps_s) & np.isfinite(values))
        times_s, first = np.unique(stamps_s.ravel()[usable], return_index=True)
        rows, minutes = np.unravel_index(usable[first], values.shape)
        step = -1 if _is_bgr(parts[0][0]) else 1

        def read(number: int) -> Frame:
            row, minute = rows[number], minutes[number]
            images, place = (parts[0][0], minute) if minute < past else (parts[1][0], minute - past)
            picture = images[row, place] if windowed else images[row]
            return Frame(to_datetime(times_s[number]), (np.ascontiguousarray(picture[..., ::step]),))

        readings = PowerSeries(times_s, np.maximum(values[rows, minutes], 0), np.zeros(rows.size, bool))
        yield Recording(readings, times_s, read, power_middle_after_s=30)  # the following minute's mean


def _part(file: h5py.File, group: str, part: str, windowed: bool) -> tuple[h5py.Dataset, h5py.Dataset]:
    images, power = file.get(f"{group}/images_{part}"), file.get(f"{group}/pv_{part}")
    if not (isinstance(images, h5py.Dataset) and isinstance(power, h5py.Dataset)):
        raise SunaheadError(
            f"{file.filename} has no {group}/images_{part} and pv_{part}. Give SKIPP'D's benchmark file or "
            "one of SkyGPT's, and a --group that it holds."
        )
    if images.ndim != 4 + windowed or images.shape[-1] != 3 or images.dtype != np.uint8 or not images.size:
        shape = f"N x {'minutes x ' * windowed}height x width x 3"
        raise SunaheadError(f"{file.filename}: {group}/images_{part} must be {shape} bytes.")
    return images, power


def _times_name(path: Path, group: str, windowed: bool) -> str:
    if not windowed:
        return f"times_{group}.npy"
    return f"times_curr_{group}{'_2019nov_dec' * ('2019nov_dec' in path.name)}.npy"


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
