"""Showing a stage's progress, in the terminal and in TensorBoard."""

import sys
import time
from collections.abc import Mapping
from pathlib import Path

from sunahead_train.loop.state import Outcome

LOG_EVERY_STEPS = 10
# A terminal's line is redrawn; a log file gets a new line, and so far fewer.
REDRAW_S, NEW_LINE_S = 0.25, 30.0


class Monitor:
    def __init__(self, stage: str, steps: int, done: int, logs: Path | None, active: bool) -> None:
        self._stage, self._steps, self._done_at_start, self._active = stage, steps, done, active
        self._started = self._shown = time.monotonic()
        self._terminal = sys.stderr.isatty()
        self._validation = ""
        self._writer = None
        if active and logs:
            from torch.utils.tensorboard import SummaryWriter

            # Hides what a killed run logged after its last save.
            self._writer = SummaryWriter(str(logs), purge_step=done + 1)

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        if self._writer:
            self._writer.close()

    def trained(self, step: int, terms: Mapping[str, float]) -> None:
        if self._writer and (step % LOG_EVERY_STEPS == 0 or step in (1, self._steps)):
            for name, value in terms.items():
                self._writer.add_scalar(f"training/{name}", value, step)
        now = time.monotonic()
        if now - self._shown >= (REDRAW_S if self._terminal else NEW_LINE_S):
            self._shown = now
            left_min = (now - self._started) / (step - self._done_at_start) * (self._steps - step) / 60
            text = f"step {step}/{self._steps}, loss {terms['loss']:.4g}{self._validation}"
            self._show(f"{text}, {left_min:.1f} min left", last=False)

    def validated(self, step: int, loss: float) -> None:
        self._validation = f", validation {loss:.4g}"
        if self._writer:
            self._writer.add_scalar("validation/loss", loss, step)

    def finished(self, outcome: Outcome) -> None:
        text = f"{outcome.steps} steps, loss {outcome.first_loss:.4g} -> {outcome.last_loss:.4g}"
        if outcome.best_validation_loss is not None:
            text += f", best validation {outcome.best_validation_loss:.4g} at step {outcome.best_step}"
        if outcome.steps < self._steps:
            text += " (stopped early)"
        if self._done_at_start:
            text += f" (resumed from step {self._done_at_start})"
        self._show(text, last=True)

    def _show(self, text: str, last: bool) -> None:
        if self._active:
            start, end = ("\r\x1b[K", "\n" * last) if self._terminal else ("", "\n")
            print(f"{start}{self._stage}: {text}", end=end, file=sys.stderr, flush=True)
