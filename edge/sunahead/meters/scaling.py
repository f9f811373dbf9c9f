"""From a source's number to a believable value in the plant's unit."""

import math
from collections.abc import Callable

from sunahead.config.meter import AvailabilityInput, LimitInput, MeterInput, PowerInput, check_unit
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.solar.plant import MAX_IRRADIANCE_W_M2, Plant

Convert = Callable[[float], float]  # raises SunaheadError for a number that cannot be right

TO_PLANT_UNIT = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "W/m2": 1.0}
# A plant draws a little at night, and its rating may have been entered too low. Beyond these shares of
# its limit, a number is a wrong unit, a wrong sign or a device's code for "no value".
LOWEST, HIGHEST = -0.1, 2.0
HIGH_DC_AC_RATIO = 1.3  # few plants have more modules than this for each kW of inverter
ROUNDING = 1.01  # 3 inverters at a scale of 0.334 are all of them


class Scaling:
    def __init__(self, site: Site, unit: str | None, scale: float | None = None) -> None:
        """`unit` is that of the numbers; None means the plant's own. `scale` defaults to meter.scale."""
        self._plant = Plant(site)
        check_unit(unit, site.plant is not None)
        self._factor = (scale or site.meter.scale) * TO_PLANT_UNIT[unit or self._plant.unit]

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


def converter(site: Site, settings: MeterInput) -> Convert:
    """Return what turns an input's numbers into kW, W/m2 or a fraction. A lifted limit becomes infinite."""
    if settings.sunspec and not measures_irradiance(site, settings):
        return Scaling(site, "W", settings.scale)
    if isinstance(settings, PowerInput):
        return Scaling(site, None if settings.sunspec else settings.unit, settings.scale)
    if isinstance(settings, LimitInput):
        full_kw = Plant(site).limit
        factor = settings.scale * (TO_PLANT_UNIT | {"percent": full_kw / 100})[settings.unit]
        # Controllers lift a limit with "no value" or with some very large number.
        checked = _within(factor, 0, math.inf, "kW")
        return lambda number: (
            math.inf if math.isnan(number) or checked(number) >= full_kw else checked(number)
        )
    if isinstance(settings, AvailabilityInput):
        share = _within(
            settings.scale / (100 if settings.unit == "percent" else 1), 0, ROUNDING, "of the plant"
        )
        return lambda number: min(share(number), 1)
    # A thermopile reads a little below zero at night.
    light = _within(settings.scale, LOWEST * MAX_IRRADIANCE_W_M2, MAX_IRRADIANCE_W_M2, "W/m2")
    return lambda number: max(light(number), 0)


def measures_irradiance(site: Site, settings: MeterInput) -> bool:
    return site.plant is None or settings is site.meter.irradiance


def least_ac_kw(site: Site) -> float:
    """Return the power that 100 % stands for, erring low where the site file does not give it."""
    return (site.plant and site.plant.ac_limit_kw) or Plant(site).rating / HIGH_DC_AC_RATIO


def _within(factor: float, lowest: float, highest: float, unit: str) -> Convert:
    def convert(number: float) -> float:
        if not lowest <= number * factor <= highest:
            raise SunaheadError(
                f"It reported {number:.6g}, which would be {number * factor:.6g} {unit}. "
                "Check meter.scale and the unit."
            )
        return number * factor

    return convert
