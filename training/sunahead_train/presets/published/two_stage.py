"""Any generator of future frames, followed by any regressor from a frame to power."""

from pathlib import Path

from sunahead.bundles.manifest import Sampling
from sunahead.errors import SunaheadError
from sunahead_train.data.split import days_trained_on
from sunahead_train.loop.checkpoint import load_model
from sunahead_train.loop.run import Run
from sunahead_train.presets.base import Config, Graph
from sunahead_train.presets.published.diffusion_generator import DiffusionGenerator
from sunahead_train.presets.published.frame_model import FrameModel, shown
from sunahead_train.presets.published.generator import Baseline, Generator
from sunahead_train.presets.published.options import (
    BaselineOptions,
    DiffusionOptions,
    RecurrentOptions,
    TokenOptions,
    TwoStageOptions,
    parse,
)
from sunahead_train.presets.published.recurrent_generator import RecurrentGenerator
from sunahead_train.presets.published.regressor import Generated, Regressor
from sunahead_train.presets.published.time_shift import search_time_shift
from sunahead_train.presets.published.token_generator import TokenGenerator

GENERATORS: dict[type, type[Generator]] = {
    BaselineOptions: Baseline,
    RecurrentOptions: RecurrentGenerator,
    TokenOptions: TokenGenerator,
    DiffusionOptions: DiffusionGenerator,
}
REGRESSOR_SHARE = 0.2  # of the steps, when both stages are trained


class TwoStageModel(FrameModel):
    def __init__(self, config: Config) -> None:
        options = parse(TwoStageOptions, config)
        super().__init__(config, options.generator.layout)
        self.options = options
        self.generator = GENERATORS[type(options.generator)](options.generator)
        self.regressor = Regressor(options.regressor)

    @property
    def futures(self) -> int:
        return 1 if self.generator.sampler == "direct" else self.options.futures

    def graphs(self) -> dict[str, Graph]:
        return self.generator.graphs(self.futures) | {
            "regress": self.regressor.graph(self.layout, self.futures)
        }

    def sampling(self) -> Sampling:
        generator = self.generator
        return self.frame_sampling(
            generator.sampler, self.futures, self.regressor.scale(), **generator.settings()
        )

    def fit(self, run: Run) -> None:
        taken = {part for part in ("generator", "regressor") if self._take_trained(part, run)}
        options, steps = self.options, run.steps
        self.forecast_cases(run)  # days without power fail now, not after the generator's hours
        shift_s = options.regressor.time_shift_s
        if options.regressor.search_time_shift and "regressor" not in taken:
            shift_s = self.record["time_shift_s"] = search_time_shift(run.training)
            if run.workers.is_first:
                print(f"Frames and power agree best at regressor.time_shift_s={shift_s:g}.", flush=True)
        if "generator" not in taken and not isinstance(self.generator, Baseline):
            steps = 0 if "regressor" in taken else run.share(REGRESSOR_SHARE)
            self.generator.fit(run, run.steps - steps, options.batch_size)
        if "regressor" not in taken:
            generated = self._generate(run) if options.regressor.generated_share else []
            self.regressor.fit(run, steps, options.batch_size, self.layout.leads_min, shift_s, generated)
        self.fit_mixture(run, options.fit_cases)

    def _take_trained(self, part: str, run: Run) -> bool:
        """Replace a stage, options and all, with that of the run which its `trained` option names."""
        if not (path := self.config[part]["trained"]):
            return False
        _, other = load_model(Path(path).expanduser())
        if not isinstance(other, TwoStageModel):
            raise SunaheadError(f"{path} has no {part} of frames. Name a run of a two-stage preset.")
        setattr(self, part, getattr(other, part).to(run.device))
        self.config = self.config | {part: other.config[part]}
        if part == "generator":
            self.config["futures"] = other.config["futures"]
        self.options = parse(TwoStageOptions, self.config)
        self.set_layout(self.generator.layout)
        self.record["config"] = self.config
        # So that nothing is later scored on days that this stage has seen.
        seen = {*self.record.get("training_days", ()), *(day.name for day in run.training)}
        self.record["training_days"] = sorted(seen | days_trained_on(other.record))
        return True

    def _generate(self, run: Run) -> list[Generated]:
        """Return one generated future for each of some training cases, frame by frame."""
        training, _ = self.forecast_cases(run, self.options.regressor.folds)
        sampler, rng, generated = self.sampler(), run.rng("generated frames"), []
        for case in shown(training, self.options.fit_cases, "generated frames", run):
            rgb = sampler.members(case.day.history(case.number), 1, rng).rgb
            assert rgb is not None
            generated += [(case, *each) for each in zip(self.layout.leads_min, rgb[0].copy(), strict=True)]
        return generated
