"""What a trainable system provides, so that training, export and evaluation need no knowledge of it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from sunahead.bundles.manifest import Blend, Mode, Sampling

if TYPE_CHECKING:
    from sunahead_train.data.day import Day
    from sunahead_train.loop.run import Run

Config = dict[str, Any]
"""Plain JSON values. `--set key=value` changes one, with dots for nested keys."""

SIZES = ("tiny", "edge", "paper")


@dataclass(frozen=True, eq=False)
class Graph:
    """One ONNX graph: `module(*inputs.values())` returns a tensor, or a tuple, in the order of `outputs`."""

    module: nn.Module  # holds the model's own layers, never copies, so that pruning reaches them
    inputs: dict[str, torch.Tensor]  # examples on the CPU; they fix the shapes and types
    outputs: tuple[str, ...]

    def run(self, inputs: Iterable[torch.Tensor]) -> dict[str, torch.Tensor]:
        result = self.module(*inputs)
        return dict(zip(self.outputs, [result] if isinstance(result, torch.Tensor) else result, strict=True))


class Model(nn.Module):
    """Every network of one system. The config and the state dict together are the whole of it."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        # Training may set these two. They are kept in the checkpoint and go into the bundle.
        self.calibration: dict[Mode, Blend] | None = None  # None: export fits one on validation days
        self.record: dict[str, Any] = {}

    def graphs(self) -> dict[str, Graph]:
        """Return the graphs that the sampler runs. Without "expert", export adds the shipped one."""
        raise NotImplementedError

    def sampling(self) -> Sampling:
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Preset:
    """A named recipe. Any module of this package offers some by defining `PRESETS`, a tuple of them."""

    name: str
    summary: str  # one line, for `sunahead train --list`
    build: Callable[[Config], Model]
    sizes: Mapping[str, Config]  # one config for each of SIZES; its "steps" is the default step budget
    # Takes the model and calls `run.fit` once a stage. A resumed run calls it again from the top, and
    # finished stages then only restore their weights, so draw random numbers from `run.rng`.
    train: Callable[[Any, "Run"], None]
    # Recovers from pruning or quantization with the model's own loss, in about `run.steps` steps.
    # Without it, export trains each graph to imitate the original on inputs recorded from real cases.
    fine_tune: Callable[[Any, "Run"], None] | None = None
    # Simulated days, for exporting a run whose own data has no day with both frames and power.
    stand_in_days: Callable[[], list["Day"]] | None = None
