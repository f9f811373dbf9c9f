"""Scoring every contender on one day's cases, with and without its frames."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sunahead.forecasting.message import Forecast
from sunahead.sampling.history import Pictures
from sunahead.scoring.cases import ramp_outcomes
from sunahead_train.data.day import Day
from sunahead_train.evaluation.cases import DayCases, day_cases, without_spread
from sunahead_train.evaluation.forecasts import as_power, forecasts, published, ramp_rows, unblended
from sunahead_train.evaluation.frame_scores import best_frame_scores, frame_scores
from sunahead_train.evaluation.nowcasts import nowcasts, read_frames, regressor_of
from sunahead_train.evaluation.settings import EXPERT, PERSISTENCE, Contender, Settings

PICTURED_FUTURES = 3
NEAR_S = 60  # a true frame, or a predicted one, stands for a horizon this close to it
EXAMPLE_LEAD_MIN = 15
_CASE = ["issued_s", "minutes"]


@dataclass(frozen=True, eq=False)
class Example:
    """One contender's forecast at the day's hardest case."""

    contender: str
    day: Day
    row: int
    forecast: Forecast
    paths: np.ndarray | None  # [futures, reach] in the plant's unit
    pictures: Pictures | None


@dataclass
class DayResult:
    cases: pd.DataFrame  # a row for each contender, issue time and horizon
    frames: pd.DataFrame  # the same, where there is a picture to score
    difficulty: float  # smart persistence's mean error, over the rating
    examples: list[Example]
    blind: Counter[str]  # by contender, the forecasts made without the camera although there were frames
    faults: dict[str, str]  # by contender, the latest failure of its model
    ramps: pd.DataFrame = field(
        default_factory=pd.DataFrame
    )  # by contender, issue time, window and direction


class Attempt:
    """One contender's forecasts for a day, scored."""

    def __init__(self, own: DayCases, contender: Contender, settings: Settings) -> None:
        self._own, self._contender, self._settings = own, contender, settings
        self.cases: list[pd.DataFrame] = []
        self.frames: list[dict[str, object]] = []
        self.examples: list[Example] = []
        self.ramps, self.blind, self.fault = pd.DataFrame(), 0, ""
        if len(own.ahead):
            self._forecast()
        if len(own.now):
            self.cases.append(own.scored(own.now, contender.name, nowcasts(own, contender, settings)))

    def _forecast(self) -> None:
        own, contender, settings = self._own, self._contender, self._settings
        day, name, hardest = own.day, contender.name, _hardest_row(own.ahead)
        steps, ramps, networks = [], [], defaultdict[str, dict[int, np.ndarray]](dict)
        for place, (row, forecaster, forecast) in enumerate(forecasts(day, own.rows, contender, settings)):
            steps.append(published(forecast))
            ramps += ramp_rows(forecast)
            futures = forecaster.latest.futures if forecaster.latest else None
            if futures and settings.alone:
                for kind, stated in unblended(forecaster, forecast, futures).items():
                    networks[kind][place] = stated
            count = settings.best_of or PICTURED_FUTURES
            pictures = futures.pictures(count) if futures and futures.pictures else None
            if pictures:
                self.frames += _frame_rows(name, day, row, _by_horizon(pictures, settings), settings)
            self.blind += contender.sees_frames and len(day.frames) > 0 and futures is None
            self.fault = forecaster.model_error or self.fault
            if row == hardest:
                paths = futures.paths if futures else None
                paths = None if paths is None else as_power(forecaster, forecast, paths)
                self.examples.append(Example(name, day, row, forecast, paths, pictures))
        self._score(own.ahead, name, np.array(steps))
        self.ramps = ramp_outcomes(np.reshape(ramps, (-1, 5)), own.truth).assign(model=name)
        within = own.ahead[own.ahead.minutes <= contender.model.bundle.manifest.sampling.reach_min]
        if not (contender.sees_frames and len(day.frames) and len(within)):
            return
        for kind in dict.fromkeys(["alone", *networks]) if settings.alone else ():
            table = np.array(steps)  # what was published stays where the networks had no say
            for place, stated in networks[kind].items():
                table[place, : len(stated)] = stated
            self._score(within, f"{name} {kind}", without_spread(table[..., 0]) if kind == "point" else table)
        if settings.true_frames and (regressor := regressor_of(contender)):
            self.cases.append(own.scored(within, f"{name} true frame", read_frames(own, within, regressor)))

    def _score(self, cases: pd.DataFrame, name: str, steps: np.ndarray) -> None:
        """`steps` is [issue times, minutes, STATED]."""
        places = np.searchsorted(self._own.rows, cases.index)
        self.cases.append(self._own.scored(cases, name, steps[places, cases.minutes - 1]))


def evaluate_day(day: Day, contenders: Sequence[Contender], settings: Settings) -> DayResult | None:
    """Return the scores of every contender on the same cases, or None if the day has none."""
    own = day_cases(day, settings)
    return None if own is None else evaluate_cases(own, contenders, settings)


def evaluate_cases(own: DayCases, contenders: Sequence[Contender], settings: Settings) -> DayResult:
    day, reference = own.day, own.ahead.reference.to_numpy()
    tables, ramps = (
        [own.scored(own.ahead, PERSISTENCE, without_spread(reference))] if len(reference) else [],
        [],
    )
    frames, examples = list(_persisted_frames(own, settings)), []
    blind, faults = Counter[str](), dict[str, str]()
    for contender in contenders:
        attempt = unseeing = Attempt(own, contender, settings)
        if contender.sees_frames and len(day.frames):
            unseeing = Attempt(own, replace(contender, sees_frames=False), settings)
        cases, own_ramps = pd.concat(attempt.cases), attempt.ramps
        if contender.sees_frames:
            cases = _beside(cases, pd.concat(unseeing.cases), "crps_without_frames")
            own_ramps = own_ramps.assign(probability_without_frames=unseeing.ramps.get("probability"))
        tables.append(cases)
        ramps.append(own_ramps)
        frames += attempt.frames
        examples += attempt.examples
        blind[contender.name] = attempt.blind
        faults |= {contender.name: attempt.fault} if attempt.fault else {}
    cases = pd.concat(tables)
    cases = _beside(cases, cases[cases.model == EXPERT], "expert_crps")
    is_cloudy = own.truth.cloudy_days(np.unique(cases.issued_s))
    about = {"site": day.site.site.name, "day": day.date, "sky": "cloudy" if is_cloudy else "clear"}
    difficulty = np.abs(reference - own.ahead.truth).mean() / own.plant.rating if len(reference) else 0.0
    scores = (cases.assign(**about), pd.DataFrame(frames).assign(**about))
    return DayResult(*scores, difficulty, examples, blind, faults, pd.concat(ramps).assign(**about))


def true_frame(day: Day, time_s: float, within_s: float) -> np.ndarray | None:
    gaps_s = np.abs(day.frame_times_s - time_s)
    return day.frames[gaps_s.argmin()] if gaps_s.size and gaps_s.min() <= within_s else None


def _beside(cases: pd.DataFrame, others: pd.DataFrame, name: str) -> pd.DataFrame:
    """Add the CRPS that `others` had on each case as the column `name`."""
    return cases.merge(others[[*_CASE, "crps"]].rename(columns={"crps": name}), "left", _CASE)


def _hardest_row(cases: pd.DataFrame) -> int:
    misses, from_lead = (cases.reference - cases.truth).abs(), (cases.minutes - EXAMPLE_LEAD_MIN).abs()
    return cases.index[np.lexsort((-misses.to_numpy(), from_lead.to_numpy()))[0]]


def _persisted_frames(own: DayCases, settings: Settings) -> Iterator[dict[str, object]]:
    for row in own.rows if len(own.day.frames) else ():
        latest = own.day.history(row).skies[-1].rgb[None]
        yield from _frame_rows(
            PERSISTENCE, own.day, row, dict.fromkeys(settings.horizons_min, latest), settings
        )


def _by_horizon(pictures: Pictures, settings: Settings) -> dict[int, np.ndarray]:
    gaps_min = {
        minutes: np.abs(np.subtract(pictures.leads_min, minutes)) for minutes in settings.horizons_min
    }
    return {m: pictures.rgb[:, gaps.argmin()] for m, gaps in gaps_min.items() if 60 * gaps.min() <= NEAR_S}


def _frame_rows(
    name: str, day: Day, row: int, pictures: dict[int, np.ndarray], settings: Settings
) -> Iterator[dict[str, object]]:
    scores = best_frame_scores if settings.best_of else frame_scores
    for minutes, predicted in pictures.items():
        # A frame that the models have seen is never the truth.
        came = true_frame(day, day.times_s[row] + 60 * minutes, min(NEAR_S, 60 * minutes - 1))
        if came is not None:
            yield {"model": name, "minutes": minutes, **scores(predicted, came, day.visible, settings.vgg)}
