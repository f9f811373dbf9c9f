"""From cases to sums by day, and from sums to scores.

Sums add up over any days, so a long record is scored a few days at a time and its cases need not be kept.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sunahead.metrics import skill

RESAMPLES = 2000
Scores = dict[str, Any]


def quantile_terms(cases: pd.DataFrame) -> dict[str, pd.Series]:
    """Return what is summed of cases from `with_scores`."""
    return {name: cases[name] for name in ("crps", "winkler90", "covered", "below", "error", "truth")} | {
        "squared_error": cases.error**2,
        "median_miss": cases.median_error.abs(),
        "reference_miss": cases.reference_error.abs(),
        "reference_squared_error": cases.reference_error**2,
        "squared_truth": cases.truth**2,
    }


def ramp_terms(cases: pd.DataFrame, warned_from: float) -> dict[str, pd.Series]:
    """Return what is summed of cases from `ramp_outcomes`."""
    warned = cases.probability >= warned_from
    return {
        "events": cases.happened,
        "warnings": warned,
        "hits": warned & cases.happened,
        "brier": (cases.probability - cases.happened) ** 2,
    }


def sums_by(cases: pd.DataFrame, keys: list[str], terms: dict[str, pd.Series]) -> pd.DataFrame:
    """Return the sum of each term, and the number of `cases`, for each value of the keys."""
    table = cases[keys].assign(cases=1, **{name: term.to_numpy() for name, term in terms.items()})
    return table.groupby(keys, as_index=False, sort=False).sum()


def quantile_scores(sums: pd.DataFrame) -> Scores:
    count = sums.cases.sum()
    mean = sums.select_dtypes("number").sum() / count
    return {
        "days": sums.day.nunique(),
        "cases": count,
        "crps": mean.crps,
        "crps_skill": skill(mean.crps, mean.reference_miss),
        "rmse": mean.squared_error**0.5,
        "rmse_skill": skill(mean.squared_error**0.5, mean.reference_squared_error**0.5),
        "mae": mean.median_miss,
        "mbe": mean.error,
        "r2": skill(mean.squared_error, _variance(mean.truth, mean.squared_truth)),
        "winkler90": mean.winkler90,
        "coverage90": mean.covered,
    }


def ramp_scores(sums: pd.DataFrame) -> Scores:
    cases, events, warnings, hits = (sums[name].sum() for name in ("cases", "events", "warnings", "hits"))
    return {
        "cases": cases,
        "events": events,
        "warnings": warnings,
        "hits": hits,
        "precision": ratio(hits, warnings),
        "recall": ratio(hits, events),
        "f1": ratio(2 * hits, warnings + events),
        "brier": sums.brier.sum() / cases,
    }


def first_clouds(sums: pd.DataFrame) -> pd.DataFrame:
    """Return the sums of the down ramps that follow calm minutes."""
    return sums[sums.calm & (sums.direction == "down")] if len(sums) else sums


def table_by(sums: pd.DataFrame, keys: list[str], scores: Callable[[pd.DataFrame], Scores]) -> pd.DataFrame:
    groups = sums.groupby(keys) if len(sums) else ()
    return pd.DataFrame([dict(zip(keys, values, strict=True)) | scores(group) for values, group in groups])


def with_all(sums: pd.DataFrame, key: str) -> pd.DataFrame:
    """Return the rows twice, the second time with "all" as their `key`."""
    return pd.concat([sums, sums.assign(**{key: "all"})])


def skill_interval(scores: np.ndarray, reference_scores: np.ndarray) -> list[float] | None:
    """Return the 95 % interval of the skill, from each day's summed scores. One day gives none.

    Days are drawn with replacement, the same ones for both, so the weather they share cancels.
    """
    if len(scores) < 2:
        return None
    drawn = np.random.default_rng(0).integers(len(scores), size=(RESAMPLES, len(scores)))
    references = reference_scores[drawn].sum(1)
    if not (references > 0).all():
        return None
    return np.quantile(1 - scores[drawn].sum(1) / references, [0.025, 0.975]).tolist()


def gain(name: str, sums: pd.DataFrame, score: str, reference: str) -> Scores:
    """Return 1 - score / reference as `name`, and its interval as `name`_interval."""
    scores, references = sums.groupby("day")[[score, reference]].sum().to_numpy().T
    return {
        name: skill(scores.sum(), references.sum()),
        f"{name}_interval": skill_interval(scores, references),
    }


def ratio(part: float, whole: float) -> float:
    return part / whole if whole else float("nan")


def _variance(mean: float, mean_square: float) -> float:
    """Return zero for a steady value, where the difference is rounding error."""
    variance = mean_square - mean**2
    return variance if variance > 1e-12 * mean_square else 0.0
