"""The models installed on a device. Replacing one small file switches between them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import BaseModel, ValidationError

from sunahead.atomic import write_atomically
from sunahead.bundles.bundle import DEFAULT_BUNDLE, Bundle, read_bundle
from sunahead.bundles.manifest import Record, Sha256
from sunahead.config.site import Site
from sunahead.delivery.messages import Outcome, Scores, Stage
from sunahead.errors import SunaheadError
from sunahead.locking import locked

FORMAT = 1


class Slot(Record):
    sha256: Sha256
    label: str

    def outcome(self, stage: Stage, reason: str | None = None, trial: Scores | None = None) -> Outcome:
        return Outcome(sha256=self.sha256, label=self.label, stage=stage, reason=reason, trial=trial)


class _Versioned(BaseModel):
    format: int = FORMAT


class State(_Versioned):
    current: Slot | None = None  # None: the site file's model, or the default one
    previous: Slot | None = None
    candidate: Slot | None = None  # on trial
    highest_version: int = 0  # ever accepted; it never falls, so no older bundle can be replayed
    # Starts without a clean stop since the newest model came. None once that model has proved itself.
    unproven_starts: int | None = None
    outcome: Outcome | None = None  # of the latest change

    def activate(self, slot: Slot, reason: str | None = None, scores: Scores | None = None) -> None:
        if slot != self.current:
            self.previous, self.current = self.current, slot
        self.candidate, self.unproven_starts = None, 0
        self.outcome = slot.outcome("installed", reason, scores)

    def begin_trial(self, slot: Slot, forecasts: int) -> None:
        self.candidate, self.unproven_starts = slot, 0
        self.outcome = slot.outcome("trial", trial=Scores(needed=forecasts))

    def withdraw(self, slot: Slot, reason: str, scores: Scores | None = None) -> None:
        """End the slot's trial, or go back to the model before it."""
        if slot == self.candidate:
            self.candidate, self.outcome = None, slot.outcome("rejected", reason, scores)
        elif slot == self.current:  # a trial against it has lost its meaning
            self.current, self.previous, self.candidate = self.previous, None, None
            self.outcome = slot.outcome("rolled-back", reason)
        else:
            return
        self.unproven_starts = None


class Store:
    """The service follows the state, and any process may change it."""

    def __init__(self, state_dir: Path) -> None:
        self.folder = state_dir / "models"
        self.idle_slot = self.folder / "idle"  # a bundle being checked
        # Two copies, so that one damaged file loses neither the model nor the guard against replays.
        self._copies = (self.folder / "state.json", self.folder / "state.copy.json")

    def path(self, slot: Slot) -> Path:
        return self.folder / f"{slot.sha256}.bundle"

    def read(self) -> State:
        """Raises SunaheadError if the state is too new or lost."""
        problem = None
        for path in self._copies:
            try:
                content = path.read_bytes()
                if (found := _Versioned.model_validate_json(content).format) > FORMAT:
                    raise SunaheadError(
                        f"{path} has format {found} and this Sunahead reads up to {FORMAT}. Upgrade Sunahead."
                    )
                return State.model_validate_json(content)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except OSError as error:
                problem = f"{path} cannot be read: {error.strerror}. Run this as the service's user."
            except ValidationError:
                problem = f"{path} is damaged. Delete {self.folder}, then install or push the model again."
        if problem:
            raise SunaheadError(problem)
        return State()

    @contextmanager
    def changing(self) -> Iterator[State]:
        """Yield the state to edit. It is saved whole or not at all, and unused bundles are then deleted."""
        with locked(self.folder / "state.lock"):
            state = self.read()
            yield state
            for path in self._copies:
                self._sync_folder()  # after a power cut, the state must not be ahead of what it names
                write_atomically(path, state.model_dump_json().encode())
            self._sync_folder()
            held = {self.path(slot) for slot in (state.current, state.previous, state.candidate) if slot}
            for path in set(self.folder.glob("*.bundle")) - held:
                with suppress(OSError):
                    path.unlink()

    def roll_back(self) -> State:
        if not (self.read().current or self.read().candidate):
            raise SunaheadError("No model is installed, so there is nothing to roll back.")
        with self.changing() as state:
            if slot := state.candidate or state.current:
                state.withdraw(slot, "`sunahead bundle rollback` was run on the device.")
        return state

    def _sync_folder(self) -> None:
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def current_bundle(site: Site) -> Bundle:
    """Return what the site's service runs: the installed model, else the site file's, else the default."""
    store = Store(site.device.state_dir)
    slot = store.read().current
    return read_bundle(store.path(slot) if slot else site.forecast.model or DEFAULT_BUNDLE)


def require_owner(state_dir: Path) -> None:
    """Files that root left in the service's folder would lock the service out of it."""
    if state_dir.exists() and (owner := state_dir.stat().st_uid) not in (0, os.geteuid()):
        user = f"'#{owner}'"
        with suppress(KeyError):
            user = state_dir.owner()
        raise SunaheadError(
            f"{state_dir} belongs to the service's user. Put `sudo -u {user}` before this command."
        )
