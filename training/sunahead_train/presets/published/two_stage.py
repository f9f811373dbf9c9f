"""Any generator of future frames, followed by any regressor from a frame to power."""

import math
from collections.abc import Collection
from typing import Any

from sunahead.bundles.manifest import Sampling
from sunahead.errors import SunaheadError
from sunahead.home import expand_home
from sunahead.sampling.frames.inputs import Arrays
from sunahead_train.data.split import days_trained_on
from sunahead_train.loop.cache import computed_once
from sunahead_train.loop.checkpoint import load_model
from sunahead_train.loop.run import Run
from sunahead_train.presets.base import Config, Graph
from sunahead_train.presets.published.diffusion_generator import DiffusionGenerator
from sunahead_train.presets.published.frame_model import FrameModel
from sunahead_train.presets.published.generator import Baseline, Generator
from sunahead_train.presets.published.imagenet import start_from_imagenet
from sunahead_train.presets.published.options import (
    BaselineOptions,
    DiffusionOptions,
    OwnGeneratorOptions,
    RecurrentOptions,
    TokenOptions,
    TwoStageOptions,
    parse,
)
from sunahead_train.presets.published.own_generator import OwnGenerator
from sunahead_train.presets.published.recurrent_generator import RecurrentGenerator
from sunahead_train.presets.published.regressor import Generated, Regressor
from sunahead_train.presets.published.time_shift import search_time_shift
from sunahead_train.presets.published.token_generator import TokenGenerator

GENERATORS: dict[type, type[Generator]] = {
    BaselineOptions: Baseline,
    RecurrentOptions: RecurrentGenerator,
    TokenOptions: TokenGenerator,
    DiffusionOptions: DiffusionGenerator,
    OwnGeneratorOptions: OwnGenerator,
}
PARTS = ("generator", "regressor")
REGRESSOR_SHARE = 0.2  # of the steps, when both stages are trained
MIN_REGRESSOR_STEPS = 50  # batch normalisation's statistics need about this many to settle


class TwoStageModel(FrameModel):
    def __init__(self, config: Config) -> None:
        options = parse(TwoStageOptions, config)
        super().__init__(config, options.generator.layout)
        self.options = options
        self.generator = GENERATORS[type(options.generator)](options.generator)
        self.regressor = Regressor(options.regressor)

    @property
    def futures(self) -> int:
        return self.options.futures if self.generator.stochastic else 1

    def graphs(self) -> dict[str, Graph]:
        regress = self.regressor.graph(self.layout)
        return self.generator.graphs(self.futures) | {"regress": regress}

    def sampling(self) -> Sampling:
        settings = self.generator.settings() | ({"regress_batch": 1} if self.futures > 1 else {})
        return self.frame_sampling(self.generator.sampler, self.futures, self.regressor.scale(), **settings)

    def fit(self, run: Run) -> None:
        parts = [part for part in PARTS if not self._take_trained(part, run)]
        self.forecast_cases(run)  # days without power fail now, not after the generator's hours
        if "regressor" in parts:
            self.regressor.scale.fit(run.training)
            if not run.fine_tuning:
                start_from_imagenet(self.regressor.folds, self.options.regressor)
            if self.options.regressor.search_time_shift:
                self._search_time_shift(run)
        self.fit_networks(run, parts)
        self.fit_mixture(run, self.options.fit_cases)

    def fit_networks(self, run: Run, parts: Collection[str] = PARTS) -> None:
        options, steps = self.options, run.steps
        if "generator" in parts and not isinstance(self.generator, Baseline):
            least = min(run.steps // 2, MIN_REGRESSOR_STEPS)
            steps = max(run.share(REGRESSOR_SHARE), least) if "regressor" in parts else 0
            self.generator.fit(run, run.steps - steps, options.batch_size)
        if "regressor" in parts:
            # No more forecasts than its batches can use, which spares a short recovery from pruning.
            frames = steps * options.batch_size * options.regressor.generated_share
            count = min(math.ceil(frames / len(self.layout.leads_min)), options.fit_cases)
            generated = self._generate(run, count) if count else []
            self.regressor.fit(run, steps, options.batch_size, self.layout.leads_min, generated)

    def _reconfigure(self, **changes: Any) -> None:
        self.config = self.record["config"] = self.config | changes
        self.options = parse(TwoStageOptions, self.config)
        self.regressor.options = self.options.regressor
        self.layout = self.generator.layout

    def _search_time_shift(self, run: Run) -> None:
        shift_s = search_time_shift(run.training)
        self._reconfigure(
            regressor=self.config["regressor"] | {"time_shift_s": shift_s, "search_time_shift": False}
        )
        if run.workers.is_first:
            print(f"Frames and power agree best at regressor.time_shift_s={shift_s:g}.", flush=True)

    def _take_trained(self, part: str, run: Run) -> bool:
        """Replace a stage, options and all, with that of the run which its `trained` option names."""
        if not (path := self.config[part]["trained"]):
            return False
        _, other = load_model(expand_home(path))
        if not isinstance(other, TwoStageModel):
            raise SunaheadError(f"{path} has no {part} of frames. Name a run of a two-stage preset.")
        setattr(self, part, getattr(other, part).to(run.device))
        self._reconfigure(**{part: other.config[part]})
        # So that nothing is later scored on days that this stage has seen.
        seen = {*self.record.get("training_days", ()), *(day.name for day in run.training)}
        self.record["training_days"] = sorted(seen | days_trained_on(other.record))
        return True

    def _generate(self, run: Run, count: int) -> list[Generated]:
        """Return one generated future for each of some training cases, frame by frame."""
        training, _ = self.forecast_cases(run, self.options.regressor.folds)
        cases, sampler = list(training.spread(count)), self.sampler()

        def generate(number: int) -> Arrays:
            history = cases[number].day.history(cases[number].number)
            rgb = sampler.members(history, 1, run.rng("generated frames", number)).rgb
            assert rgb is not None
            return {"rgb": rgb[0].copy()}

        futures = computed_once(run, "generated-frames", len(cases), generate)["rgb"]
        return [
            (case, lead, rgb)
            for case, future in zip(cases, futures, strict=True)
            for lead, rgb in zip(self.layout.leads_min, future, strict=True)
        ]
