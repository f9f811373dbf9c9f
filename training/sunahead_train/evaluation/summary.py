"""From scored cases to tables, with intervals from resampling whole days."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sunahead.metrics import skill
from sunahead_train.evaluation.running import EXPERT, PERSISTENCE, DayResult

RESAMPLES = 2000
_KEYS = ["site", "sky", "minutes"]
_HEADINGS = {
    **{"model": "Model", "sky": "Sky", "minutes": "Min", "day": "Day", "days": "Days", "cases": "Cases"},
    **{"crps": "CRPS", "rmse": "RMSE", "mae": "MAE", "mse": "MSE", "ssim": "SSIM", "vgg": "VGG"},
    **{"crps_skill": "CRPS skill", "expert_skill": "Over expert", "rmse_skill": "RMSE skill"},
    **{"winkler90": "Winkler", "coverage90": "Coverage"},
}
_PERCENTAGES = {"crps_skill", "expert_skill", "rmse_skill", "coverage90"}


@dataclass(frozen=True, eq=False)
class Summary:
    power: pd.DataFrame  # by site, sky, horizon and model
    frames: pd.DataFrame  # the same
    days: pd.DataFrame  # by site, day, horizon and model
    units: dict[str, str]  # by site
    notes: list[str]

    def tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield each table's title and its cells as text."""
        for site, unit in self.units.items():
            yield f"{site}: scores in {unit}", _as_text(self.power[self.power.site == site])
            if len(self.frames) and (self.frames.site == site).any():
                yield (
                    f"{site}: predicted frames, on 0 to 255",
                    _as_text(self.frames[self.frames.site == site]),
                )
            days = self.days[self.days.site == site]
            lead = min(days.minutes, key=lambda minutes: abs(minutes - 15))
            wide = days[days.minutes == lead].pivot(
                index=["day", "sky", "cases"], columns="model", values="crps"
            )
            wide = (
                wide[days.model[days.minutes == lead].unique()].map("{:.3f}".format).reset_index().astype(str)
            )
            yield f"{site}: CRPS by day, {lead} minutes ahead", wide.rename(columns=_HEADINGS)

    def to_json(self) -> str:
        tables = {"power": self.power, "frames": self.frames, "days": self.days}
        records = {name: json.loads(table.to_json(orient="records")) for name, table in tables.items()}
        return json.dumps({"schema": 1, "units": self.units, "notes": self.notes, **records}, indent=1)


def summarise(results: Sequence[DayResult], units: dict[str, str], notes: list[str]) -> Summary:
    cases, frames = (pd.concat([getattr(each, table) for each in results]) for table in ("cases", "frames"))
    power = [
        dict(zip(_KEYS, keys, strict=True)) | row
        for keys, group in _with_all_skies(cases).groupby(_KEYS)
        for row in _power_rows(group)
    ]
    if len(frames):
        groups = _with_all_skies(frames).drop(columns="day").groupby([*_KEYS, "model"], sort=False)
        frames = pd.concat([groups.size().rename("cases"), groups.mean()], axis=1).reset_index()
        frames = frames.astype({"minutes": int}).sort_values(_KEYS, kind="stable")
    days = (
        cases.groupby([*_KEYS, "day", "model"], sort=False).crps.agg(cases="size", crps="mean").reset_index()
    )
    return Summary(
        pd.DataFrame(power), frames, days, {site: units[site] for site in cases.site.unique()}, notes
    )


def skill_interval(scores: np.ndarray, reference_scores: np.ndarray) -> list[float] | None:
    """Return the 95 % interval of the skill, from each day's summed scores. One day gives none.

    Days are drawn with replacement, the same ones for both, so the weather they share cancels.
    """
    if len(scores) < 2 or not reference_scores.all():
        return None
    drawn = np.random.default_rng(0).integers(len(scores), size=(RESAMPLES, len(scores)))
    return np.quantile(1 - scores[drawn].sum(1) / reference_scores[drawn].sum(1), [0.025, 0.975]).tolist()


def _with_all_skies(table: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table, table.assign(sky="all")]) if table.sky.nunique() > 1 else table


def _power_rows(cases: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for model, own in cases.groupby("model", sort=False):
        shared = cases[cases.day.isin(own.day)]  # networks alone have no say on days without frames
        by_day = shared.pivot_table(index="day", columns="model", values="crps", aggfunc="sum")
        rmse = shared.groupby("model").squared_error.mean() ** 0.5
        row = {"model": model, "days": len(by_day), "cases": len(own), "crps": own.crps.mean()}
        for name, reference in (("crps_skill", PERSISTENCE), ("expert_skill", EXPERT)):
            scores, reference_scores = by_day[model].to_numpy(), by_day[reference].to_numpy()
            row[name] = skill(scores.sum(), reference_scores.sum())
            row[f"{name}_interval"] = None if model == reference else skill_interval(scores, reference_scores)
        row |= {"rmse": rmse[model], "rmse_skill": skill(rmse[model], rmse[PERSISTENCE])}
        yield row | own[["mae", "winkler90", "coverage90"]].astype(float).mean().to_dict()


def _as_text(table: pd.DataFrame) -> pd.DataFrame:
    text = {}
    for name in ["model", *(name for name in table if name in _HEADINGS and name != "model")]:
        form = "{:.1%}" if name in _PERCENTAGES else "{:.3f}" if table[name].dtype.kind == "f" else "{}"
        cells = ["-" if pd.isna(value) else form.format(value) for value in table[name]]
        for place, ends in enumerate(table.get(f"{name}_interval", ())):
            if ends:
                cells[place] += f" ({100 * ends[0]:.1f} to {100 * ends[1]:.1f})"
        text[_HEADINGS[name]] = cells
    return pd.DataFrame(text)
