"""Scoring a candidate model beside the current one, on the same cases."""

from sunahead.delivery.messages import Scores
from sunahead.forecasting.forecaster import Forecaster
from sunahead.forecasting.learning.rolling import Case
from sunahead.forecasting.message import Forecast

REMEMBERED_FORECASTS = 180  # longer than the furthest horizon waits for its truth


class Trial:
    def __init__(self, shadow: Forecaster, scores: Scores) -> None:
        self.shadow, self.scores = shadow, scores
        # Without a sky only the history experts would be compared, so such forecasts do not count.
        self._needs_sky = shadow.site.camera.source is not None
        self._counted: dict[float, bool] = {}  # by issue time: whether a case of it has been scored

    @property
    def is_over(self) -> bool:
        return self.scores.forecasts >= self.scores.needed

    @property
    def is_won(self) -> bool:
        """The candidate starts without the learned corrections, so equal models do not score the same."""
        tolerance = self.shadow.site.updates.trial_tolerance
        return self.scores.candidate_crps <= self.scores.current_crps * (1 + tolerance)

    def step(self, forecast: Forecast, current_cases: list[Case], flags: tuple[str, ...]) -> None:
        """Forecast for the same time as the current model just did, and add the cases that both settled."""
        mode = self.shadow.forecast(forecast.issued_at, flags).mode
        if "camera" in mode or not self._needs_sky:
            self._counted[forecast.issued_at.timestamp()] = False
            if len(self._counted) > REMEMBERED_FORECASTS:
                del self._counted[next(iter(self._counted))]
        current = {(case.issued_s, case.minutes): case.crps for case in current_cases}
        for case in self.shadow.just_scored:
            if case.issued_s in self._counted and (case.issued_s, case.minutes) in current:
                self._add(current[case.issued_s, case.minutes], case.crps, not self._counted[case.issued_s])
                self._counted[case.issued_s] = True

    def _add(self, current_crps: float, candidate_crps: float, new_forecast: bool) -> None:
        old, cases = self.scores, self.scores.cases + 1
        self.scores = Scores(
            forecasts=old.forecasts + new_forecast,
            needed=old.needed,
            cases=cases,
            current_crps=old.current_crps + (current_crps - old.current_crps) / cases,
            candidate_crps=old.candidate_crps + (candidate_crps - old.candidate_crps) / cases,
        )
