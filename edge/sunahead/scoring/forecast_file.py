"""Forecasts as arrays, packed by day into a temporary file so that years of them take little memory."""

import tempfile
import weakref
import zlib
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from sunahead.errors import SunaheadError
from sunahead.scoring.messages import MAX_LINE_CHARACTERS, Message, read_messages  # noqa: F401
from sunahead.solar.sun import DAY_S

DEFAULT_HORIZONS_MIN = (1, 5, 10, 15, 30, 60)
PACK_EVERY = 4096  # messages
IN_MEMORY_BYTES = 32_000_000  # about a month; a longer record goes to disk
TABLES = ("steps", "ramps", "blocks", "set_points")


@dataclass(frozen=True, eq=False)
class Forecasts:
    levels: np.ndarray
    steps: np.ndarray  # [rows, 3 + levels]: issue time, minutes ahead, mean, quantiles
    ramps: np.ndarray  # [rows, 5]: issue time, window, threshold, down and up probabilities
    examples: dict[float, np.ndarray]  # by issue time, one forecast an hour: [horizons, 1 + levels]
    modes: Counter[str]
    models: Counter[str]
    repeats: int  # messages left out because an earlier one has their issue time
    # [rows, 4 + levels]: issue time, length, seconds from the issue time to the start, mean, quantiles
    blocks: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))
    # [rows, 4]: issue time, ramp limit, risk, power
    set_points: np.ndarray = field(default_factory=lambda: np.empty((0, 4)))

    @property
    def issued_s(self) -> np.ndarray:
        return np.unique(self.steps[:, 0])

    def between(self, start_s: float, end_s: float) -> "Forecasts":
        """Return the forecasts issued from `start_s` until before `end_s`."""
        tables = {name: getattr(self, name) for name in TABLES}
        return replace(self, **{k: t[(start_s <= t[:, 0]) & (t[:, 0] < end_s)] for k, t in tables.items()})


class PackedForecasts:
    """Keeps the given horizons; by default those of DEFAULT_HORIZONS_MIN, or all if the file has none."""

    def __init__(self, path: Path, unit: str, horizons_min: Collection[int] | None = None) -> None:
        self.modes, self.models, self.repeats = Counter[str](), Counter[str](), 0
        self.examples: dict[float, np.ndarray] = {}
        # Both by UTC day and table. Rows are laid end to end.
        self._loose: dict[tuple[float, str], array] = defaultdict(lambda: array("d"))
        self._packed: dict[tuple[float, str], list[tuple[int, int]]] = defaultdict(list)  # offset, size
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        asked, found, seen, hours = set(horizons_min or ()), set[int](), set[float](), set[float]()
        for message in read_messages(path, unit):
            if (issued_s := message.issued_at.timestamp()) in seen:
                self.repeats += 1
                continue
            seen.add(issued_s)
            offered = {step.minutes: step.quantiles for step in message.horizons}
            horizons_min = horizons_min or offered.keys() & set(DEFAULT_HORIZONS_MIN) or set(offered)
            found |= offered.keys() & horizons_min
            self._add(message, issued_s, horizons_min)
            if offered and issued_s // 3600 not in hours:
                hours.add(issued_s // 3600)
                self.examples[issued_s] = np.array([(m, *offered[m]) for m in sorted(offered)], np.float32)
            if len(seen) % PACK_EVERY == 0:
                self._pack()
        self._pack()
        if absent := asked - found:
            raise SunaheadError(f"{path} has no forecast for {min(absent)} minutes ahead. Change --horizons.")
        if not found:
            raise SunaheadError(f"The forecasts in {path} have no horizons. Check what wrote them.")
        self.levels, self.issued_s = np.array(message.quantile_levels), np.sort(list(seen))

    def between(self, start_s: float, end_s: float) -> Forecasts:
        """Return the forecasts issued from `start_s` until before `end_s`."""
        parts: dict[str, list[bytes]] = {name: [] for name in TABLES}
        for (day, name), packed in self._packed.items():
            if start_s - DAY_S < day * DAY_S < end_s:
                parts[name] += (self._unpack(*place) for place in packed)
        widths = (3 + len(self.levels), 5, 4 + len(self.levels), 4)
        steps, ramps, blocks, set_points = (
            np.frombuffer(b"".join(parts[name])).reshape(-1, width)
            for name, width in zip(TABLES, widths, strict=True)
        )
        about = (self.examples, self.modes, self.models, self.repeats)
        return Forecasts(self.levels, steps, ramps, *about, blocks, set_points).between(start_s, end_s)

    def _add(self, message: Message, issued_s: float, horizons_min: Collection[int]) -> None:
        steps, ramps, blocks, set_points = (self._loose[issued_s // DAY_S, name] for name in TABLES)
        # Through dictionaries, so that a horizon, window or block that is stated twice counts once.
        for minutes, step in {s.minutes: s for s in message.horizons if s.minutes in horizons_min}.items():
            steps.extend((issued_s, minutes, step.mean, *step.quantiles))
        for key, ramp in {(r.within_minutes, r.threshold): r for r in message.ramps}.items():
            ramps.extend((issued_s, *key, ramp.down_probability, ramp.up_probability))
        for (minutes, start_s), block in {
            (b.minutes, b.start.timestamp()): b for b in message.blocks or ()
        }.items():
            blocks.extend((issued_s, minutes, start_s - issued_s, block.mean, *block.quantiles))
        if (point := message.set_point) and point.power is not None:
            set_points.extend((issued_s, point.ramp_limit_per_min, point.risk, point.power))
        self.modes[message.mode] += 1
        self.models[message.model] += 1

    def _pack(self) -> None:
        for key, values in self._loose.items():
            self._packed[key].append((self._file.tell(), self._file.write(zlib.compress(values, level=1))))
        self._loose.clear()

    def _unpack(self, offset: int, size: int) -> bytes:
        self._file.seek(offset)
        return zlib.decompress(self._file.read(size))


def read_forecasts(path: Path, unit: str, horizons_min: Collection[int] | None = None) -> Forecasts:
    """Return a whole file unpacked."""
    return PackedForecasts(path, unit, horizons_min).between(-np.inf, np.inf)
