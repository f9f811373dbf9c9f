"""The folder in which a site's service keeps what must survive a restart."""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from sunahead.atomic import write_atomically
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.learning.state import MAX_BYTES
from sunahead.text_files import read_limited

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
