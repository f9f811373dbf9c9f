"""Drawing a stage's batches, in the training thread or ahead of it in other processes."""

import os
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import Any

import cv2
import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset

from sunahead_train.loop.workers import CPU

Batches = Callable[[np.random.Generator], Any]
"""Draws one batch with the generator alone: arrays or tensors, in any nesting of dicts, lists and tuples."""
RngOfBatch = Callable[[int], np.random.Generator]

MAX_DEFAULT_LOADERS = 4


def default_loaders(device: torch.device) -> int:
    """Return how many processes draw batches. On a CPU none does, since its cores are busy training."""
    spare_cores = (os.cpu_count() or 1) // int(os.environ.get("LOCAL_WORLD_SIZE", 1)) - 1
    return 0 if device.type == "cpu" else max(0, min(spare_cores, MAX_DEFAULT_LOADERS))


def drawn_batches(
    batches: Batches, rng_of: RngOfBatch, numbers: range, device: torch.device, loaders: int = 0
) -> Generator[Any, None, None]:
    """Yield the numbered batches on the device, each with PyTorch seeded for the step that uses it.

    A batch follows from its number, so it is the same whichever process draws it, and after a resume.
    Close the generator to end the `loaders` processes.
    """
    ahead = _prefetched(batches, rng_of, numbers, device, loaders) if loaders else None
    for number in numbers:
        rng = rng_of(number)
        seed = _torch_seed(rng)
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            torch.get_device_module(device).manual_seed(seed)
        yield to_tensors(batches(rng) if ahead is None else next(ahead), device)


def to_tensors(batch: Any, device: torch.device) -> Any:
    """Move every array in a batch to the device. Doubles become float32."""
    if isinstance(batch, np.ndarray):
        batch = torch.from_numpy(np.require(batch, requirements=["C", "W"]))
    if isinstance(batch, torch.Tensor):
        return batch.to(device, torch.float32 if batch.dtype == torch.float64 else batch.dtype)
    if isinstance(batch, Mapping):
        return {key: to_tensors(value, device) for key, value in batch.items()}
    if isinstance(batch, list | tuple):
        parts = [to_tensors(value, device) for value in batch]
        return getattr(batch, "_make", type(batch))(parts)
    return batch


def _torch_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


class _Numbered(Dataset):
    def __init__(self, batches: Batches, rng_of: RngOfBatch) -> None:
        self._batches, self._rng_of = batches, rng_of

    def __getitem__(self, number: int) -> Any:
        rng = self._rng_of(number)
        torch.default_generator.manual_seed(_torch_seed(rng))
        return self._batches(rng)


def _prefetched(
    batches: Batches, rng_of: RngOfBatch, numbers: range, device: torch.device, loaders: int
) -> Iterator[Any]:
    loader = DataLoader(
        _Numbered(batches, rng_of),
        batch_size=None,
        sampler=numbers,
        num_workers=loaders,
        collate_fn=lambda batch: to_tensors(batch, CPU),  # tensors travel in shared memory, uncopied
        pin_memory=device.type == "cuda",
        worker_init_fn=lambda _: cv2.setNumThreads(0),  # OpenCV's threads do not survive a fork
        multiprocessing_context="fork",  # closures cannot be pickled, and mapped days stay shared
        generator=torch.Generator(),  # or starting the loader would move PyTorch's own
    )
    return iter(loader)
