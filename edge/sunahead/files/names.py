"""What the name of a column, a sensor or a file says about the series that it stands for."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase
from functools import reduce
from operator import and_

from sunahead.files.units import Unit, unit_in

# How well a name suits the plant's output. Of several series, those of the highest rank are read.
WRONG_KIND, OTHER, ENERGY, UNNAMED, VALUE, NAMED = -100, -50, -10, 0, 1, 20
DOUBT = 5  # taken off where the name may as well be another flow's

_POWER = re.compile(
    r"power|leistung|poten[czt]|puissance|vermogen|output|generation|功率|\b(p ?ac\d*|pv|p|powr)\b"
)
_SURELY_POWER = re.compile(r"power|leistung|poten[czt]|puissance|vermogen|功率|\bp ?ac\b")
_ENERGY = re.compile(
    r"energ|yield|ertrag|opbrengst|z[aä]e?hler|电量|\b(day ?sum|e ?(total|today|day|ac)\w*)\b"
)
_GHI = re.compile(r"\bghi\b|global|\bsw ?(in|d|down)\b")
_IRRADIANCE = re.compile(r"irradia|radiation|strahlung|pyranometer|solar rad\b")
_NOT_OUTPUT = re.compile(
    r"\b(dc|k?var|k?va|factor|reactive|apparent|limite?|set ?point|load|forecast|expected|clear)\b"
    r"|\bpdc|cons[uo]m|verbr[au]|blindleist|scheinleist|prognos|clearsky|\b(flag|qc|std|stdev|dc\d|loads|loss)\b"
    r"|theoret|grenz|heat ?pump|w[aä]e?rmepumpe|wallbox|vehicle|\bakku|\b(dis)?charg(e|ed|ing)\b(?! contr)"
)
# These may be the output, but not where a plainer name stands beside them.
_SECOND_BEST = re.compile(
    r"batter|powerwall|storage|import|export|feed|einspeis|bezug|grid|netz|purchas|self|specific|stored"
    r"|\b(max|maximum|minimum|peak|rated|nominal|capacity|installed|input|mppt?\d*|ppv\d*|pac[rst])\b"
    r"|(?<!\d )\b(min|kwp)\b|external|excedent|surplus|\b([ab] ms|used?|usage|hi)\b|^average$"
)
_HOUSEHOLD = re.compile(r"house|\bhome\b|haus")  # a load, unless it is where the modules lie
_SOLAR = re.compile(r"solar|\bpv|photovolt|genera[dtc]|produ[ckz]|erzeug|opwek|発電|发电")
_EVENTS = re.compile(r"event|alarm|alert|error|fault|ereignis|fehler|meldung")
_NOT_GLOBAL = re.compile(r"diffus|direct|reflect|\b(dni|dhi|poa|tilt\w*|uv\w*)\b")
_WITHIN_INVERTER = re.compile(r" ?\b(l[123]|(phase|string|tracker) ?\w{1,2})\b")
_RESOLUTION = re.compile(r"\b\d+ ?min|hourly|minutely")
_OTHER_QUANTITY = re.compile(
    r"temp|\bt ?(amb|mod)|volt|current|freq|wind|humid|status|record|spannung|event|error|alarm"
    r"|cost|price|revenue|quality|duration"
    r"|\b(id|index|no|nr|hz|code|ean|co2|soc|table|fault|[ui] ?[ad]c\d*)\b"
)
_OTHER_UNIT = re.compile(r"[(\[](V|A|Hz|%|h|s|\S?[CF]|kg|t|m/s|[$€£])[)\]]$|(^| )(V|Hz|%|[°º]C)$")
_VALUE = re.compile(r"\b(value|state|wert|valor|valeur|mean|avg|production|produced)\b")
_COUNTER = re.compile(r"total|lifetime|gesamt|counter|cumul|z[aä]e?hler|month|year|累计")
_DAY_COUNTER = re.compile(r"day|daily|tag|当日")
_INVERTER = re.compile(
    r"inverter|wechselrichter|ond[uo]leur|inversor|omvormer|逆变器"
    r"|\b(inv|wr|symo|primo|galvo|tauro|gen24|sun2000)\d*\b"  # some portals give only the model
)
_NUMBERED = re.compile(r"\b(?:inverter|wechselrichter|ond[uo]leur|inversor|omvormer|inv|wr) ?0*(\d+)\b")
_DEVICE = re.compile(r"\b(unit|sn|pcs|block|device|serial|source key)\d*\b")
_WHOLE = re.compile(
    r"\b(total|tot|sum|summe|gesamt|all|plant|site|system|anlage|meter|metered|station|sensor)\d*\b"
    r"|\bpv (produ|yield)"
)
_LABEL = re.compile(r"\w*\d\w*|[a-z]")


def words(name: str) -> str:
    """Return a name as lower-case words: "AC_Power(kW)" gives "ac power kw"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def rank(name: str, sunlight: bool, unit: Unit | None = None) -> int:
    """Return how well a name suits AC power or, with `sunlight`, global irradiance."""
    text, unit = words(name), unit or unit_in(name)
    is_power = bool(_POWER.search(text))
    if unit.is_sunlight != sunlight if unit else not sunlight and names_sunlight(name):
        return WRONG_KIND
    if _NOT_OUTPUT.search(text):
        return OTHER + 1
    doubt = DOUBT * bool(_SECOND_BEST.search(text) or _NOT_GLOBAL.search(text))
    if unit.is_energy if unit else names_energy(name):
        # Of one meter's registers, the one over the shortest time has the finest steps.
        return ENERGY - doubt - (2 if _COUNTER.search(text) else bool(_DAY_COUNTER.search(text)))
    if sunlight and (named := 2 * bool(_GHI.search(text)) + bool(unit or _IRRADIANCE.search(text))):
        return NAMED + 10 * named - doubt
    is_other = _OTHER_QUANTITY.search(text) or _OTHER_UNIT.search(name)
    if not sunlight and (unit or _SURELY_POWER.search(text) or (is_power and not is_other)):
        return NAMED - doubt
    if is_other:
        return OTHER + is_power  # "PV voltage" is no power, but is read where there is nothing else
    return VALUE if _VALUE.search(text) and not doubt else UNNAMED


def is_second_best(rank: int) -> bool:
    """Return whether a `rank` is that of a power or an energy that may as well be another flow."""
    return rank == NAMED - DOUBT or OTHER + 1 < rank <= ENERGY - DOUBT


def rank_of_rows(label_heading: str, label: str, heading: str, sunlight: bool, unit: Unit | None) -> int:
    """Return the `rank` of labelled rows. An inverter may be called anything, such as "House" or "MAX 8"."""
    is_just_a_name = names_inverter(label_heading) and not re.search(r"batter|storage", words(label))
    is_named = rank(heading, sunlight, unit) not in (UNNAMED, VALUE)
    return rank(heading if is_just_a_name and is_named else f"{label} {heading}".strip(), sunlight, unit)


def names_power(name: str) -> bool:
    return bool(_SURELY_POWER.search(words(name)))


def names_energy(name: str) -> bool:
    return bool(_ENERGY.search(words(name))) and not names_power(name)


def names_sunlight(name: str) -> bool:
    text = words(name)
    return bool(re.search(r"\bghi\b", text) or _IRRADIANCE.search(text)) and not _POWER.search(text)


def names_counter(name: str) -> bool:
    return bool(_COUNTER.search(words(name)) or _DAY_COUNTER.search(words(name)))


def names_total(name: str) -> bool:
    return bool(_WHOLE.search(words(name.replace("sensor.", ""))))


def names_inverter(name: str) -> bool:
    return bool(_INVERTER.search(words(name)))


def inverter_number(name: str) -> str | None:
    found = _NUMBERED.search(words(name))
    return found[1] if found else None


def names_solar(name: str) -> bool:
    return bool(_SOLAR.search(words(name))) or names_inverter(name)


def names_household(name: str) -> bool:
    return bool(_HOUSEHOLD.search(words(name))) and not names_solar(name)


def names_other_sunlight(name: str) -> bool:
    return bool(_NOT_GLOBAL.search(words(name)))


def names_other_file(name: str) -> bool:
    """Return whether a file is called like a log of events, or like a load's."""
    text = words(name)
    return bool(_EVENTS.search(text) or (_NOT_OUTPUT.search(text) and not _SOLAR.search(text)))


def is_within(name: str, others: Collection[str]) -> bool:
    """Return whether a name is that of a phase or a string of one of the `others`, which are `words`."""
    whole = _WITHIN_INVERTER.sub("", words(name)).strip()
    return whole != words(name) and whole in others


def stem(name: str) -> str:
    """Return what alike devices' names share: all but numbers and single letters."""
    return " ".join(re.sub(r"\d+|\b[a-z]\b", "", words(name)).split())


def names_device(name: str) -> bool:
    return names_inverter(name) or bool(_DEVICE.search(words(name)))


def are_parts(names: Sequence[str]) -> bool:
    """Return whether names are those of one plant's inverters or phases: alike but for a label."""
    # Home Assistant calls everything a sensor.
    counts = [Counter(words(re.sub(r"\bsensor\.", "", name)).split()) for name in names]
    common = reduce(and_, counts)
    labels = [" ".join(sorted(each - common)) for each in counts]
    if not any(labels):  # a logger that repeats its headings for each inverter
        return bool(common)
    if not all(labels) or any(_WHOLE.search(label) or _SURELY_POWER.fullmatch(label) for label in labels):
        return False
    if any(map(_RESOLUTION.search, labels)):
        return False
    if all(map(names_device, names)):
        return not any(re.search(r"\b(power|output|ac|active|avg|mean|actual)\b", label) for label in labels)
    stems = set(map(stem, labels))
    is_numbered = all(_LABEL.fullmatch(label) for label in labels) and len(stems) == 1
    # Power 1 and Power 2 could be two plants or two meters. Phases and strings are always parts.
    return is_numbered and bool(re.search(r"\b(l|ac|pac|phase|string|pv)\b", " ".join([*stems, *common])))


def fits(wanted: str, name: str) -> bool:
    """Return whether a name has the wanted words in a row, or fits them as a pattern with *."""
    if "*" in wanted:
        return fnmatchcase(name.casefold(), f"*{wanted.casefold().replace('[', '[[]')}*")
    return bool(words(wanted)) and f" {words(wanted)} " in f" {words(name)} "


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
