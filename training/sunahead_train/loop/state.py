"""All that one stage changes as it trains, and so all that an exact resume needs."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import nn

from sunahead_train.loop.tensor_file import Tensors

VALIDATION_BATCHES = 8  # the fewest


@dataclass
class Outcome:
    """How far a stage has come."""

    steps: int = 0
    finished: bool = False
    first_loss: float | None = None  # training loss at the first step
    last_loss: float | None = None  # and its running mean at the last
    best_validation_loss: float | None = None
    best_step: int = 0
    checks_since_best: int = 0


class StageState:
    def __init__(self, module: nn.Module, optimizer: torch.optim.Optimizer, scaler: torch.GradScaler) -> None:
        self.module, self.optimizer, self.scaler = module, optimizer, scaler
        self.outcome = Outcome()
        # Kept with the stage, since its best loss compares only with losses on the same batches.
        self.validation_batches = VALIDATION_BATCHES
        self.best: Tensors = {}
        self.average: Tensors = {}

    def weights(self) -> Tensors:
        return {name: tensor.detach().clone() for name, tensor in self.module.state_dict().items()}

    def update_average(self, decay: float) -> None:
        # A short memory at first, or a short run would keep its random start.
        decay = min(decay, self.outcome.steps / (self.outcome.steps + 9))
        for name, parameter in self.module.named_parameters():
            if name in self.average:
                self.average[name].lerp_(parameter.detach(), 1 - decay)
            else:
                self.average[name] = parameter.detach().clone()

    def swap_average(self) -> None:
        """Exchange the weights with their moving average, if one is kept."""
        parameters = dict(self.module.named_parameters())
        for name, average in self.average.items():
            self.average[name] = parameters[name].detach().clone()
            parameters[name].data.copy_(average)

    def note_validation(self, loss: float) -> None:
        outcome = self.outcome
        outcome.checks_since_best += 1
        if loss < (math.inf if outcome.best_validation_loss is None else outcome.best_validation_loss):
            outcome.best_validation_loss, outcome.best_step, outcome.checks_since_best = (
                loss,
                outcome.steps,
                0,
            )
            self.best = self.weights()

    def finish(self) -> None:
        """Leave the best weights in the module, and drop what only further steps would need."""
        if self.best:
            self.module.load_state_dict(self.best)
        else:
            self.swap_average()
        self.best, self.average, self.outcome.finished = {}, {}, True
        self.optimizer.state.clear()
        self.optimizer.zero_grad()

    def dump(self) -> tuple[Tensors, dict[str, Any]]:
        groups = {"weights": self.module.state_dict(), "best": self.best, "average": self.average}
        groups |= {str(number): state for number, state in self.optimizer.state_dict()["state"].items()}
        tensors = {f"{group}/{k}": v for group, members in groups.items() for k, v in members.items()}
        note = {"outcome": asdict(self.outcome), "scaler": self.scaler.state_dict()}
        return tensors, note | {"validation_batches": self.validation_batches}

    def restore(self, tensors: Tensors, note: dict[str, Any], device: torch.device) -> None:
        groups: dict[str, Tensors] = {}
        for key, tensor in tensors.items():
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = tensor
        self.module.load_state_dict(groups.pop("weights"))
        self.best = groups.pop("best", {})
        self.average = {name: tensor.to(device) for name, tensor in groups.pop("average", {}).items()}
        state = {int(number): members for number, members in groups.items()}
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": state})
        if note["scaler"]:
            self.scaler.load_state_dict(note["scaler"])
        self.outcome = Outcome(**note["outcome"])
        self.validation_batches = note.get("validation_batches", VALIDATION_BATCHES)
