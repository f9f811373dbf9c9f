"""Tensors and a JSON note in one safetensors file, which loads without running code."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch

from sunahead.atomic import write_atomically
from sunahead.errors import SunaheadError

FORMAT = 2  # 2 added options of presets and a stage's `validation_batches`, all with defaults
Tensors = dict[str, torch.Tensor]


def write_tensors(path: Path, tensors: Mapping[str, torch.Tensor], note: Mapping[str, Any]) -> None:
    # Copies, because safetensors refuses tied and strided tensors.
    plain = {k: v.detach().cpu().clone(memory_format=torch.contiguous_format) for k, v in tensors.items()}
    metadata = {"sunahead": json.dumps({"format": FORMAT, **note})}
    write_atomically(path, safetensors.torch.save(plain, metadata))


def read_tensors(path: Path) -> tuple[Tensors, dict[str, Any]]:
    try:
        with safetensors.safe_open(path, "pt") as file:
            note = json.loads((file.metadata() or {})["sunahead"])
            if note["format"] > FORMAT:
                raise SunaheadError(f"{path} was written by a newer Sunahead. Upgrade to read it.")
            return {name: file.get_tensor(name).clone() for name in file.keys()}, note  # noqa: SIM118
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        if path.suffix == ".bundle":
            raise SunaheadError(f"{path} is a bundle. Give the --out folder of `sunahead train`.") from None
        raise SunaheadError(
            f"{path} is damaged or was not written by `sunahead train` ({error}). Copy it again or retrain."
        ) from None
