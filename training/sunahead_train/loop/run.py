"""One training run: its days, seed and budget, and the loop that every stage goes through."""

import math
import time
import zlib
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from sunahead.errors import SunaheadError
from sunahead_train.data.day import Day
from sunahead_train.loop.batches import Batches, default_loaders, drawn_batches
from sunahead_train.loop.batches import to_tensors as to_tensors
from sunahead_train.loop.monitor import Monitor
from sunahead_train.loop.optimizer import learning_rate_factor, make_optimizer
from sunahead_train.loop.state import VALIDATION_BATCHES, Outcome, StageState
from sunahead_train.loop.tensor_file import read_tensors, write_tensors
from sunahead_train.loop.workers import Workers

Loss = Callable[[Any], torch.Tensor | Mapping[str, torch.Tensor]]
"""Takes a batch as tensors on the device. Returns the loss, or named terms that add up to it."""

STAGES = "stages"  # the folder of a run that holds each stage's state
CACHE = "cache"  # and the one that holds its prepared cases until it is finished
CHECKS = 20  # validations in a stage, unless that would be more often than every MIN_CHECK_STEPS
MIN_CHECK_STEPS = 25
STEPS_A_VALIDATION_BATCH = 2  # at least, which keeps validation to about a sixth of a stage's time
MAX_GRADIENT_NORM = 1.0


@dataclass(eq=False)
class Run:
    training: Sequence[Day]
    validation: Sequence[Day]  # may be empty
    steps: int  # the budget for all stages together
    seed: int = 0
    out: Path | None = None  # without one, nothing is logged or resumable
    fine_tuning: bool = False  # the model starts from trained weights, so skip pre-training
    workers: Workers = field(default_factory=Workers)
    mixed_precision: bool = False
    patience: int = 5  # validations without a new best that end a stage; 0 never ends one early
    save_every_s: float = 60
    loaders: int | None = None  # processes that draw batches ahead; None chooses by device and cores
    outcomes: dict[str, Outcome] = field(default_factory=dict, init=False)
    progress: float = field(default=0, init=False)  # of the present stage, 0 to 1, for a loss to read

    @property
    def device(self) -> torch.device:
        return self.workers.device

    @property
    def cache(self) -> Path | None:
        return self.out / CACHE if self.out else None

    def share(self, fraction: float) -> int:
        """Return that part of the step budget."""
        return max(1, round(self.steps * fraction))

    def rng(self, purpose: str, *numbers: int) -> np.random.Generator:
        """Return a generator that depends on the seed and these arguments only."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode()), *numbers])

    def fit(
        self,
        stage: str,
        module: nn.Module,
        loss: Loss,
        batch: Batches,
        steps: int,
        *,
        validation: Batches | None = None,
        learning_rate: float = 1e-3,
        weight_decay: float = 0.01,
        average_decay: float | None = None,
        validation_batches: int = VALIDATION_BATCHES,
        prefetch: bool = False,
    ) -> Outcome:
        """Train `module` with AdamW, warm-up and cosine decay, and leave it in evaluation mode.

        `stage` is a file name, unique in the run. Only `module` is trained, saved and put in training mode.
        The batch, and PyTorch's own random numbers inside `loss`, depend on seed, stage, step and rank
        alone. With `validation`, the stage stops early and keeps its best weights. With `average_decay`,
        such as 0.999, it validates and keeps a moving average of the weights.

        `validation_batches` is how many would cover the validation cases; a short stage takes fewer.
        `prefetch` lets forked processes draw batches, which must then read nothing that training changes.
        """
        if self.out and stage in self.outcomes:
            raise ValueError(f"The stage '{stage}' has already run; a second one needs its own name.")
        module.to(self.device)
        check_every = max(steps // CHECKS, MIN_CHECK_STEPS)
        state = StageState(module, make_optimizer(module, weight_decay), self._scaler())
        affordable = max(check_every // STEPS_A_VALIDATION_BATCH, VALIDATION_BATCHES)
        state.validation_batches = min(max(validation_batches, VALIDATION_BATCHES), affordable)
        self._restore(stage, state)
        objective = self._objective(module, loss)
        saved_at = time.monotonic()
        logs = self.out / "logs" / stage if self.out and not state.outcome.finished else None
        with (
            Monitor(stage, steps, state.outcome.steps, logs, self.workers.is_first) as monitor,
            self._own_rng(),
            self._drawn(
                batch, stage, range(state.outcome.steps, max(steps, 1)), prefetch, self.workers.rank
            ) as batches,
        ):
            module.train()
            while not state.outcome.finished:
                step = state.outcome.steps
                self.progress = step / steps
                for group in state.optimizer.param_groups:
                    group["lr"] = learning_rate * learning_rate_factor(step, steps)
                terms = self._step(stage, state, objective, next(batches))
                if average_decay:
                    state.update_average(average_decay)
                monitor.trained(step + 1, terms)
                if validation and ((step + 1) % check_every == 0 or step + 1 == steps):
                    monitor.validated(step + 1, self._validate(stage, state, loss, validation, prefetch))
                if step + 1 >= steps or 0 < self.patience <= state.outcome.checks_since_best:
                    state.finish()
                if state.outcome.finished or time.monotonic() - saved_at >= self.save_every_s:
                    self._save(stage, state)
                    saved_at = time.monotonic()
            monitor.finished(state.outcome)
        module.eval()
        self.outcomes[stage] = state.outcome
        return state.outcome

    def _step(self, stage: str, state: StageState, objective: nn.Module, batch: Any) -> dict[str, float]:
        state.optimizer.zero_grad()
        with self._autocast():
            terms = objective(batch)
        state.scaler.scale(terms["loss"]).backward()
        state.scaler.unscale_(state.optimizer)
        norm = nn.utils.clip_grad_norm_(state.module.parameters(), MAX_GRADIENT_NORM)
        values = {name: term.item() for name, term in terms.items()}
        # In float16 an overflowing gradient is routine: the scaler skips the step and scales down.
        finite = math.isfinite(values["loss"]) and (state.scaler.is_enabled() or bool(norm.isfinite()))
        outcome = state.outcome
        if self.workers.any(not finite):
            raise SunaheadError(
                f"Stage '{stage}' met a non-finite loss or gradient at step {outcome.steps + 1} and stopped "
                "before it reached the weights. Try --precision float32, a lower learning rate or another "
                "--seed, with a new --out folder."
            )
        state.scaler.step(state.optimizer)
        state.scaler.update()
        outcome.steps += 1
        if outcome.last_loss is None:
            outcome.first_loss = outcome.last_loss = values["loss"]
        outcome.last_loss += (values["loss"] - outcome.last_loss) * max(0.02, min(1, 4 / outcome.steps))
        return values

    def _validate(self, stage: str, state: StageState, loss: Loss, batches: Batches, prefetch: bool) -> float:
        state.module.eval()
        state.swap_average()
        objective, numbers = _Objective(state.module, loss), range(state.validation_batches)
        with (
            torch.no_grad(),
            self._autocast(),
            self._drawn(batches, f"{stage} validation", numbers, prefetch) as drawn,
        ):
            total = sum(objective(batch)["loss"].item() for batch in drawn)
        mean = self.workers.from_first(total / len(numbers))
        state.note_validation(mean)
        state.swap_average()
        state.module.train()
        return mean

    def _drawn(
        self, batches: Batches, purpose: str, numbers: range, prefetch: bool, *rank: int
    ) -> closing[Generator[Any, None, None]]:
        loaders = default_loaders(self.device) if self.loaders is None else self.loaders
        return closing(
            drawn_batches(
                batches, lambda n: self.rng(purpose, n, *rank), numbers, self.device, loaders * prefetch
            )
        )

    @contextmanager
    def _own_rng(self) -> Iterator[None]:
        """Keep a stage from moving PyTorch's generator, so that skipping it on resume changes nothing."""
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            yield

    def _objective(self, module: nn.Module, loss: Loss) -> nn.Module:
        objective = _Objective(module, loss)
        if self.workers.count == 1:
            return objective
        return DistributedDataParallel(objective, find_unused_parameters=True)

    def _half_type(self) -> torch.dtype:
        old_gpu = self.device.type == "cuda" and not torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.float16 if old_gpu else torch.bfloat16

    def _autocast(self) -> torch.autocast:
        return torch.autocast(self.device.type, self._half_type(), enabled=self.mixed_precision)

    def _scaler(self) -> torch.GradScaler:
        needed = self.mixed_precision and self._half_type() == torch.float16
        return torch.GradScaler(self.device.type, enabled=needed)

    def _stage_file(self, stage: str) -> Path | None:
        return self.out / STAGES / f"{stage}.safetensors" if self.out and self.workers.is_first else None

    def _save(self, stage: str, state: StageState) -> None:
        if path := self._stage_file(stage):
            write_tensors(path, *state.dump())

    def _restore(self, stage: str, state: StageState) -> None:
        path = self._stage_file(stage)
        if saved := self.workers.from_first(read_tensors(path) if path and path.exists() else None):
            state.restore(*saved, self.device)


class _Objective(nn.Module):
    """The loss as a module's forward pass, which is the form DistributedDataParallel needs."""

    def __init__(self, module: nn.Module, loss: Loss) -> None:
        super().__init__()
        self.module, self.loss = module, [loss]  # in a list, or a loss that is a module would be adopted

    def forward(self, batch: Any) -> dict[str, torch.Tensor]:
        terms = self.loss[0](batch)
        if isinstance(terms, torch.Tensor):
            return {"loss": terms}
        total = torch.stack([term.float() for term in terms.values()]).sum()
        return {**{name: term.detach() for name, term in terms.items()}, "loss": total}
