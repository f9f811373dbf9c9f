"""What a pyranometer or a reference inverter says the plant could give.

Each is fitted to the meter in the minutes when the plant runs free, and speaks for it in the others.
"""

import numpy as np

from sunahead.config.site import Site
from sunahead.forecasting.learning.state import SensorFit, SensorFits
from sunahead.forecasting.readings import Minutes
from sunahead.solar.plant import INDEX_OFFSET, NEAR_LIMIT, STANDARD_W_M2, Plant

MEMORY_MIN = 600  # of running free: long enough to span a morning and an afternoon
PRIOR_MINUTES = 0.5  # the weight, in minutes at full power, of taking the sensor at its word
PROVEN_MINUTES = 30  # before which a sensor cannot accuse the plant of a shortfall
LOWEST_POWER = 0.05  # of the rating
GAIN_RANGE = (0.3, 3.0)


class Sensors:
    def __init__(self, site: Site, plant: Plant) -> None:
        self._plant, self._ground = plant, Plant(site.model_copy(update={"plant": None}))
        self._per_w_m2 = (site.plant.performance_ratio if site.plant else 1) * plant.rating / STANDARD_W_M2

    def suggestions(
        self, minutes: Minutes, times_s: np.ndarray, unclipped: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the whole plant's power [PAST_MIN] by each way of reading the sensors that there are."""
        found = {}
        if not np.isnan(minutes.irradiance).all():
            irradiance, offset = np.maximum(minutes.irradiance, 0), INDEX_OFFSET * STANDARD_W_M2
            found["level"] = unclipped * irradiance / np.maximum(self._ground.clear_sky(times_s), offset)
            found["in_plane"] = self._per_w_m2 * irradiance
        if not np.isnan(minutes.reference).all():
            found["reference"] = np.maximum(minutes.reference, 0)
        return found

    def estimate(self, fits: SensorFits, suggestions: dict[str, np.ndarray]) -> tuple[np.ndarray, bool]:
        """Return the best estimate of each minute, and whether the meter has borne its source out."""
        names = ["reference"] if "reference" in suggestions else []
        if "level" in suggestions:
            names.append("in_plane" if _misfit(fits.in_plane) < _misfit(fits.level) else "level")
        first, *others = (_gain(getattr(fits, name)) * suggestions[name] for name in names)
        estimate = np.where(np.isnan(first), others[0], first) if others else first
        return np.minimum(estimate, self._plant.limit), getattr(fits, names[0]).minutes >= PROVEN_MINUTES

    def learn(
        self, fits: SensorFits, suggestions: dict[str, np.ndarray], power: np.ndarray, rows: range
    ) -> None:
        """Take in some `rows` of the trusted `power`. Clipped minutes would bend the fit."""
        rating, kept = self._plant.rating, 1 - 1 / MEMORY_MIN
        for name, suggested in suggestions.items():
            fit = getattr(fits, name)
            for row in rows:
                x, y = float(suggested[row]) / rating, float(power[row]) / rating
                if x > LOWEST_POWER and LOWEST_POWER < y < NEAR_LIMIT * self._plant.limit / rating:
                    fit.minutes = kept * fit.minutes + 1
                    fit.xx, fit.xy, fit.yy = (
                        kept * fit.xx + x * x,
                        kept * fit.xy + x * y,
                        kept * fit.yy + y * y,
                    )


def _gain(fit: SensorFit) -> float:
    return min(max((fit.xy + PRIOR_MINUTES) / (fit.xx + PRIOR_MINUTES), GAIN_RANGE[0]), GAIN_RANGE[1])


def _misfit(fit: SensorFit) -> float:
    """Return the share of the output's sum of squares that the sensor leaves unexplained."""
    return 1 - fit.xy**2 / (fit.xx * fit.yy) if fit.minutes >= PROVEN_MINUTES and fit.xx * fit.yy > 0 else 1
