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

    def excess(self, stage: Stage, share: float = 1) -> str | None:
        """Return how the stage goes past that share of the tolerance, if it does."""
        dense, measured = self.done[0].measured, stage.measured
        for what, before, after, leeway in (
            ("CRPS", dense.crps, measured.crps, 1),
            ("the history expert's CRPS", dense.expert_crps, measured.expert_crps, 1),
            ("the camera networks' own CRPS", dense.networks_crps, measured.networks_crps, NETWORKS_LEEWAY),
        ):
            limit = self.tolerance * share * leeway
            if not after <= before * (1 + limit):
                return (
                    f"{what} is {100 * (after / before - 1):.2f} % worse, past the limit of {100 * limit:g} %"
                )
        return None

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
        header = [
            "Stage",
            "Size kB",
            "Smaller",
            "Multiply-adds M",
            "CPU ms",
            "CRPS %",
            "Change",
            "Networks",
            "Expert",
        ]
        print_table(header, [_row(stage, self.done[0]) for stage in self.done])


def _row(stage: Stage, first: Stage) -> list[str]:
    now, dense = stage.measured, first.measured
    return [
        stage.name,
        f"{stage.size_bytes / 1000:,.0f}",
        f"{first.size_bytes / stage.size_bytes:.2f}x",
        f"{now.multiply_adds / 1e6:,.2f}",
        f"{now.latency_ms:.2f}",
        f"{100 * now.crps:.3f}",
        f"{now.crps / dense.crps - 1:+.2%}",
        f"{now.networks_crps / dense.networks_crps - 1:+.2%}",
        f"{now.expert_crps / dense.expert_crps - 1:+.2%}",
    ]
