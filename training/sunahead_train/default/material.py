"""Everything that one run of the default model learns from. Each part is prepared when it is first needed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sunahead_train.data.array_file import Arrays
from sunahead_train.data.day import Day
from sunahead_train.default.field_training import Days
from sunahead_train.default.following import followed_arrays
from sunahead_train.default.head_training import head_arrays
from sunahead_train.default.meter_cases import Cases, Mix, as_random_plant, meter_arrays
from sunahead_train.default.model import FieldModel
from sunahead_train.default.real_views import real_examples
from sunahead_train.default.seeing import seen_examples
from sunahead_train.default.store import simulated_meter_days, simulated_stretches
from sunahead_train.default.variations import perhaps_clipped, recoloured
from sunahead_train.loop.cache import prepared_days
from sunahead_train.loop.run import Run
from sunahead_train.presets.torch_backend import TorchBackend

SEEING_SHARE = 0.6  # of the simulated stretches; the others show how the network errs on skies new to it
CASES_A_STRETCH = 20
FINE_TUNING_STRETCHES = 150
MAX_KEPT_FRAMES = 60_000  # 9 GB on disk; of a larger set, the generator gets a part of each day
MAX_SEEN_FRAMES = 5000  # 0.7 GB in memory, with their recoloured copies
MAX_REAL_CASES = 200_000
MAX_VARIED_DAYS = 20  # with so few, the head would learn one camera and one inverter by heart
# Simulated cases stay in every batch, or a few real days would make the model forget other skies and plants.
# They count as this many real days, so their share falls as the data grows.
SIMULATED_WORTH_DAYS = {"fields": 40, "meter": 40, "head": 20}


class Material:
    def __init__(self, model: FieldModel, run: Run) -> None:
        self._model, self._run = model, run
        most = FINE_TUNING_STRETCHES if run.fine_tuning else np.inf
        self._counts = [
            int(min(model.config[f"simulated_{kind}_days"], most)) for kind in ("camera", "meter")
        ]
        self.filmed = [day for day in run.training if len(day.frame_times_s) > 1]
        self.metered = [day for day in run.training if day.cases(camera=False, meter=False).size]
        self.paired = [day for day in self.filmed if day.cases(meter=False).size]
        self.checked = [day for day in run.validation if day.cases(meter=False).size]

    @cached_property
    def seen(self) -> Arrays:
        return seen_examples(simulated_stretches(max(round(SEEING_SHARE * self._counts[0]), 1)))

    @cached_property
    def real_seen(self) -> Arrays | None:
        count = min(sum(len(day.frames) for day in self.filmed), MAX_SEEN_FRAMES)
        return real_examples(self.filmed, count, self._run.rng("real views")) if count else None

    @cached_property
    def fields(self) -> Days:
        groups = [[day for day in days if len(day["time_s"]) > 1] for days in self._real_followed.values()]
        simulated = (self._simulated_followed, np.sqrt(SIMULATED_WORTH_DAYS["fields"]))
        return [simulated, *((days, np.sqrt(len(days))) for days in groups if days)]

    def meter_mix(self, days: Sequence[Day]) -> Mix:
        """Sites count by the root of their days, so that one long record does not drown the others."""
        mix = [(self._simulated_meter, np.sqrt(SIMULATED_WORTH_DAYS["meter"]))]
        for own in _by_site(days).values():
            arrays = [meter_arrays(day) for day in own]
            mix.append((Cases.join(arrays), np.sqrt(len(own)) * (1 if own[0].site.plant else 0.4)))
            if own[0].site.plant is None:
                plants = [
                    as_random_plant(each, self._run.rng(own[0].name, n)) for n, each in enumerate(arrays)
                ]
                mix.append((Cases.join(plants), np.sqrt(len(own)) * 0.6))
        return mix

    def head_mix(self, days: Sequence[Day]) -> Mix:
        mix = [(self._simulated_head, np.sqrt(SIMULATED_WORTH_DAYS["head"]))]
        for own in _by_site(days).values():
            found = (cases.get(day.name) for cases in (self.head_cases, self._varied_cases) for day in own)
            if arrays := [each for each in found if each and len(each["row"])]:
                mix.append((Cases.join(arrays), np.sqrt(len(own))))
        return mix

    @cached_property
    def head_cases(self) -> dict[str, Arrays]:
        return self._real_cases("futures", [*self.paired, *self.checked], lambda day, _: day)

    @cached_property
    def _varied_cases(self) -> dict[str, Arrays]:
        days = self.paired if len(self.paired) <= MAX_VARIED_DAYS else []
        return self._real_cases(
            "varied-futures", days, lambda day, rng: perhaps_clipped(recoloured(day, rng), rng)
        )

    def _real_cases(
        self, name: str, days: Sequence[Day], vary: Callable[[Day, np.random.Generator], Day]
    ) -> dict[str, Arrays]:
        backend = TorchBackend(self._model)

        def prepare(day: Day) -> Arrays:
            rng = self._run.rng(f"{name} {day.name}")
            day = vary(day, rng)
            return head_arrays(
                day, followed_arrays(day, self._model.seer), backend, MAX_REAL_CASES // len(days), rng
            )

        return dict(
            zip((day.name for day in days), prepared_days(self._run, name, days, prepare), strict=True)
        )

    @cached_property
    def _simulated_followed(self) -> list[Arrays]:
        truths = self._truths
        return prepared_days(
            self._run,
            "followed",
            list(truths),
            lambda day: followed_arrays(day, self._model.seer, truths[day]),
        )

    @cached_property
    def _real_followed(self) -> dict[str, list[Arrays]]:
        def prepare(day: Day) -> Arrays:
            most = max(MAX_KEPT_FRAMES // len(self.filmed), 60)
            first = self._run.rng(day.name).integers(max(len(day.frames) - most, 0) + 1)
            kept = slice(first, first + most)
            part = replace(day, frames=day.frames[kept], frame_times_s=day.frame_times_s[kept])
            return followed_arrays(part, self._model.seer)

        return {
            site: prepared_days(self._run, "followed", own, prepare)
            for site, own in _by_site(self.filmed).items()
        }

    @cached_property
    def _simulated_head(self) -> Cases:
        followed, backend = (
            dict(zip(self._truths, self._simulated_followed, strict=True)),
            TorchBackend(self._model),
        )

        def prepare(day: Day) -> Arrays:
            rng = self._run.rng("simulated futures", int(day.frame_times_s[0]))
            return head_arrays(perhaps_clipped(day, rng), followed[day], backend, CASES_A_STRETCH, rng)

        return Cases.join(
            [
                each
                for each in prepared_days(self._run, "futures", list(followed), prepare)
                if len(each["row"])
            ]
        )

    @cached_property
    def _simulated_meter(self) -> Cases:
        return Cases.join([meter_arrays(day) for day in simulated_meter_days(self._counts[1])])

    @cached_property
    def _truths(self) -> dict[Day, np.ndarray]:
        return {stretch.day: stretch.truth for stretch in simulated_stretches(self._counts[0])}


def _by_site(days: Sequence[Day]) -> dict[str, list[Day]]:
    sites: dict[str, list[Day]] = {}
    for day in days:
        sites.setdefault(day.site.site.name, []).append(day)
    return sites
