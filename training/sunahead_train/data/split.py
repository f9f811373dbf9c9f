"""Parting a data set by whole days, since neighbouring minutes are nearly the same case."""

from collections.abc import Collection, Sequence
from itertools import groupby
from typing import Any

from sunahead.errors import SunaheadError
from sunahead_train.data.day import Day

VALIDATION_SHARE = 0.2


def split_days(days: Sequence[Day], held_out: Collection[str] = ()) -> tuple[list[Day], list[Day]]:
    """Return training and validation days.

    `held_out` names the validation days as DATE, SITE/DATE or SITE. Without it they are a fifth of each
    site's days, evenly spaced in time; a site's only day is trained on.
    """
    chosen = named_days(days, held_out) if held_out else _evenly_spaced(days)
    if len(chosen) == len(days):
        raise SunaheadError("That leaves no day to train on. Hold out fewer days.")
    names = {day.name for day in chosen}
    return [day for day in days if day.name not in names], chosen


def named_days(days: Sequence[Day], names: Collection[str]) -> list[Day]:
    aliases = [{day.name, day.date, day.site.site.name} for day in days]
    if unknown := sorted(set(names).difference(*aliases)):
        raise SunaheadError(
            f"The data has no day or site '{unknown[0]}'. `sunahead dataset show` lists them."
        )
    return [day for day, known in zip(days, aliases, strict=True) if known.intersection(names)]


def days_trained_on(record: dict[str, Any]) -> set[str]:
    """Return the names of the days that a model, or any it was fine-tuned from, has trained on."""
    start = record.get("start")
    return set(record.get("training_days", ())) | (
        days_trained_on(start) if isinstance(start, dict) else set()
    )


def days_tuned_on(record: dict[str, Any]) -> set[str]:
    """Return the names of the days on which a model was validated, or its export measured."""
    return {*record.get("validation_days", ()), *record.get("export", {}).get("days", ())}


def split_for_export(days: Sequence[Day], record: dict[str, Any]) -> tuple[list[Day], list[Day]]:
    """Return the days to fine-tune a model on, and those to score it on. They overlap only if they must."""
    seen, filmed = days_trained_on(record), [day for day in days if day.cases().size]
    training, validation = [d for d in days if d.name in seen], [d for d in filmed if d.name not in seen]
    if filmed and len(validation) == len(filmed):  # all new to the model
        training, validation = split_days(filmed)
    return training, validation or filmed


def _evenly_spaced(days: Sequence[Day]) -> list[Day]:
    chosen = []
    for _, group in groupby(sorted(days, key=lambda day: day.name), lambda day: day.site.site.name):
        own = list(group)
        count = min(len(own) - 1, max(1, round(len(own) * VALIDATION_SHARE)))
        chosen += [own[int((number + 0.5) * len(own) / count)] for number in range(count)]
    return chosen
