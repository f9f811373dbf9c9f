"""Units of power, energy and irradiance, as headings and cells name them."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Unit:
    name: str
    size: float  # in kW or kWh; in W/m2 or Wh/m2 for sunlight
    is_energy: bool
    is_sunlight: bool

    def to_base(self, values: np.ndarray) -> np.ndarray:
        # Dividing by 1000 gives the very number that a file in kW would hold; multiplying by 0.001 does not.
        if self.size < 1:
            return values / round(1 / self.size, 6)
        return np.clip(values, -1e290, 1e290) * self.size


_WATTS = {"\u03bc": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9}
UNITS = {
    (name := f"{prefix}W{hours}{area}"): Unit(name, watts if area else watts / 1e3, bool(hours), bool(area))
    for prefix, watts in _WATTS.items()
    for hours in ("", "h")
    for area in ("", "/m2")
}
_JOULES = {"J/m2": 1, "kJ/m2": 1e3, "MJ/m2": 1e6, "J/cm2": 1e4}  # as weather services give irradiation
UNITS |= {name: Unit(name, size / 3600, True, True) for name, size in _JOULES.items()}
UNITS["Ws"] = Unit("Ws", 1 / 3.6e6, True, False)
_IN_JOULES = re.compile(r"(?<![^\W\d_])([kM]?J)[ /]+(c?m)\^?-?2|[(\[]Ws[)\]]")
_IN_HEADING = re.compile(
    r"(?<![^\W\d_])(k ?|kilo|m|mega)?w(?:atts?)?(h|[ _-]?hours?|[\u00b7*.]h)?"
    r"([ _/.]*(?:per[ _])?(?:m\^?-?2|sqm))?(?![^\W\d_])"
)
_PREFIXES = {"": "", "k": "k", "kilo": "k", "m": "M", "mega": "M"}


def unit_in(text: str) -> Unit | None:
    """Return the unit that a heading such as "power_kw" or "GHI [W/m^2]" names."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[kKM]W|W(?![a-z]{2}))", " ", unicodedata.normalize("NFKC", text))
    plain = spaced.lower().replace("\u2212", "-").replace("квт", "kw").replace("вт", "w")
    plain = re.sub(r"wh ?/ ?h\b", "w", plain)
    found = _IN_HEADING.findall(re.sub(r"(?<=w)[ \u00b7*]?ч", "h", plain))
    if not found:
        joules = _IN_JOULES.search(spaced)
        return UNITS.get(f"{joules[1]}/{joules[2]}2" if joules[1] else "Ws") if joules else None
    prefix, hours, area = found[-1]
    return UNITS[f"{_PREFIXES[prefix.strip()]}W{'h' if hours else ''}{'/m2' if area else ''}"]


def unit_of_cell(text: str) -> Unit | None:
    """Return the unit that is a cell's whole text. Here mW is a milliwatt: dashboards write it at dusk."""
    plain = unicodedata.normalize("NFKC", text)
    return UNITS.get(plain) or (unit_in(plain) if _IN_HEADING.fullmatch(plain.lower()) else None)


def usual_units(is_energy: bool, is_sunlight: bool) -> list[Unit]:
    """Return the units that meters and pyranometers count in, smallest first."""
    tail = f"W{'h' if is_energy else ''}{'/m2' if is_sunlight else ''}"
    return [UNITS[prefix + tail] for prefix in (("", "k") if is_sunlight else ("", "k", "M"))]


def base_unit(unit: Unit) -> Unit:
    """Return the unit that `unit.to_base` converts to."""
    return next(other for other in usual_units(unit.is_energy, unit.is_sunlight) if other.size == 1)
