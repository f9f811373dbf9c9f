"""The device, and the other processes when `torchrun` starts several."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import distributed

from sunahead.errors import SunaheadError

T = TypeVar("T")
CPU = torch.device("cpu")


@dataclass(frozen=True)
class Workers:
    """This process's place among those that train together."""

    device: torch.device = CPU
    rank: int = 0
    count: int = 1

    @property
    def is_first(self) -> bool:
        """Only the first process reads and writes the run's folder, so machines need share no disk."""
        return self.rank == 0

    def from_first(self, value: T) -> T:
        """Return the first process's value in every process."""
        box = [value]
        if self.count > 1:
            distributed.broadcast_object_list(box)
        return box[0]

    def from_all(self, value: T) -> list[T]:
        """Return every process's value, in order of rank, in every process."""
        values = [value] * self.count
        if self.count > 1:
            distributed.all_gather_object(values, value)
        return values

    def wait_for_all(self) -> None:
        if self.count > 1:
            distributed.barrier()

    def any(self, condition: bool) -> bool:
        """Return whether it holds in any process, so that all stop together and none is left waiting."""
        if self.count == 1:
            return condition
        votes = torch.tensor(float(condition), device=self.device)
        distributed.all_reduce(votes)
        return bool(votes)


@contextmanager
def joined_workers(device_name: str) -> Iterator[Workers]:
    device = choose_device(device_name)
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Workers(device)
        return
    if device.type == "cuda":
        device = choose_device(f"cuda:{os.environ['LOCAL_RANK']}")
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield Workers(device, distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()


def choose_device(name: str) -> torch.device:
    """Return the device for `auto`, `cpu`, `cuda`, `cuda:N` or `mps`."""
    usable = ["cpu", *(f"cuda:{number}" for number in range(torch.cuda.device_count()))]
    usable += ["mps"] * torch.backends.mps.is_available()
    wanted = {"auto": "cuda:0" if "cuda:0" in usable else "cpu", "cuda": "cuda:0"}.get(name, name)
    if wanted not in usable:
        raise SunaheadError(
            f"PyTorch {torch.__version__} finds no device '{name}' here. Choose from: {', '.join(usable)}."
        )
    return torch.device(wanted)
