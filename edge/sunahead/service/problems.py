"""What is wrong at the moment, for the status message and the log."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from sunahead.config.secret import redact
from sunahead.errors import SunaheadError

MAX_TEXT_CHARS = 1000
log = logging.getLogger(__name__)


class Problems:
    """At most one for each part of the service. Only its start and its end are logged."""

    def __init__(self) -> None:
        self._texts: dict[str, str] = {}

    def report(self, part: str, text: str | None, *, traceback: bool = False) -> None:
        """Record what is wrong with `part`, or with None that nothing is."""
        data = {"data": {"part": part}}
        if text is None:
            if self._texts.pop(part, None):
                log.info("%s: working again.", part, extra=data)
            return
        if part not in self._texts:
            log.warning("%s: %s", part, text, exc_info=traceback, extra=data)
        self._texts[part] = redact(text)[:MAX_TEXT_CHARS]

    @contextmanager
    def guard(self, part: str) -> Iterator[None]:
        """Turn an error in the block into a problem of `part`, so that the other parts go on."""
        try:
            yield
        except SunaheadError as error:
            self.report(part, str(error))
        except OSError as error:
            where = f" ({error.filename})" if error.filename else ""
            self.report(part, f"{error.strerror or error}{where}. Check the disk's space and permissions.")
        except Exception as error:
            self.report(part, f"Unexpected {error!r}. The log has the details.", traceback=True)
        else:
            self.report(part, None)

    def has(self, part: str) -> bool:
        return part in self._texts

    def listed(self) -> list[str]:
        return [f"{part}: {text}" for part, text in self._texts.items()]
