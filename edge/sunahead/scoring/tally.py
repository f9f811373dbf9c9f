"""Going through a file of forecasts a few days at a time, and summing the scores of their cases."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from sunahead.scoring.cases import Truth, block_cases, quantile_cases, ramp_cases
from sunahead.scoring.forecast_file import Forecasts, PackedForecasts
from sunahead.scoring.set_point import set_point_cases
from sunahead.scoring.sums import quantile_terms, ramp_terms, sums_by

DAYS_AT_A_TIME = 4  # with the days either side, their sun stays in its cache
# For each kind of case: what tells one from another, and what its sums are kept apart by.
KEYS = {
    "horizons": (["issued_s", "minutes"], ["day", "minutes"]),
    "blocks": (["issued_s", "minutes", "offset_s"], ["day", "minutes", "block"]),
    "ramps": (["issued_s", "minutes", "threshold", "direction"], ["day", "minutes", "direction", "calm"]),
}
Source = Forecasts | PackedForecasts


class Tally:
    """`tally[kind]` has sums by day for each kind of KEYS, and "set_points" has cases.

    With an `other` file, "shared " and a kind has the cases of both, and the other's sums as `other_...`.
    """

    def __init__(self, forecasts: Source, truth: Truth, warned_from: float, other: Source | None) -> None:
        self._truth, self._parts = truth, defaultdict[str, list[pd.DataFrame]](list)
        ramps = partial(ramp_terms, warned_from=warned_from)
        self._terms: dict[str, Callable[[pd.DataFrame], dict[str, pd.Series]]]
        self._terms = {"horizons": quantile_terms, "blocks": quantile_terms, "ramps": ramps}
        self.steps = 0  # the horizons of all forecasts, cases or not
        self.cloudy: list[str] = []
        for span in day_spans(forecasts.issued_s, truth, DAYS_AT_A_TIME).values():
            self._add(forecasts.between(*span), None if other is None else other.between(*span))

    def __getitem__(self, kind: str) -> pd.DataFrame:
        if not self._parts[kind]:
            return pd.DataFrame()
        table = pd.concat(self._parts[kind], ignore_index=True)
        return table.assign(sky=np.where(table.day.isin(self.cloudy), "cloudy", "clear"))

    def _add(self, forecasts: Forecasts, other: Forecasts | None) -> None:
        self.steps += len(forecasts.steps)
        self.cloudy += self._truth.cloudy_days(forecasts.issued_s)
        own, others = dict(self._cases(forecasts)), {} if other is None else dict(self._cases(other))
        for kind, cases in own.items():
            self._parts[kind].append(cases if kind == "set_points" else self._sums(kind, cases))
            if kind in others and len(shared := self._shared(kind, cases, others[kind])):
                self._parts[f"shared {kind}"].append(shared)
        if "horizons" in own:
            self._parts["reliability"].append(_outcomes_below(forecasts, own["horizons"]))

    def _cases(self, forecasts: Forecasts) -> Iterator[tuple[str, pd.DataFrame]]:
        makers = (quantile_cases, block_cases, ramp_cases, set_point_cases)
        for kind, make in zip([*KEYS, "set_points"], makers, strict=True):
            if len(cases := make(forecasts, self._truth)):
                yield kind, cases

    def _sums(self, kind: str, cases: pd.DataFrame) -> pd.DataFrame:
        return sums_by(cases, KEYS[kind][1], self._terms[kind](cases))

    def _shared(self, kind: str, own: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
        if kind == "set_points":
            return own.merge(other[["issued_s", "limit"]].assign(other=other.power))
        identity, keys = KEYS[kind]
        own = own.merge(other[identity])
        others = self._terms[kind](own[identity].merge(other))  # in the same order
        return sums_by(own, keys, self._terms[kind](own) | {f"other_{name}": t for name, t in others.items()})


def day_spans(issued_s: np.ndarray, truth: Truth, days: int = 1) -> dict[str, tuple[float, float]]:
    """Part rising issue times into so many local days each. Return each part's span by its first date."""
    dates, firsts = np.unique(truth.dates(issued_s), return_index=True)
    starts_s, ends_s = issued_s[firsts[::days]], issued_s[np.append(firsts[::days][1:], 0) - 1]
    spans = zip(starts_s, np.nextafter(ends_s, np.inf), strict=True)
    return dict(zip(map(str, dates[::days]), spans, strict=True))


def _outcomes_below(forecasts: Forecasts, cases: pd.DataFrame) -> pd.DataFrame:
    """Count the outcomes below each quantile, in columns below_0, below_1 and so on. A tie counts half."""
    below = (np.sign(forecasts.steps[cases.index, 3:] - cases.truth.to_numpy()[:, None]) + 1) / 2
    return sums_by(cases, ["day", "minutes"], dict(pd.DataFrame(below).add_prefix("below_").items()))
