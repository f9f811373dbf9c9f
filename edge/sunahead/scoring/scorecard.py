"""The tables that `sunahead score` prints."""

import json
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sunahead.errors import SunaheadError
from sunahead.forecasting.message import format_time
from sunahead.observations import to_datetime
from sunahead.scoring import comparison
from sunahead.scoring.cases import CALM_MIN, CALM_RANGE, CLOUDY_LEAD_MIN, Truth, quantile_cases
from sunahead.scoring.coverage import coverage_warnings
from sunahead.scoring.set_point import set_point_table
from sunahead.scoring.sums import first_clouds, quantile_scores, ramp_scores, table_by, with_all
from sunahead.scoring.tally import Source, Tally
from sunahead.scoring.text import HEADINGS, as_records, as_text, without_repeats


@dataclass(frozen=True, eq=False)
class Scorecard:
    forecasts: Source
    truth: Truth
    tally: Tally
    ramp_probability: float
    horizons: pd.DataFrame  # by sky and minutes ahead
    ramps: pd.DataFrame  # by sky, window and direction
    day_minutes: int  # the horizon that `days` is about
    days: pd.DataFrame
    blocks: pd.DataFrame  # by sky, length and place in the forecast
    first_cloud: pd.DataFrame  # by window
    set_point: pd.DataFrame  # by hours of the day and rule
    other: Source | None
    comparison: dict[str, pd.DataFrame]  # with `other`

    @cached_property
    def cases(self) -> pd.DataFrame:
        """Every case of `horizons`, with its sky. Unlike the tables, this takes memory for each."""
        cases = quantile_cases(self.forecasts.between(-np.inf, np.inf), self.truth)
        return cases.assign(sky=np.where(cases.day.isin(self.tally.cloudy), "cloudy", "clear"))

    def warnings(self) -> list[str]:
        levels = self.forecasts.levels
        return [
            *coverage_warnings(self.tally["horizons"], levels, "at {} min"),
            *coverage_warnings(self.tally["blocks"], levels, "in {}-minute blocks"),
        ]

    def notes(self) -> list[str]:
        forecasts, cases = self.forecasts, self.tally["horizons"].cases.sum()
        notes = [
            f"{forecasts.modes.total()} forecasts gave {cases} cases. {self.tally.steps - cases} were left "
            "out for want of a reading, curtailment, or a zenith angle past "
            f"{self.truth.max_zenith_deg:g} degrees.",
            f"Errors are in {self.truth.plant.unit}, and skill is against smart persistence. Winkler and "
            "coverage are for the 90 % interval.",
            f"A ramp counts as warned of from a probability of {self.ramp_probability:g}.",
        ]
        if len(self.first_cloud):
            notes.append(
                f"The first cloud is a down ramp after {CALM_MIN} minutes that ranged over less than "
                f"{CALM_RANGE:.0%} of the rating."
            )
        if len(self.set_point):
            notes.append(
                "A violation is an export from which the plant could not have come down in time. The fixed "
                "reserve and share are the least that, with hindsight, have no more than the set point."
            )
        if (step_min := self.truth.step_min) > 1:
            notes.append(
                f"Readings are {step_min} minutes apart, which is too slow to score ramps or the set point. "
                "If each is the mean since the last, judge by the blocks: a horizon is a single minute."
            )
        if forecasts.levels[0] > 0.05 or forecasts.levels[-1] < 0.95:
            notes.append("The quantiles stop short of 5 % and 95 %, so the interval is narrower than 90 %.")
        if forecasts.repeats:
            notes.append(f"Messages left out because they repeat an issue time: {forecasts.repeats}.")
        return notes + self._comparison_notes()

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables as text, by title."""
        tables = {
            "By sky and horizon": self.horizons,
            "Settlement blocks": self.blocks,
            "Ramps": self.ramps,
            "The first cloud": self.first_cloud,
            "The set point": self.set_point,
            f"By day, {self.day_minutes} minutes ahead": self.days,
        } | {f"Against the other file: {comparison.TITLES[k]}": table for k, table in self.comparison.items()}
        return {
            title: as_text(without_repeats(table), HEADINGS) for title, table in tables.items() if len(table)
        }

    def to_json(self) -> str:
        names = ("horizons", "ramps", "days", "blocks", "first_cloud", "set_point")
        content = {
            "schema": 1,
            "unit": self.truth.plant.unit,
            "modes": self.forecasts.modes,
            "models": self.forecasts.models,
            "warnings": self.warnings(),
            **as_records({name: getattr(self, name) for name in names}),
        }
        return json.dumps(
            content | ({"comparison": as_records(self.comparison)} if self.other else {}), indent=1
        )

    def _comparison_notes(self) -> list[str]:
        if self.other is None:
            return []
        notes = [
            f"The comparison has the {self.tally['shared horizons'].cases.sum()} cases that both have. "
            "A gain is 1 - this file's score / the other's. Brackets hold the 95 % interval from "
            "resampling whole days."
        ]
        if not np.array_equal(self.other.levels, self.forecasts.levels):
            notes.append("The files have different quantile levels, and more levels lower the CRPS a little.")
        for name, setting in (
            ("ramps", "window and threshold"),
            ("blocks", "length"),
            ("set_point", "limit"),
        ):
            if len(getattr(self, name)) and self.comparison[name].empty:
                notes.append(f"The other file has no {name.replace('_', ' ')} of the same {setting}.")
        return notes


def make_scorecard(
    forecasts: Source, truth: Truth, ramp_probability: float = 0.5, other: Source | None = None
) -> Scorecard:
    tally = Tally(forecasts, truth, ramp_probability, other)
    horizons, ramps = tally["horizons"], tally["ramps"]
    if horizons.empty:
        raise SunaheadError(
            f"No forecast can be scored. They run {_span(forecasts)}, and each needs daylight, a reading "
            "in the minute before it and one at its horizon. Check the power file's dates and time zone."
        )
    if other is not None and tally["shared horizons"].empty:
        raise SunaheadError(
            f"The two files have no case in common. One runs {_span(forecasts)} and the other "
            f"{_span(other)}. A case needs the same issue time and horizon in both."
        )
    day_minutes = int(min(np.unique(horizons.minutes), key=lambda minutes: abs(minutes - CLOUDY_LEAD_MIN)))
    days = table_by(horizons[horizons.minutes == day_minutes], ["day", "sky", "minutes"], quantile_scores)
    blocks = with_all(with_all(tally["blocks"], "sky"), "block")
    return Scorecard(
        forecasts,
        truth,
        tally,
        ramp_probability,
        horizons=table_by(with_all(horizons, "sky"), ["sky", "minutes"], quantile_scores),
        ramps=table_by(with_all(ramps, "sky"), ["sky", "minutes", "direction"], ramp_scores),
        day_minutes=day_minutes,
        days=days.drop(columns="days"),
        blocks=table_by(blocks, ["sky", "minutes", "block"], quantile_scores),
        first_cloud=table_by(first_clouds(ramps), ["minutes"], ramp_scores),
        set_point=set_point_table(tally["set_points"]),
        other=other,
        comparison={} if other is None else comparison.comparison_tables(tally),
    )


def _span(forecasts: Source) -> str:
    first, last = (format_time(to_datetime(time_s)) for time_s in forecasts.issued_s[[0, -1]])
    return f"from {first} to {last}"
