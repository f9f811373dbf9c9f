"""The tables that `sunahead score` prints."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sunahead.errors import SunaheadError
from sunahead.forecasting.message import format_time
from sunahead.metrics import precision_and_recall, skill
from sunahead.observations import to_datetime
from sunahead.scoring.cases import CLOUDY_LEAD_MIN, Truth, quantile_cases, ramp_cases
from sunahead.scoring.forecast_file import Forecasts

HEADINGS = {
    "crps": "CRPS",
    "crps_skill": "CRPS skill",
    "rmse": "RMSE",
    "rmse_skill": "RMSE skill",
    "mae": "MAE",
    "winkler90": "Winkler",
    "coverage90": "coverage",
    "brier": "Brier",
}
_PERCENTAGES = {"crps_skill", "rmse_skill", "coverage90", "precision", "recall"}


@dataclass(frozen=True, eq=False)
class Scorecard:
    forecasts: Forecasts
    truth: Truth
    cases: pd.DataFrame
    ramp_probability: float
    horizons: pd.DataFrame  # by sky and minutes ahead
    ramps: pd.DataFrame  # by sky, window and direction
    day_minutes: int  # the horizon that `days` is about
    days: pd.DataFrame

    def notes(self) -> list[str]:
        forecasts, left_out = self.forecasts, len(self.forecasts.steps) - len(self.cases)
        notes = [
            f"{forecasts.modes.total()} forecasts gave {len(self.cases)} cases. {left_out} were left out for "
            f"want of a reading, curtailment, or a zenith angle past {self.truth.max_zenith_deg:g} degrees.",
            f"Errors are in {self.truth.plant.unit}, and skill is against smart persistence. Winkler and "
            "coverage are for the 90 % interval.",
            f"A ramp counts as warned of from a probability of {self.ramp_probability:g}.",
        ]
        if forecasts.levels[0] > 0.05 or forecasts.levels[-1] < 0.95:
            notes.append("The quantiles stop short of 5 % and 95 %, so the interval is narrower than 90 %.")
        if forecasts.repeats:
            notes.append(f"Messages left out because they repeat an issue time: {forecasts.repeats}.")
        return notes

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables as text, by title."""
        tables = {
            "By sky and horizon": _without_repeats(self.horizons),
            "Ramps": _without_repeats(self.ramps),
            f"By day, {self.day_minutes} minutes ahead": self.days,
        }
        return {
            title: table.apply(_as_text).rename(columns=HEADINGS)
            for title, table in tables.items()
            if len(table)
        }

    def to_json(self) -> str:
        tables = {"horizons": self.horizons, "ramps": self.ramps, "days": self.days}
        records = {name: json.loads(table.to_json(orient="records")) for name, table in tables.items()}
        about = {
            "unit": self.truth.plant.unit,
            "modes": self.forecasts.modes,
            "models": self.forecasts.models,
        }
        return json.dumps({"schema": 1} | about | records, indent=1)


def make_scorecard(forecasts: Forecasts, truth: Truth, ramp_probability: float = 0.5) -> Scorecard:
    cases, issued_s = quantile_cases(forecasts, truth), np.unique(forecasts.steps[:, 0])
    if cases.empty:
        first, last = (format_time(to_datetime(time_s)) for time_s in issued_s[[0, -1]])
        raise SunaheadError(
            f"No forecast can be scored. They run from {first} to {last}, and each needs daylight, a reading "
            "in the minute before it and one at its horizon. Check the power file's dates and time zone."
        )
    cloudy = truth.cloudy_days(issued_s)
    cases, ramps = (
        table.assign(sky=np.where(table.day.isin(cloudy), "cloudy", "clear"))
        for table in (cases, ramp_cases(forecasts, truth))
    )
    day_minutes = int(min(cases.minutes.unique(), key=lambda minutes: abs(minutes - CLOUDY_LEAD_MIN)))
    days = _table(cases[cases.minutes == day_minutes], ["day", "sky", "minutes"], _quantile_scores)
    return Scorecard(
        forecasts,
        truth,
        cases,
        ramp_probability,
        horizons=_table(_with_all_skies(cases), ["sky", "minutes"], _quantile_scores),
        ramps=_table(
            _with_all_skies(ramps.assign(warned=ramps.probability >= ramp_probability)),
            ["sky", "minutes", "direction"],
            _ramp_scores,
        ),
        day_minutes=day_minutes,
        days=days.drop(columns="days"),
    )


def _with_all_skies(cases: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([cases, cases.assign(sky="all")])


def _without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    """Under one kind of sky, the rows for all skies would say the same again."""
    return table[table.sky != "all"] if len(table) and table.sky.nunique() == 2 else table


def _table(
    cases: pd.DataFrame, keys: list[str], scores: Callable[[pd.DataFrame], dict[str, Any]]
) -> pd.DataFrame:
    rows = [dict(zip(keys, values, strict=True)) | scores(group) for values, group in cases.groupby(keys)]
    return pd.DataFrame(rows)


def _quantile_scores(cases: pd.DataFrame) -> dict[str, Any]:
    rmse, reference_rmse = (np.sqrt(np.mean(cases[name] ** 2)) for name in ("error", "reference_error"))
    return {
        "days": cases.day.nunique(),
        "cases": len(cases),
        "crps": cases.crps.mean(),
        "crps_skill": skill(cases.crps.mean(), cases.reference_error.abs().mean()),
        "rmse": rmse,
        "rmse_skill": skill(rmse, reference_rmse),
        "mae": cases.median_error.abs().mean(),
        "winkler90": cases.winkler90.mean(),
        "coverage90": cases.covered.mean(),
    }


def _ramp_scores(cases: pd.DataFrame) -> dict[str, Any]:
    precision, recall = precision_and_recall(cases.warned, cases.happened)
    return {
        "cases": len(cases),
        "events": cases.happened.sum(),
        "warnings": cases.warned.sum(),
        "precision": precision,
        "recall": recall,
        "brier": np.mean((cases.probability - cases.happened) ** 2),
    }


def _as_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind != "f":
        return column.astype(str)
    form = "{:.1%}" if column.name in _PERCENTAGES else "{:.3f}"
    return column.map(lambda value: "-" if np.isnan(value) else form.format(value))
