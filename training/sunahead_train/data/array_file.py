"""Arrays and a JSON note in one safetensors file, which is mapped into memory instead of being read."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from sunahead.atomic import write_atomically

Arrays = dict[str, np.ndarray]
MAX_HEADER_BYTES = 2**20
_TYPES = {"BOOL": "?"} | {
    f"{kind}{bits}": f"<{kind.lower()}{bits // 8}" for kind in "FIU" for bits in (8, 16, 32, 64)
}


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray], note: Mapping[str, Any]) -> None:
    plain = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    write_atomically(path, safetensors.numpy.save(plain, {"sunahead": json.dumps(note)}))


def map_arrays(path: Path) -> tuple[Arrays, dict[str, Any]]:
    """Return read-only arrays, of which nothing is read until it is used. Damage raises ValueError."""
    try:
        content = np.asarray(np.memmap(path, np.uint8, "r"))
        start = 8 + int(content[:8].view("<u8")[0])
        header = json.loads(content[8 : min(start, MAX_HEADER_BYTES)].tobytes())
        note, arrays = json.loads(header.pop("__metadata__")["sunahead"]), {}
        for name, entry in header.items():
            first, last = entry["data_offsets"]
            values = content[start + first : start + last].view(_TYPES[entry["dtype"]])
            arrays[name] = values.reshape(entry["shape"])
    except (KeyError, TypeError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} is damaged") from error
    return arrays, note
