"""Keeps the service forecasting with the best model that works."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from sunahead.bundles.bundle import DEFAULT_BUNDLE, read_bundle
from sunahead.config.mqtt import MqttSettings
from sunahead.config.site import Site
from sunahead.delivery.messages import Scores
from sunahead.delivery.receiver import Receiver
from sunahead.delivery.running import RunningModel
from sunahead.delivery.store import Slot, State, Store
from sunahead.delivery.trial import Trial
from sunahead.errors import SunaheadError
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.message import Forecast

PROVING_FORECASTS = 10
MAX_UNPROVEN_STARTS = 3
MAX_FAULTS = 3  # in a row, for a model that has proved itself
SAVE_TRIAL_EVERY = 10  # forecasts
log = logging.getLogger(__name__)


class ModelKeeper:
    """Owns the service's Forecaster. Use it from the forecasting thread; once made, it never raises.

    With `mqtt` it also takes pushed bundles.
    """

    def __init__(self, site: Site, mqtt: MqttSettings | None = None, *, seed: int = 0) -> None:
        self._site, self._store = site, Store(site.device.state_dir)
        self._state, self._unsaved = State(), list[Callable[[State], None]]()
        self._problem: str | None = None
        self._candidate: RunningModel | None = None
        self._trial: Trial | None = None
        self._good_forecasts = 0
        self._receiver = Receiver(site, mqtt) if mqtt else None
        with self._surviving():
            self._state = self._store.read()
            if self._state.unproven_starts is not None:
                self._change(_count_start)
        self._live = self._open_current(None)
        self.forecaster = Forecaster(site, self._live.model, seed=seed)
        self.attend()
        if self._receiver:
            self._receiver.start()

    @property
    def forecasters(self) -> list[Forecaster]:
        """All that need every frame and reading."""
        return [self.forecaster, self._trial.shadow] if self._trial else [self.forecaster]

    def attend(self) -> None:
        """Follow an install, a rollback or a finished build. Call it often, and never during a forecast."""
        with self._surviving():
            self._reread()
            if self._state.current != self._live.slot:
                self._switch()
            if self._state.candidate != (self._candidate and self._candidate.slot):
                self._restart_trial()
            for running, forecaster in zip((self._live, self._candidate), self.forecasters, strict=False):
                if running:
                    running.adopt_engines()
                    _hand_over(running, forecaster)
        if self._receiver:
            self._receiver.announce(self._state.outcome, self._live.slot, self._device())

    def review(self, forecast: Forecast, flags: Iterable[str] = ()) -> None:
        """Judge the forecast that `forecaster` has just made, and let a candidate make its own."""
        with self._surviving():
            self._step_trial(forecast, tuple(flags))
            # Only a forecast that ran the whole model can clear it, but any can fail it.
            error = self.forecaster.model_error
            sky_expected = self._site.camera.source is not None
            if error or "camera" in forecast.mode or (forecast.mode != "night" and not sky_expected):
                self._judge_live(error)
        self.attend()

    def status(self) -> dict[str, Any]:
        trial = None
        if self._trial:
            trial = {"model": self._trial.shadow.model.label, **self._trial.scores.model_dump()}
        outcome = self._state.outcome
        latest = outcome and outcome.model_dump(include={"label", "stage", "reason"})
        return {**self._device(), "trial": trial, "latest": latest, "problem": self._problem}

    def close(self) -> None:
        if self._receiver:
            self._receiver.close()
        with self._surviving():
            self._save_trial()
            if self._state.unproven_starts:
                self._change(_forgive_starts)
        self._end_trial()
        self._live.close()

    def _device(self) -> dict[str, str | None]:
        model = self._live.model
        return {"model": model.label, "backend": model.backend.name, "backend_note": self._live.note}

    def _open_current(self, live: RunningModel | None) -> RunningModel:
        """Return the first that loads of the current model, the previous one and the site file's."""
        while True:
            slot = self._state.current
            if live and live.slot == slot:
                return live
            if slot is None:
                break
            if opened := self._open(slot):
                return opened
        try:
            return RunningModel(read_bundle(self._site.forecast.model or DEFAULT_BUNDLE), None, self._site)
        except SunaheadError as error:
            if live is None:  # at start-up, someone is there to correct the site file
                raise
            log.error("%s The default model takes its place.", error)
            return RunningModel(read_bundle(DEFAULT_BUNDLE), None, self._site)

    def _open(self, slot: Slot) -> RunningModel | None:
        try:
            return RunningModel(read_bundle(self._store.path(slot), called="It"), slot, self._site)
        except Exception as error:
            self._withdraw(slot, f"It did not load. {error}")
            return None

    def _switch(self) -> None:
        old, self._live = self._live, self._open_current(self._live)
        if old is not self._live:
            _hand_over(self._live, self.forecaster)
            self._good_forecasts = 0
            old.close()

    def _judge_live(self, error: str | None) -> None:
        live, unproven = self._live, self._state.unproven_starts is not None
        live.judge(error)
        if live.slot and live.faults >= (1 if unproven and not self._state.candidate else MAX_FAULTS):
            self._withdraw(live.slot, f"It failed in use. {error}")
        self._good_forecasts = 0 if error else self._good_forecasts + 1
        if unproven and self._good_forecasts >= PROVING_FORECASTS:
            self._change(_mark_proven)

    def _restart_trial(self) -> None:
        self._end_trial()
        slot, outcome = self._state.candidate, self._state.outcome
        if slot and (candidate := self._open(slot)):
            scores = (outcome and outcome.trial) or Scores(needed=self._site.updates.trial_forecasts)
            self._candidate, self._trial = candidate, Trial(self.forecaster.fork(candidate.model), scores)
            self._good_forecasts = 0

    def _step_trial(self, forecast: Forecast, flags: tuple[str, ...]) -> None:
        if not (self._trial and self._candidate and (slot := self._candidate.slot)):
            return
        trial, before = self._trial, self._trial.scores.forecasts
        trial.step(forecast, self.forecaster.just_scored, flags)
        self._candidate.judge(trial.shadow.model_error)
        if self._candidate.faults:
            self._withdraw(slot, f"It failed in use. {trial.shadow.model_error}", trial.scores)
        elif trial.is_over and not trial.is_won:
            self._withdraw(slot, f"It scored worse than {self._live.model.label}.", trial.scores)
        elif trial.is_over:
            reason = f"It scored no worse than {self._live.model.label}, within the tolerance."
            self._change(
                lambda state: state.activate(slot, reason, trial.scores) if state.candidate == slot else None
            )
        elif trial.scores.forecasts // SAVE_TRIAL_EVERY > before // SAVE_TRIAL_EVERY:
            self._save_trial()

    def _save_trial(self) -> None:
        if self._trial and self._candidate and (slot := self._candidate.slot):
            outcome = slot.outcome("trial", trial=self._trial.scores)

            def save(state: State) -> None:
                if state.candidate == slot:
                    state.outcome = outcome

            self._change(save)

    def _end_trial(self) -> None:
        if self._candidate:
            self._candidate.close()
        self._candidate = self._trial = None

    def _withdraw(self, slot: Slot, reason: str, scores: Scores | None = None) -> None:
        log.warning("Withdrew %s. %s", slot.label, reason)
        self._change(lambda state: state.withdraw(slot, reason, scores))

    def _change(self, edit: Callable[[State], None]) -> None:
        """Edit the stored state. On a full or read-only disk the edit still holds, in memory."""
        self._unsaved.append(edit)
        try:
            with self._store.changing() as state:
                for each in self._unsaved:
                    each(state)
            self._state, self._unsaved = state, []
        except (OSError, SunaheadError) as error:
            log.warning("Cannot save which model is current: %s", error)
            edit(self._state)

    def _reread(self) -> None:
        state = self._store.read()
        for edit in self._unsaved:
            edit(state)
        self._state, self._problem = state, None

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if str(error) != self._problem:
                log.error("%s", error, exc_info=not isinstance(error, SunaheadError))
            self._problem = str(error)


def _hand_over(running: RunningModel, forecaster: Forecaster) -> None:
    if forecaster.model is not running.model:
        forecaster.model = running.model
        if forecaster.latest:  # its pictures would be decoded on the closed back end
            forecaster.latest = replace(forecaster.latest, futures=None)


def _count_start(state: State) -> None:
    if state.unproven_starts is None:
        return
    state.unproven_starts += 1
    if state.unproven_starts > MAX_UNPROVEN_STARTS and (slot := state.candidate or state.current):
        state.withdraw(slot, f"The service died {MAX_UNPROVEN_STARTS} times in a row after it came.")


def _forgive_starts(state: State) -> None:
    if state.unproven_starts:
        state.unproven_starts = 0


def _mark_proven(state: State) -> None:
    state.unproven_starts = None
