"""From a trained model to a bundle: dense, pruned, sparse, then a lower precision, measured at each stage."""

import copy
import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sunahead.backends.reference import with_references
from sunahead.bundles.bundle import Bundle
from sunahead.bundles.manifest import Manifest, Precision
from sunahead.errors import SunaheadError
from sunahead_export.blends import fit_calibration
from sunahead_export.borrowed_expert import shipped_expert
from sunahead_export.distillation import distil
from sunahead_export.half import to_half, with_half_weights
from sunahead_export.measuring import ScoringBackend, measure, spread_cases
from sunahead_export.onnx_graphs import export_graphs
from sunahead_export.parity import check_against_pytorch
from sunahead_export.plan import TRIED_PRUNING, Plan
from sunahead_export.pruning import prune_channels
from sunahead_export.quantization import calibrate, enable
from sunahead_export.recording import Runs, record_runs, run_every_graph
from sunahead_export.sensitivity import sensitivities
from sunahead_export.sparsity import layers_with_pattern, make_sparse
from sunahead_export.stages import Stage, Stages
from sunahead_export.tensorrt_rules import broken_rules
from sunahead_train.data.day import Day
from sunahead_train.loop.run import Run
from sunahead_train.loop.workers import Workers
from sunahead_train.presets.base import Model, Preset
from sunahead_train.timing import forecast_seconds

SENSITIVE_ERROR = 0.05  # a layer that alone moves an output by this share of its spread stays float
RECOVERY_RATE, QUANTIZED_RATE = 5e-4, 5e-5  # learning rates of distillation


class Export:
    """Training days calibrate and fine-tune. Validation days measure, and choose the float layers."""

    def __init__(
        self, preset: Preset, model: Model, training: Sequence[Day], validation: Sequence[Day], plan: Plan
    ) -> None:
        self._preset, self._dense, self._training, self._plan = preset, model, training, plan
        self._validation_days = [day.name for day in validation]
        self._cases = spread_cases(validation, plan.cases)
        self._histories = [case.history for case in spread_cases(training, plan.cases)]
        if not self._cases or not self._histories:
            raise SunaheadError("Export needs days with both frames and power. See `sunahead dataset show`.")
        self._cloudy = max(self._cases, key=lambda case: np.nanstd(case.history.index[-30:])).history
        self._manifest = Manifest(
            name=plan.name,
            version=plan.version,
            sampling=model.sampling(),
            calibration=model.calibration or {},
        )
        self._model = copy.deepcopy(model)
        self._float_layers: list[str] = []
        self.stages = Stages(plan.tolerance)

    def run(self) -> Bundle:
        """Return the finished bundle, or raise SunaheadError. Either way `stages` holds what was measured."""
        plan = self._plan
        self._start()
        if plan.prune != 0:
            self._prune()
        if plan.sparse:
            self._sparsify()
        full = self.stages.done[-1]
        # Made now, since quantizing changes the model.
        half_twin = with_half_weights(self._model) if plan.scores_in_pytorch else None
        if plan.precision == "fp16":
            self.stages.accept(self._half(full, half_twin), "Use --precision fp32")
        if plan.precision == "int8":
            self._quantize()
        bundle = self.stages.done[-1].bundle
        if plan.fallback and bundle.manifest.precision != "fp32":
            bundle = self._with_fallback(bundle, full, half_twin)
        about = {"days": self._validation_days, "cases": len(self._cases), "tolerance": plan.tolerance}
        about |= {"stages": self.stages.record(), "float_layers": self._float_layers}
        about["device"] = plan.device.type
        seen = {*self._dense.record.get("training_days", ()), *(day.name for day in self._training)}
        record = self._dense.record | {"training_days": sorted(seen), "export": about}
        manifest = bundle.manifest.model_copy(update={"training": record})
        bundle = self._with_references(replace(bundle, manifest=manifest))
        if half_twin:  # the scores are PyTorch's, and hold for the graphs only if the two agree
            check_against_pytorch(bundle, half_twin if plan.precision == "fp16" else self._model)
        return bundle

    def _start(self) -> None:
        _say(f"Exporting the dense model, to be scored on {len(self._cases)} cases.")
        graphs = self._graphs()
        bundle = self._bundle(graphs, "fp32")
        plan, sampling = self._plan, self._manifest.sampling
        each_s = forecast_seconds(sampling, ScoringBackend(bundle, self._twin()), self._cloudy, plan.futures)
        _say(plan.duration_note(each_s, len(self._cases), fits_blend=not self._manifest.calibration))
        check_against_pytorch(self._with_references(bundle), self._dense)
        if not self._manifest.calibration:
            _say("Fitting the blend with the history expert.")
            calibration = fit_calibration(bundle, self._cases, plan.futures, plan.seed, self._twin())
            self._manifest = self._manifest.model_copy(update={"calibration": calibration})
        self.stages.done.append(self._measured("dense FP32", graphs, "fp32"))

    def _prune(self) -> None:
        share = self._plan.prune or TRIED_PRUNING
        model = self._model.to(self._plan.device)
        if not (count := prune_channels(model, share, lambda: self._record(model))):
            _say("Pruning is skipped: the model has no layer that can lose channels.")
            return
        _say(f"Pruned {share:.0%} of the channels in {count} places.")
        stage = self._measured("pruned", self._graphs(), "fp32")
        if self._plan.steps and self.stages.excess(stage, share=0.25):
            before = copy.deepcopy(self._model)
            self._fine_tune("recovery", RECOVERY_RATE)
            recovered = self._measured("pruned, recovered", self._graphs(), "fp32")
            if self.stages.loss(recovered) < self.stages.loss(stage):
                self.stages.done.append(stage)
                stage = recovered
            else:
                _say("Fine-tuning made it no better, and is undone.")
                self._model = before
        if self._plan.prune is None and (excess := self.stages.excess(stage, share=0.5)):
            _say(f"Pruning is undone, as {excess} for pruning without --prune.")
            self._model = copy.deepcopy(self._dense)
            del self.stages.done[1:]
        else:
            self.stages.accept(stage, "Prune less, give more --steps")

    def _sparsify(self) -> None:
        masked = make_sparse(self._model)
        if not masked:
            raise SunaheadError("No layer is wide enough for 2:4 sparsity. Leave --sparse out.")
        self._fine_tune("sparsity", RECOVERY_RATE)
        stage = self._measured("2:4 sparse", self._graphs(), "fp32")
        found = sum(map(layers_with_pattern, stage.graphs.values()))
        if found < masked:
            raise SunaheadError(f"Only {found} of {masked} layers kept the 2:4 pattern. Leave --sparse out.")
        _say(f"The 2:4 pattern holds in {found} layers of the ONNX graphs.")
        self.stages.accept(stage, "Leave --sparse out, give more --steps")

    def _quantize(self) -> None:
        _say(f"Calibrating INT8 on {len(self._histories)} forecasts.")
        runs: Runs = {}
        quantizers = calibrate(
            self._model.to(self._plan.device), lambda: runs.update(self._record(self._model))
        )
        if not quantizers:
            raise SunaheadError("No layer is large enough for INT8. Use --precision fp16 or fp32.")
        errors = sensitivities(self._model, quantizers, runs)
        ranked, most = list(errors), len(errors) // 2
        spared = min(sum(error > SENSITIVE_ERROR for error in errors.values()), most // 2)
        enable(quantizers, ranked[spared:])
        if self._plan.qat:
            self._fine_tune("quantization", QUANTIZED_RATE, runs)
        while True:
            stage = self._measured("INT8", self._graphs(), "int8")
            if spared == most or not (excess := self.stages.excess(stage)):
                break
            _say(f"With {spared} of {len(ranked)} layers in floating point, {excess}.")
            spared = min(max(1, 2 * spared), most)
            enable(quantizers, ranked[spared:])
        self._float_layers = ranked[:spared]
        named = ", ".join(f"{name} ({errors[name]:.1%})" for name in self._float_layers) or "none"
        _say(f"INT8 in {len(ranked) - spared} layers. Sensitive ones kept in floating point: {named}.")
        self.stages.accept(stage, f"Try {'more --steps' if self._plan.qat else '--qat'} or --precision fp16")

    def _with_fallback(self, bundle: Bundle, full: Stage, half_twin: Model | None) -> Bundle:
        """Add the lowest precision above the bundle's own that keeps to the tolerance."""
        if bundle.manifest.precision == "int8":
            half = self._half(full, half_twin)
            if not self.stages.excess(half):
                self.stages.done.append(replace(half, name="FP16 fallback"))
                full = half
        differing = {name: graph for name, graph in full.graphs.items() if graph != bundle.graphs[name]}
        return replace(bundle, fallbacks={full.bundle.manifest.precision: differing})

    def _half(self, full: Stage, twin: Model | None) -> Stage:
        return self._measured(
            "FP16", {name: to_half(graph) for name, graph in full.graphs.items()}, "fp16", twin
        )

    def _twin(self, model: Model | None = None) -> Model | None:
        """Return the model to score in place of its graphs, if a GPU is to do that."""
        return (model or self._model).to(self._plan.device) if self._plan.scores_in_pytorch else None

    def _fine_tune(self, stage: str, learning_rate: float, runs: Runs | None = None) -> None:
        plan = self._plan
        if not plan.steps:
            return
        run = Run(self._training, [], plan.steps, plan.seed, fine_tuning=True, workers=Workers(plan.device))
        student = self._model.to(plan.device).requires_grad_(True)
        if self._preset.fine_tune:
            self._preset.fine_tune(student, run)
        else:
            teacher = self._dense.to(plan.device)
            distil(stage, student, teacher, runs or self._record(teacher), run, learning_rate)

    def _record(self, model: Model) -> Runs:
        return record_runs(model, self._histories, self._plan.seed)

    def _graphs(self) -> dict[str, bytes]:
        return export_graphs(self._model.cpu())

    def _bundle(self, graphs: dict[str, bytes], precision: Precision) -> Bundle:
        faults = [f"'{name}': {fault}" for name, graph in graphs.items() for fault in broken_rules(graph)]
        if faults:
            raise SunaheadError(
                f"No bundle was written: the {precision} graphs break TensorRT's rules. Change the network."
                + "".join(f"\n  {fault}" for fault in faults)
            )
        borrowed = {} if "expert" in graphs else {"expert": shipped_expert()}
        return Bundle(self._manifest.model_copy(update={"precision": precision}), graphs | borrowed)

    def _measured(
        self, name: str, graphs: dict[str, bytes], precision: Precision, model: Model | None = None
    ) -> Stage:
        _say(f"Scoring: {name}.")
        bundle = self._bundle(graphs, precision)
        measured = measure(bundle, self._cases, self._plan.futures, self._plan.seed, self._twin(model))
        return Stage(name, graphs, bundle, measured)

    def _with_references(self, bundle: Bundle) -> Bundle:
        return with_references(
            bundle, lambda backend: run_every_graph(backend, self._manifest.sampling, self._cloudy)
        )


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
