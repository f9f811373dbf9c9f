"""Comparing models, the history expert and smart persistence over many days."""

import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from sunahead.bundles.bundle import DEFAULT_BUNDLE
from sunahead.errors import SunaheadError
from sunahead.solar.plant import Plant
from sunahead_train.data.day import Day
from sunahead_train.data.split import days_trained_on, days_tuned_on
from sunahead_train.evaluation.models import RunBackend, open_model
from sunahead_train.evaluation.nowcasts import regressor_of
from sunahead_train.evaluation.running import DayResult, Example, evaluate_day
from sunahead_train.evaluation.settings import EXPERT, PERSISTENCE, Contender, Settings
from sunahead_train.evaluation.summary import Summary, summarise
from sunahead_train.loop.workers import CPU
from sunahead_train.timing import duration_text

EXAMPLE_DAYS = 3
FEW_DAYS = 10


def open_contenders(paths: Sequence[Path], device: torch.device = CPU) -> list[Contender]:
    """Return the models, named by their files or folders, and then the shipped one without its camera."""
    stems = {path: path.resolve().name if path.is_dir() else path.stem for path in paths}
    taken = [*stems.values(), EXPERT, PERSISTENCE]
    contenders = [
        Contender(stem if taken.count(stem) == 1 else str(path), open_model(path, device))
        for path, stem in stems.items()
    ]
    return [*contenders, Contender(EXPERT, open_model(DEFAULT_BUNDLE), sees_frames=False)]


def compare(
    contenders: Sequence[Contender], days: Sequence[Day], settings: Settings
) -> tuple[Summary, list[Example]]:
    return conclude(contenders, days, evaluate_days(contenders, days, settings), settings)


def evaluate_days(
    contenders: Sequence[Contender], days: Sequence[Day], settings: Settings
) -> list[DayResult]:
    results, started_s = [], time.monotonic()
    for done, day in enumerate(days):
        left_s = (time.monotonic() - started_s) * (len(days) - done) / max(done, 1)
        left = f", about {duration_text(left_s)} left" if done else ""
        print(f"[{done + 1}/{len(days)}] {day.name}{left}", file=sys.stderr, flush=True)
        if result := evaluate_day(day, contenders, settings):
            results.append(result)
            _keep_hardest_examples(results)
    return results


def conclude(
    contenders: Sequence[Contender], days: Sequence[Day], results: Sequence[DayResult], settings: Settings
) -> tuple[Summary, list[Example]]:
    """Sum up the results of `days`, which may come in any order."""
    if not results:
        raise SunaheadError(
            "These days hold no case to score. See `sunahead dataset show`, or lower --every."
            + " Horizon 0 and --true-frames need a frame in the minute that is scored."
            * (settings.true_frames or 0 in settings.horizons_min)
        )
    results = sorted(results, key=lambda result: (result.cases.site.iloc[0], result.cases.day.iloc[0]))
    _keep_hardest_examples(results)
    units = {day.site.site.name: Plant(day.site).unit for day in days}
    notes = list(_notes(results, settings))
    notes += [note for each in contenders for note in _model_notes(each, days, results, settings)]
    return summarise(results, units, notes), [example for result in results for example in result.examples]


def _keep_hardest_examples(results: Sequence[DayResult]) -> None:
    for easier in sorted(results, key=lambda each: -each.difficulty)[EXAMPLE_DAYS:]:
        easier.examples.clear()


def _notes(results: Sequence[DayResult], settings: Settings) -> Iterator[str]:
    yield (
        f"One forecast every {settings.every_min} minutes, with {settings.futures} futures and the sun "
        f"within {settings.max_zenith_deg:g} degrees of the zenith. Skill is against smart persistence, "
        "whose predicted frame is the latest one. Camera gain is CRPS skill over the same model without "
        "frames. Brackets hold the 95 % interval from resampling whole days. Winkler and coverage are for "
        "the 90 % interval, and NLL is of the clear-sky index."
    )
    if settings.alone:
        yield (
            "Rows marked 'alone' are the camera's networks without the history expert, up to their reach. "
            "Rows marked 'point' are the mean of their outputs, before any spread is added."
        )
    if settings.true_frames:
        yield (
            "Rows marked 'true frame' read the power off the frame that came, which no forecast can know. "
            "All rows keep to the cases that have such a frame."
        )
    if 0 in settings.horizons_min:
        found = any((result.cases.minutes == 0).any() for result in results)
        yield "At horizon 0 no model has the meter." if found else "Horizon 0 has no case: it needs frames."
    if settings.best_of:
        yield f"Frames are the best of {settings.best_of}, chosen with hindsight."
    if len(results) < FEW_DAYS:
        yield f"With so few days ({len(results)}), the intervals understate how much the scores can vary."


def _model_notes(
    contender: Contender, days: Sequence[Day], results: Sequence[DayResult], settings: Settings
) -> Iterator[str]:
    name, manifest = contender.name, contender.model.bundle.manifest
    if seen := days_trained_on(manifest.training) & {day.name for day in days}:
        yield f"{name} was trained on {len(seen)} of these days, which flatters its scores."
    if tuned := days_tuned_on(manifest.training) & {day.name for day in days}:
        yield f"{name} was tuned on {len(tuned)} of these days, which flatters it a little."
    if isinstance(contender.model.backend, RunBackend) and not manifest.calibration:
        yield f"{name} is blended evenly with the history expert, until `sunahead export` fits the weights."
    if manifest.sampling.reach_min < max(settings.horizons_min) and contender.sees_frames:
        yield f"{name} is its history expert alone past {manifest.sampling.reach_min} minutes."
    if contender.sees_frames and not regressor_of(contender):
        if 0 in settings.horizons_min:
            yield f"{name} has no regressor of single frames, so its next minute stands in at horizon 0."
        if settings.true_frames:
            yield f"{name} has no regressor of single frames, and so no true-frame row."
    if blind := sum(result.blind[name] for result in results):
        yield f"{name} made {blind} forecasts without the camera, though there were frames."
    if faults := [result.faults[name] for result in results if name in result.faults]:
        yield f"{name} failed at times, and its fallback was scored: {faults[-1]}"
