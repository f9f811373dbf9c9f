"""A plant's clear-sky power, and the clear-sky index that makes all plants look alike."""

from functools import lru_cache

import numpy as np
import pandas as pd
import pvlib
from numpy.typing import ArrayLike

from sunahead.config.plant import Array
from sunahead.config.site import Site
from sunahead.solar.sun import clear_day, interpolate_days

# Added above and below the ratio, as a fraction of the rating. It keeps the index finite and smooth
# through dawn and dusk, where it tends to 1, and unlike a floor it can be undone exactly.
INDEX_OFFSET = 0.02
# Cloud edges lift output to about 1.6 times clear sky; more than this is the model's error at low sun.
MAX_INDEX = 2.0
NEAR_LIMIT = 0.97  # of the AC limit; above it the inverters hold power steady by design
STANDARD_W_M2 = 1000.0
MAX_IRRADIANCE_W_M2 = 2000.0
# Modules run about 25 K warmer for each 1000 W/m2, and silicon loses 0.4 % a kelvin.
HEAT_LOSS = 0.1


class Plant:
    """Powers are in `unit`: kW, or W/m2 at a site that has a pyranometer and no plant.

    `textbook` gives the plainer curve that published smart-persistence references use: mean turbidity,
    isotropic skylight and no heat loss. Scores use it so that they can be compared.
    """

    def __init__(self, site: Site, textbook: bool = False) -> None:
        self._location, self._settings, self._textbook = site.site, site.plant, textbook
        self._clear_day = lru_cache(maxsize=8)(self._compute_day)
        if site.plant is None:
            self.unit, self.rating, self.limit = "W/m2", STANDARD_W_M2, MAX_IRRADIANCE_W_M2
        else:
            self.unit, self.rating = "kW", site.plant.total_dc_kw
            self.limit = site.plant.ac_limit_kw or 1.2 * self.rating

    def clear_sky(self, times_s: ArrayLike) -> np.ndarray:
        """Return the power under a cloudless sky, at most the AC limit and zero at night."""
        return np.minimum(self.unclipped(times_s), self.limit)

    def unclipped(self, times_s: ArrayLike) -> np.ndarray:
        """Return what the modules would give under a cloudless sky if there were no AC limit."""
        return interpolate_days(self._clear_day, times_s)

    def to_index(self, power: ArrayLike, clear_sky: ArrayLike) -> np.ndarray:
        """Return the clear-sky index. Negative night readings count as zero; NaN stays NaN."""
        offset = INDEX_OFFSET * self.rating
        return np.minimum((np.maximum(power, 0) + offset) / np.add(clear_sky, offset), MAX_INDEX)

    def to_power(self, index: ArrayLike, clear_sky: ArrayLike) -> np.ndarray:
        """Undo `to_index`, within zero and the AC limit."""
        offset = INDEX_OFFSET * self.rating
        power = np.maximum(np.multiply(index, np.add(clear_sky, offset)) - offset, 0)
        return np.where(np.asarray(clear_sky) > 0, np.minimum(power, self.limit), 0.0)

    def _compute_day(self, day: int) -> np.ndarray:
        sky = (
            clear_day(self._location, day, textbook=True)
            if self._textbook
            else clear_day(self._location, day)
        )
        if self._settings is None:
            return sky.ghi.to_numpy()
        powers_kw = [array_power_kw(array, sky, self._textbook) for array in self._settings.arrays]
        return np.sum(powers_kw, 0)


def array_power_kw(array: Array, sky: pd.DataFrame, textbook: bool = False) -> np.ndarray:
    """Return an array's output for rows of `clear_day`: Hay-Davies transposition, ASHRAE reflection loss."""
    zenith, azimuth = sky.zenith_deg.to_numpy(), sky.azimuth_deg.to_numpy()
    tilt, facing = array.tilt_deg, array.azimuth_deg
    if tracker := array.tracker:
        limits = (tracker.max_angle_deg, tracker.backtrack, tracker.ground_coverage_ratio)
        surface = pvlib.tracking.singleaxis(zenith, azimuth, tilt, facing, *limits)
        # pvlib gives no angle once the sun is down.
        tilt, facing = np.nan_to_num(surface["surface_tilt"]), np.nan_to_num(surface["surface_azimuth"])
    angles = (tilt, facing, zenith, azimuth)
    light = pvlib.irradiance.get_total_irradiance(
        *angles,
        *sky[["dni", "ghi", "dhi", "dni_extra"]].to_numpy().T,
        model="isotropic" if textbook else "haydavies",
    )
    beam = light["poa_direct"] * pvlib.iam.ashrae(pvlib.irradiance.aoi(*angles))
    suns = np.nan_to_num(beam + light["poa_diffuse"]) / STANDARD_W_M2
    return suns * (1 if textbook else 1 + HEAT_LOSS * (1 - suns)) * array.dc_kw * array.performance_ratio
