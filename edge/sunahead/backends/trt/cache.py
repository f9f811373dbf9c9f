"""The engines on this device, and which of them passed their check."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Literal

from pydantic import Field, ValidationError

from sunahead.atomic import write_atomically
from sunahead.backends.trt.builder import OPTIONS
from sunahead.backends.trt.gpu import open_gpu
from sunahead.bundles.bundle import Bundle
from sunahead.bundles.manifest import Precision, Record, Sha256

KEPT_BUNDLES = 6
_DIGEST_BYTES = 32


class Verdict(Record):
    """What came of trying a bundle on this GPU."""

    format: Literal[1] = 1
    precision: Precision | None = None  # None: no precision passed
    engines: dict[str, Sha256] = Field(default_factory=dict)  # keys by graph
    error: float | None = None  # how far its forecasts are from the CPU's, over clear-sky power
    prebuilt: bool = False
    failures: tuple[str, ...] = ()  # of what was tried before


class EngineCache:
    """Raises BackendError where TensorRT cannot run. Anything unreadable in it counts as missing."""

    def __init__(self, state_dir: Path) -> None:
        self.folder = state_dir / "engines"
        self._platform = _digest(json.dumps([open_gpu().identity, OPTIONS], sort_keys=True))
        self.timing_cache = self.folder / f"{self._platform}.timings"

    def keys(self, bundle: Bundle, precision: Precision) -> dict[str, str]:
        return {
            name: _digest(self._platform + hashlib.sha256(graph).hexdigest())
            for name, graph in sorted(bundle.graphs_at(precision).items())
        }

    def engine(self, key: str) -> bytes | None:
        # TensorRT may crash on a damaged engine, so each is stored behind its hash.
        with suppress(OSError):
            content = (self.folder / f"{key}.engine").read_bytes()
            if hashlib.sha256(engine := content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
                return engine
        return None

    def save_engine(self, key: str, engine: bytes) -> None:
        write_atomically(self.folder / f"{key}.engine", hashlib.sha256(engine).digest() + engine)

    def accepted_engines(self, verdict: Verdict) -> dict[str, bytes] | None:
        """Return them by graph, or None if one has been lost."""
        found = {name: engine for name, key in verdict.engines.items() if (engine := self.engine(key))}
        return found if len(found) == len(verdict.engines) else None

    def verdict(self, bundle: Bundle) -> Verdict | None:
        return _read_verdict(self._verdict_path(bundle))

    def save_verdict(self, bundle: Bundle, verdict: Verdict) -> None:
        """Also forgets all but the latest few bundles. A model that loses its engines gets new ones."""
        write_atomically(self._verdict_path(bundle), verdict.model_dump_json().encode())
        latest = sorted(self.folder.glob("*.json"), key=lambda path: path.stat().st_mtime_ns)[-KEPT_BUNDLES:]
        kept = {*latest, self._verdict_path(bundle), self.timing_cache}
        for each in filter(None, map(_read_verdict, list(kept - {self.timing_cache}))):
            kept |= {self.folder / f"{key}.engine" for key in each.engines.values()}
        for path in set(self.folder.iterdir()) - kept:
            if path.suffix in (".json", ".engine", ".timings", ".partial"):
                path.unlink()

    def _verdict_path(self, bundle: Bundle) -> Path:
        keys = {precision: self.keys(bundle, precision) for precision in bundle.precisions}
        return self.folder / f"{_digest(json.dumps(keys))}.json"


def _read_verdict(path: Path) -> Verdict | None:
    try:
        return Verdict.model_validate_json(path.read_bytes())
    except (OSError, ValidationError):
        return None


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
