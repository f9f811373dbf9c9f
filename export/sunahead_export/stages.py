"""The record of an export's stages, and the tolerance that each must keep to."""

from dataclasses import asdict, dataclass, field
from typing import Any

from sunahead.bundles.bundle import Bundle
from sunahead.errors import SunaheadError
from sunahead_export.measuring import Measurement
from sunahead_train.tables import print_table

# Blending can hide broken networks, whose paths would still give the ramp warnings. Their own CRPS is
# noisier than the blend's, so it gets this many times the tolerance.
NETWORKS_LEEWAY = 3
HEADINGS = ("Stage", "Size kB", "Smaller", "Mult-adds M", "ms", "CRPS %", "Change", "Networks", "Expert")


@dataclass(frozen=True, eq=False)
class Stage:
    name: str
    graphs: dict[str, bytes]  # the model's own; the bundle may also hold the shipped history expert
    bundle: Bundle
    measured: Measurement

    @property
    def size_bytes(self) -> int:
        return sum(map(len, self.graphs.values()))


@dataclass
class Stages:
    tolerance: float  # the largest accepted rise in CRPS over the first stage's, as a fraction
    done: list[Stage] = field(default_factory=list)

    def loss(self, stage: Stage) -> float:
        """Return the smallest tolerance that the stage keeps to."""
        return max(rise / leeway for _, rise, leeway in self._rises(stage))

    def excess(self, stage: Stage, share: float = 1) -> str | None:
        """Return how the stage goes past that share of the tolerance, if it does."""
        for what, rise, leeway in self._rises(stage):
            if not rise <= (limit := self.tolerance * share * leeway):
                return f"{what} is {100 * rise:.2f} % worse, past the limit of {100 * limit:g} %"
        return None

    def _rises(self, stage: Stage) -> list[tuple[str, float, int]]:
        dense, now = self.done[0].measured, stage.measured
        return [
            ("CRPS", now.crps / dense.crps - 1, 1),
            ("the camera networks' own CRPS", now.networks_crps / dense.networks_crps - 1, NETWORKS_LEEWAY),
            ("the history expert's CRPS", now.expert_crps / dense.expert_crps - 1, 1),
        ]

    def accept(self, stage: Stage, remedy: str) -> None:
        self.done.append(stage)
        if excess := self.excess(stage):
            raise SunaheadError(
                f"No bundle was written: after the stage '{stage.name}', {excess}. "
                f"{remedy}, or raise --tolerance."
            )

    def record(self) -> list[dict[str, Any]]:
        return [
            {"stage": stage.name, "size_bytes": stage.size_bytes, **asdict(stage.measured)}
            for stage in self.done
        ]

    def show(self) -> None:
        print_table(HEADINGS, [self._row(stage) for stage in self.done])

    def _row(self, stage: Stage) -> list[str]:
        return [
            stage.name,
            f"{stage.size_bytes / 1000:,.0f}",
            f"{self.done[0].size_bytes / stage.size_bytes:.2f}x",
            f"{stage.measured.multiply_adds / 1e6:,.2f}",
            f"{stage.measured.latency_ms:.2f}",
            f"{100 * stage.measured.crps:.3f}",
            *(f"{rise:+.2%}" for _, rise, _ in self._rises(stage)),
        ]
