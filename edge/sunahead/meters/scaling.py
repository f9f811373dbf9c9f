"""From a meter's number to a believable value in the plant's unit."""

import math

from sunahead.config.meter import check_unit
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.solar.plant import Plant

TO_PLANT_UNIT = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "W/m2": 1.0}
# A plant draws a little at night, and its rating may have been entered too low. Beyond these shares of
# its limit, a number is a wrong unit, a wrong sign or a device's code for "no value".
LOWEST, HIGHEST = -0.1, 2.0


class Scaling:
    def __init__(self, site: Site, unit: str | None) -> None:
        """`unit` is that of the meter's numbers; None means the plant's own."""
        self._plant = Plant(site)
        check_unit(unit, site.plant is not None)
        self._factor = site.meter.scale * TO_PLANT_UNIT[unit or self._plant.unit]

    def __call__(self, number: float) -> float:
        value, plant = number * self._factor, self._plant
        if not math.isfinite(value):
            raise SunaheadError(f"The meter reported {number} in place of a value. Check the meter.")
        if value < LOWEST * plant.limit:
            raise SunaheadError(
                f"The meter reported {value:.6g} {plant.unit}. If it counts export as negative, "
                "make meter.scale negative; otherwise check meter.unit."
            )
        if value > HIGHEST * plant.limit:
            raise SunaheadError(
                f"The meter reported {value:.6g} {plant.unit}, but the site's limit is {plant.limit:.6g}. "
                "Check meter.unit, meter.scale and the plant's rating."
            )
        return value
