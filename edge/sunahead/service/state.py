"""The folder in which a site's service keeps what must survive a restart."""

import fcntl
import logging
import math
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sunahead.atomic import write_atomically
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.forecasting import snapshot
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.learning.state import MAX_BYTES
from sunahead.text_files import read_limited

RECENT_EVERY_S = 240  # so that after a power cut the latest saved reading may still be fresh
RECENT_FILES = 36  # two hours of saves, and a few restarts

log = logging.getLogger(__name__)


def site_folder(site: Site) -> Path:
    return site.device.state_dir / "sites" / site.site.name


@contextmanager
def held_alone(folder: Path) -> Iterator[None]:
    """Keep a second service out of the folder. A disk that cannot be written is no reason not to start."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SunaheadError(
                f"Another `sunahead run` is using {folder}. Stop it first, or give this site another name."
            ) from None
        except OSError as error:
            log.warning("Cannot use %s: %s. Check device.state_dir.", folder, error.strerror)
        yield


class LearnedState:
    """The forecaster's learning on disk, with the save before it to fall back on."""

    def __init__(self, folder: Path) -> None:
        self._latest, self._previous = folder / "learned.json", folder / "learned.previous.json"
        self._saved: bytes | None = None

    def restore(self, forecaster: Forecaster) -> None:
        """Load the newest file that can be read. One that cannot is set aside, never overwritten."""
        for path in (self._latest, self._previous):
            try:
                forecaster.load_state(read_limited(path, MAX_BYTES, "It is not a learned state."))
                break
            except (SunaheadError, OSError) as error:
                with suppress(OSError):
                    if path.exists():
                        log.warning("Setting aside %s as .unreadable: %s", path, error)
                        path.replace(path.with_suffix(".unreadable"))
        self._saved = forecaster.dump_state()

    def save(self, forecaster: Forecaster) -> None:
        if (content := forecaster.dump_state()) == self._saved:
            return
        if self._latest.exists():
            self._latest.replace(self._previous)
        write_atomically(self._latest, content)
        self._saved = content


class RecentInputs:
    """The last two hours of readings and skies on disk. Each sky is written once, to spare an SD card.

    Files are numbered, not dated, so that a wrong clock cannot make the service delete the right ones.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder / "recent"
        self._written: list[Path] = []  # since the start, or the last step of the clock
        self._saved_s = self._saved_sky_s = -math.inf

    def restore(self, forecaster: Forecaster, now_s: float) -> None:
        for path in self._files():
            try:
                content = read_limited(path, snapshot.MAX_BYTES, "It holds no recent inputs.")
                snapshot.unpack(content, forecaster.inputs, forecaster.site, now_s)
            except SunaheadError as error:
                log.warning("Passing over %s: %s", path, error)
        skies = forecaster.inputs.skies.between(-math.inf, now_s)
        self._saved_sky_s = skies[-1].time_s if skies else -math.inf

    def save(self, forecaster: Forecaster, is_stopping: bool = False) -> None:
        """Call it after each forecast. It writes only every RECENT_EVERY_S, and on stopping."""
        inputs = forecaster.inputs
        if inputs.asked_s == -math.inf or inputs.asked_s < self._saved_s + (
            1 if is_stopping else RECENT_EVERY_S
        ):
            return
        skies = snapshot.skies_to_keep(inputs, self._saved_sky_s)
        if not skies and not len(inputs.readings.between(self._saved_s - RECENT_EVERY_S, inputs.asked_s)):
            return
        earlier = self._files()
        path = self._folder / f"{int(earlier[-1].stem) + 1 if earlier else 1}.inputs"
        write_atomically(path, snapshot.pack(inputs, skies, forecaster.site))
        self._written = [*self._written[-RECENT_FILES:], path]
        self._saved_s, self._saved_sky_s = inputs.asked_s, skies[-1].time_s if skies else self._saved_sky_s
        for old in earlier[: 1 - RECENT_FILES]:
            old.unlink(missing_ok=True)

    def follow_clock_step(self, forecasters: Iterable[Forecaster], now_s: float) -> None:
        """Drop what was stamped before the step, and go back to what the run before this one saved.

        A device without a battery starts at a wrong time, and what it saved fits only after the step.
        """
        for path in self._written:
            with suppress(OSError):
                path.unlink()
        self._written, self._saved_s = [], -math.inf
        for forecaster in forecasters:
            forecaster.forget_history()
            self.restore(forecaster, now_s)

    def _files(self) -> list[Path]:
        with suppress(OSError):
            numbered = [path for path in self._folder.glob("*.inputs") if path.stem.isdecimal()]
            return sorted(numbered, key=lambda path: int(path.stem))
        return []
