"""Comparing bundles, the history expert and smart persistence over many days."""

import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from sunahead.backends import open_backend
from sunahead.bundles.bundle import DEFAULT_BUNDLE, read_bundle
from sunahead.errors import SunaheadError
from sunahead.forecasting.model import Model
from sunahead.solar.plant import Plant
from sunahead_train.data.day import Day
from sunahead_train.data.split import days_trained_on, days_tuned_on
from sunahead_train.evaluation.running import (
    EXPERT,
    PERSISTENCE,
    Contender,
    DayResult,
    Example,
    Settings,
    evaluate_day,
)
from sunahead_train.evaluation.summary import Summary, summarise

EXAMPLE_DAYS = 3
FEW_DAYS = 10


def open_contenders(paths: Sequence[Path]) -> list[Contender]:
    """Return the bundles, named by their files, and then the shipped model without its camera."""
    paths = list(dict.fromkeys(paths))
    stems = [path.stem for path in paths] + [EXPERT, PERSISTENCE]
    contenders = []
    for path in paths:
        is_default = str(path) == "default" and not path.is_file()
        if path.is_dir() and not is_default:
            raise SunaheadError(f"{path} is a folder. Make a bundle of a run with `sunahead export`.")
        name = path.stem if stems.count(path.stem) == 1 else str(path)
        contenders.append(Contender(name, _open(DEFAULT_BUNDLE if is_default else path)))
    return [*contenders, Contender(EXPERT, _open(DEFAULT_BUNDLE), sees_frames=False)]


def compare(
    contenders: Sequence[Contender], days: Sequence[Day], settings: Settings
) -> tuple[Summary, list[Example]]:
    results: list[DayResult] = []
    for number, day in enumerate(days, 1):
        print(f"[{number}/{len(days)}] {day.name}", file=sys.stderr, flush=True)
        if result := evaluate_day(day, contenders, settings):
            results.append(result)
            for easier in sorted(results, key=lambda each: -each.difficulty)[EXAMPLE_DAYS:]:
                easier.examples.clear()
    if not results:
        raise SunaheadError(
            "These days hold no case to score. See `sunahead dataset show`, or lower --every."
        )
    units = {day.site.site.name: Plant(day.site).unit for day in days}
    notes = list(_notes(contenders, days, results, settings))
    return summarise(results, units, notes), [example for result in results for example in result.examples]


def _open(path: Path) -> Model:
    bundle = read_bundle(path)
    return Model(bundle, open_backend(bundle))


def _notes(
    contenders: Sequence[Contender], days: Sequence[Day], results: Sequence[DayResult], settings: Settings
) -> Iterator[str]:
    yield (
        f"One forecast every {settings.every_min} minutes, with {settings.futures} futures. Skill is against "
        "smart persistence, whose predicted frame is the latest one. Brackets hold the 95 % interval from "
        "resampling whole days. Winkler and coverage are for the 90 % interval."
    )
    if settings.alone:
        yield "Rows marked 'alone' are the camera's networks without the history expert, up to their reach."
    if len(results) < FEW_DAYS:
        yield f"With so few days ({len(results)}), the intervals understate how much the scores can vary."
    faults = {name: fault for result in results for name, fault in result.faults.items()}
    for contender in contenders:
        manifest = contender.model.bundle.manifest
        if seen := days_trained_on(manifest.training) & {day.name for day in days}:
            yield f"{contender.name} was trained on {len(seen)} of these days, which flatters its scores."
        if tuned := days_tuned_on(manifest.training) & {day.name for day in days}:
            yield f"{contender.name} was tuned on {len(tuned)} of these days, which flatters it a little."
        if manifest.sampling.reach_min < max(settings.horizons_min) and contender.sees_frames:
            yield f"{contender.name} is its history expert alone past {manifest.sampling.reach_min} minutes."
        if blind := sum(result.blind[contender.name] for result in results):
            yield f"{contender.name} made {blind} forecasts without the camera, though there were frames."
        if contender.name in faults:
            yield f"{contender.name} failed at times, and its fallback was scored: {faults[contender.name]}"
