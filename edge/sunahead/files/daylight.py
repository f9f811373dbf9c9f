"""The sun's height to within a degree, quick enough for every reading of a year."""

import numpy as np
from numpy.typing import ArrayLike
from pvlib import solarposition

from sunahead.config.site import Location
from sunahead.files.zones import DAY_S

YEAR_DAYS = 365.2422
NIGHT, DAY = np.sin(np.radians([-4, 10]))  # no plant gives power below the first; all do above the second


def sun_height(location: Location, times_s: ArrayLike, shifts_s: ArrayLike = 0) -> np.ndarray:
    """Return the sine of the sun's elevation at `times_s + shifts_s`, by Spencer's series (1971).

    The two broadcast. A shift of less than a day only turns the earth.
    """
    days = np.asarray(times_s, float) / DAY_S
    day_of_year = 1 + (days - 0.5) % YEAR_DAYS
    declination = solarposition.declination_spencer71(day_of_year)
    solar_days = (
        days % 1 + location.longitude / 360 + solarposition.equation_of_time_spencer71(day_of_year) / 1440
    )
    hour_angle = 2 * np.pi * (solar_days + np.divide(shifts_s, DAY_S) - 0.5)
    latitude = np.radians(location.latitude)
    return np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(
        hour_angle
    )
