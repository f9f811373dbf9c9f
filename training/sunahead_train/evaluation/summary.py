"""From scored cases to tables, with intervals from resampling whole days."""

import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import pandas as pd

from sunahead.scoring import text
from sunahead.scoring.sums import (
    Scores,
    first_clouds,
    gain,
    quantile_scores,
    quantile_terms,
    ramp_scores,
    ramp_terms,
    skill_interval,  # noqa: F401
    sums_by,
    with_all,
)
from sunahead_train.evaluation.cases import STATED
from sunahead_train.evaluation.running import DayResult
from sunahead_train.evaluation.settings import EXPERT, PERSISTENCE

WARNED_FROM = 0.5  # the probability from which a ramp counts as warned of
SHARP_CHANGE = 0.15  # of the present power: table 5.8 of "Latent Diffusion for Generative Solar Nowcasting"
_KEYS = ["site", "sky", "minutes"]
_HEADINGS = text.HEADINGS | {
    **{"model": "Model", "sky": "Sky", "minutes": "Min", "day": "Day", "days": "Days", "cases": "Cases"},
    **{"mse": "MSE", "ssim": "SSIM", "vgg": "VGG", "nll": "NLL", "coverage90": "Coverage"},
    **{"camera_gain": "Camera gain", "direction": "Ramp", "events": "Events", "warnings": "Warnings"},
    **{"hits": "Hits", "precision": "Precision", "recall": "Recall"},
}
# The columns of each printed table, after the model. A column's interval goes with it.
_SPREAD = [
    "sky",
    "minutes",
    "days",
    "cases",
    "crps",
    "crps_skill",
    "camera_gain",
    "winkler90",
    "coverage90",
    "nll",
]
_POINT = ["sky", "minutes", "cases", "rmse", "rmse_skill", "mae", "mbe", "r2"]
_PER_CASE = ["truth", "present", "reference", "crps", "crps_without_frames", "winkler90", "covered", "nll"]


@dataclass(frozen=True, eq=False)
class Summary:
    power: pd.DataFrame  # by site, sky, horizon and model
    frames: pd.DataFrame  # the same
    days: pd.DataFrame  # by site, day, horizon and model
    units: dict[str, str]  # by site
    notes: list[str]
    changes: pd.DataFrame = field(default_factory=pd.DataFrame)  # as `power`, where it changed sharply
    ramps: pd.DataFrame = field(default_factory=pd.DataFrame)  # by site, window, direction and model
    cases: pd.DataFrame = field(default_factory=pd.DataFrame)

    def tables(self) -> Iterator[tuple[str, pd.DataFrame]]:
        """Yield each table's title and its cells as text."""
        for site, unit in self.units.items():
            for title, table, columns in (
                (f"scores in {unit}", self.power, _SPREAD),
                (f"errors in {unit}", self.power, _POINT),
                (f"errors where power changed by over {SHARP_CHANGE:.0%}", self.changes, _POINT[1:]),
                ("ramps", self.ramps, None),
                ("predicted frames, on 0 to 255", self.frames, None),
            ):
                if len(table) and (table.site == site).any():
                    yield f"{site}: {title}", _as_text(table[table.site == site], columns)
            days = self.days[self.days.site == site]
            days = days[days.minutes == (lead := min(days.minutes, key=lambda minutes: abs(minutes - 15)))]
            wide = days.pivot(index=["day", "sky", "cases"], columns="model", values="crps")
            wide = wide[days.model.unique()].map("{:.3f}".format).rename_axis(["Day", "Sky", "Cases"])
            yield (
                f"{site}: CRPS by day, {lead} minutes ahead",
                wide.reset_index(allow_duplicates=True).astype(str),
            )

    def to_json(self) -> str:
        tables = {name: getattr(self, name) for name in ("power", "frames", "days", "changes", "ramps")}
        return json.dumps(
            {"schema": 1, "units": self.units, "notes": self.notes, **text.as_records(tables)}, indent=1
        )

    def cases_csv(self) -> str:
        """Return a row for each model, issue time and horizon."""
        cases = self.cases.assign(
            issued_at=pd.to_datetime(self.cases.issued_s, unit="s").dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
            # A spreadsheet would run a name that starts like a formula.
            model=self.cases.model.str.replace(r"^(?=[=+\-@\t\r])", "'", regex=True),
        )
        columns = ["site", "day", "sky", "model", "issued_at", "minutes", *_PER_CASE, *STATED]
        return cases[columns].to_csv(index=False, float_format="%.7g")


def summarise(results: Sequence[DayResult], units: dict[str, str], notes: list[str]) -> Summary:
    cases, frames, ramps = (
        _joined([getattr(each, table) for each in results]) for table in ("cases", "frames", "ramps")
    )
    cases = cases.assign(crps_without_frames=cases.get("crps_without_frames", float("nan")))
    if len(frames):
        groups = _with_all_skies(frames).drop(columns="day").groupby([*_KEYS, "model"], sort=False)
        frames = pd.concat([groups.size().rename("cases"), groups.mean()], axis=1).reset_index()
        frames = frames.astype({"minutes": int}).sort_values(_KEYS, kind="stable")
    days = cases.groupby([*_KEYS, "day", "model"], sort=False).crps.agg(cases="size", crps="mean")
    changed = cases[(cases.truth - cases.present).abs() > SHARP_CHANGE * cases.present]
    return Summary(
        _table(_with_all_skies(_power_sums(cases)), _KEYS, _power_scores),
        frames,
        days.reset_index(),
        {site: units[site] for site in cases.site.unique()},
        notes,
        changes=_table(_power_sums(changed), ["site", "minutes"], _power_scores),
        ramps=_ramp_table(ramps) if len(ramps) else pd.DataFrame(),
        cases=cases,
    )


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """An empty table has no types, and would spoil those of the others."""
    return pd.concat([table for table in tables if len(table)] or [pd.DataFrame()], ignore_index=True)


def _with_all_skies(table: pd.DataFrame) -> pd.DataFrame:
    return with_all(table, "sky") if table.sky.nunique() > 1 else table


def _table(sums: pd.DataFrame, keys: list[str], scores: Callable[[pd.DataFrame], Scores]) -> pd.DataFrame:
    """Return a row for each model under each value of the keys, with the models in their own order."""
    return pd.DataFrame(
        dict(zip(keys, values, strict=True)) | {"model": model} | scores(own)
        for values, group in sums.groupby(keys)
        for model, own in group.groupby("model", sort=False)
    )


def _power_sums(cases: pd.DataFrame) -> pd.DataFrame:
    terms = {name: cases[name] for name in ("nll", "crps_without_frames", "expert_crps")}
    terms["nll_cases"] = cases.nll.notna()
    return sums_by(cases, [*_KEYS, "day", "model"], quantile_terms(cases) | terms)


def _power_scores(sums: pd.DataFrame) -> Scores:
    scores = quantile_scores(sums) | {"nll": sums.nll.sum() / (sums.nll_cases.sum() or float("nan"))}
    for name, reference, owner in (
        ("crps_skill", "reference_miss", PERSISTENCE),
        ("camera_gain", "crps_without_frames", None),
        ("expert_skill", "expert_crps", EXPERT),
    ):
        scores |= gain(name, sums, "crps", reference)
        if sums.model.iloc[0] == owner:
            scores[f"{name}_interval"] = None
    return scores


def _ramp_table(cases: pd.DataFrame) -> pd.DataFrame:
    unseeing = (cases.get("probability_without_frames", float("nan")) - cases.happened) ** 2
    terms = ramp_terms(cases, WARNED_FROM) | {"brier_without_frames": unseeing}
    sums = sums_by(cases, ["site", "day", "minutes", "direction", "calm", "model"], terms)
    return _table(
        pd.concat([sums, first_clouds(sums).assign(direction="first cloud")]),
        ["site", "minutes", "direction"],
        lambda own: ramp_scores(own) | gain("camera_gain", own, "brier", "brier_without_frames"),
    )


def _as_text(table: pd.DataFrame, columns: list[str] | None) -> pd.DataFrame:
    columns = columns or [name for name in table if name in _HEADINGS and name != "model"]
    intervals = [f"{name}_interval" for name in columns if f"{name}_interval" in table]
    return text.as_text(table[["model", *columns, *intervals]], _HEADINGS)
