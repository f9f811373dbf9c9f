"""Bringing a column of readings to the plant's unit, and weeding out what cannot be a reading."""

import re
import unicodedata

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError

POWER_UNITS = {"W": 1e-3, "kW": 1.0, "MW": 1e3}  # in kW
IRRADIANCE_UNITS = {"W/m2": 1.0, "kW/m2": 1e3}  # in W/m2
ENERGY = "Wh"
# What loggers write in place of a missing reading.
SENTINELS = (-999, -999.9, -999.99, -6999, -7999, -9999, -9999.9, -9999.99, -99999, -999999, -32768)
# Shares of the rating. The first range is wide because a rating may have been entered wrong.
POSSIBLE, TYPICAL_PEAK = (-0.2, 3.0), (0.05, 1.6)
MAX_IMPOSSIBLE_SHARE = 0.05

_UNIT = re.compile(
    r"(?<![^\W\d_])(k|kilo|m|mega)?w(?:atts?)?(h|[ _/.]*(?:per[ _])?(?:m\^?-?2|sqm))?(?![^\W\d_])"
)
_PREFIXES = {None: "", "k": "k", "kilo": "k", "m": "M", "mega": "M"}


def unit_in(text: str) -> str | None:
    """Return the unit that a heading such as "power_kw" or "GHI [W/m^2]" names, ENERGY for any energy."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[kKM]W|W(?![a-z]{2}))", " ", unicodedata.normalize("NFKC", text))
    found = _UNIT.findall(spaced.lower().replace("\u2212", "-").replace("квт", "kw").replace("вт", "w"))
    if not found:
        return None
    prefix, tail = found[-1]
    return ENERGY if tail == "h" else f"{_PREFIXES[prefix or None]}W{'/m2' if tail else ''}"


def to_plant_unit(
    values: np.ndarray, heading: str, given: str | None, site: Site, notes: list[str]
) -> np.ndarray:
    """Return values in kW, or W/m2 without a plant: NaN where impossible, zero where slightly negative."""
    units, rating = (POWER_UNITS, site.plant.total_dc_kw) if site.plant else (IRRADIANCE_UNITS, 1000.0)
    values = np.where(np.isin(values, SENTINELS) | ~np.isfinite(values), np.nan, values)
    values = -values if given and given.startswith("-") else values
    unit = unit_in(given or heading)
    if given and unit not in units:
        kind = "a plant" if site.plant else "no plant section, so it forecasts irradiance"
        raise SunaheadError(f"--power-unit must be one of {', '.join(units)}: the site file has {kind}.")
    if unit is None:
        unit = _unit_by_size(values, rating, notes) if site.plant else "W/m2"
    if unit not in units:
        raise SunaheadError(_wrong_quantity(heading, unit))
    # Dividing by 1000 gives the very number that a file in kW would hold; multiplying by 0.001 does not.
    values = values / 1000 if unit == "W" else np.clip(values, -1e300, 1e300) * units[unit]
    impossible = (values < POSSIBLE[0] * rating) | (values > POSSIBLE[1] * rating)
    if impossible.sum() > max(1, MAX_IMPOSSIBLE_SHARE * (values != 0).sum()) or impossible.all():
        raise SunaheadError(_impossible(values[impossible], unit, site))
    if impossible.any():
        notes.append(f"readings left out as impossible for the site's rating: {impossible.sum()}.")
    return np.where(impossible, np.nan, np.maximum(values, 0))


def _unit_by_size(values: np.ndarray, rating_kw: float, notes: list[str]) -> str:
    """Units lie a thousand apart, so at most one puts the peak where a plant of this rating has it."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return "kW"
    peak = np.quantile(sizes, 0.98, method="lower")
    for unit, kilowatts in POWER_UNITS.items():
        if TYPICAL_PEAK[0] <= peak * kilowatts / rating_kw <= TYPICAL_PEAK[1]:
            notes.append(f"no unit is named; read as {unit}, which fits the rating. --power-unit overrides.")
            return unit
    raise SunaheadError(
        f"no unit is named, and a peak of {peak:g} does not show it for a plant of {rating_kw:g} kW. "
        "Give --power-unit W, kW or MW."
    )


def _wrong_quantity(heading: str, unit: str) -> str:
    if unit == ENERGY:
        cause = "holds energy, not power. Export the power"
    elif unit in POWER_UNITS:
        cause = "holds power, but the site file has no plant section. Add one"
    else:
        cause = "holds irradiance, but the site file describes a plant. Remove its plant section"
    return f"the column {heading[:60]!r} {cause}, or choose another column with --power-column."


def _impossible(values: np.ndarray, unit: str, site: Site) -> str:
    if np.median(values) < 0:
        return (
            f"{values.size} readings are far below zero. "
            f"If the meter counts generation as negative, give --power-unit=-{unit}."
        )
    if site.plant is None:
        return f"read as {unit}, {values.size} readings are too high for sunlight. Check --power-column."
    return (
        f"read as {unit}, {values.size} readings are far above the plant's {site.plant.total_dc_kw:g} kW. "
        "Give the right --power-unit, or correct plant.dc_kw in the site file."
    )
