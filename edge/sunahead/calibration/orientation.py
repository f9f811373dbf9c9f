"""What cloudless minutes say about the array's orientation, and about the one in the site file."""

import numpy as np
import pandas as pd

from sunahead.calibration.plant_fit import TYPICAL_ERROR, PlantFit, fit_samples, output_kw, usual_orientation
from sunahead.calibration.sightings import angles_deg
from sunahead.calibration.state import ArrayEstimate
from sunahead.config.plant import PlantSettings
from sunahead.config.site import Location
from sunahead.solar.sun import direction_of

ORIENTATION = frozenset({"tilt_deg", "azimuth_deg"})
# Shade on the horizon, haze and a single season each turn a fit by 10 degrees or so. A contradiction is an
# angle between the two planes beyond this, and a curve that misses the readings so many times as far.
CONTRADICTION_DEG, CONTRADICTION_GAIN = 25.0, 2.0
OVERCAST_SHARE = 0.4  # of the brightest samples' output for their clear-sky irradiance


def free_fit(samples: pd.DataFrame, location: Location, given: PlantSettings) -> PlantFit | None:
    """Fit the orientation, leaning on the site file's tilt but not on its azimuth, which is oftener wrong."""
    shares = samples.kw / (samples.dni + samples.dhi)
    samples = samples[shares > OVERCAST_SHARE * shares.quantile(0.95)]
    neutral = given.model_copy(update={"azimuth_deg": usual_orientation(location.latitude)[1]})
    return fit_samples(samples, location, neutral, turns=True)


def misfit(plant: PlantSettings, samples: pd.DataFrame) -> float:
    """Return the mean distance, over the rating, from the samples to the plant's curve at its best yield."""
    expected_kw = np.maximum(output_kw(plant, samples), 1e-9)
    expected_kw = np.minimum(expected_kw * np.median(samples.kw / expected_kw), plant.ac_limit_kw or np.inf)
    return float(np.abs(samples.kw - expected_kw).mean() / plant.total_dc_kw)


def planes_apart_deg(*pair: PlantSettings | ArrayEstimate) -> float:
    return float(angles_deg(*(direction_of(each.tilt_deg, each.azimuth_deg) for each in pair)))


def contradicts(fit: PlantFit, stated: PlantSettings, samples: pd.DataFrame) -> bool:
    clear = samples.loc[fit.times_s]
    is_far = planes_apart_deg(fit.plant, stated) > CONTRADICTION_DEG
    return bool(
        is_far and misfit(stated, clear) > max(TYPICAL_ERROR, CONTRADICTION_GAIN * misfit(fit.plant, clear))
    )


def faces_the_pole(plant: PlantSettings, latitude: float) -> bool:
    """Return whether a tilted array outside the tropics faces away from the sun, as few are built to."""
    away_deg = abs((plant.azimuth_deg - usual_orientation(latitude)[1] + 180) % 360 - 180)
    is_tilted = plant.tilt_deg >= 5 or "tilt_deg" not in plant.model_fields_set
    is_stated = "azimuth_deg" in plant.model_fields_set
    return plant.tracker is None and is_stated and is_tilted and abs(latitude) > 15 and away_deg > 110
