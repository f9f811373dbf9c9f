"""What settles a file that is ambiguous. Each field is also the command-line option of that name."""

from dataclasses import dataclass, field
from typing import Any

from sunahead.errors import SunaheadError


def _option(metavar: str, help_text: str) -> Any:
    return field(default=None, metadata={"metavar": metavar, "help": help_text})


@dataclass(frozen=True)
class PowerOptions:
    """How to read files of power. What is left as None is found from the files."""

    power_column: str | None = _option("NAME", "Column of the power: its name, or its number from 1.")
    power_unit: str | None = _option(
        "UNIT",
        "W, kW, MW, Wh, kWh or MWh; W/m2, kW/m2, Wh/m2 or kWh/m2. "
        "Write -kW for a meter that counts generation as negative.",
    )
    power_timezone: str | None = _option(
        "ZONE", "Zone of stamps without an offset, such as UTC or -08:00. Default: the file's or the site's."
    )
    time_column: str | None = _option("NAME", "Column of the time, or several as DATE+TIME or YEAR+DOY+HHMM.")
    curtailed_column: str | None = _option("NAME", "Column that is 1, true or yes during curtailment.")
    date_order: str | None = _option("ORDER", "dmy, mdy or ymd, for dates such as 03/04/2024.")
    date: str | None = _option("YYYY-MM-DD", "First day of a file that holds times of day only.")
    decimal: str | None = _option("MARK", "point or comma, for numbers such as 1,234.")
    encoding: str | None = _option("NAME", "Code page of the file, such as cp1251 or gbk.")
    series: str | None = _option(
        "NAME,...",
        "The inverter, sensor, sheet or file to read, or several to add up, or all. * is a wildcard.",
    )
    series_column: str | None = _option("NAME", "Column that says which inverter or sensor a row is of.")
    power_scale: str | None = _option("FACTOR", "Factor on each number, such as 125 for a sensor's mV.")
    energy: str | None = _option("KIND", "counter, or interval for the energy of each interval.")
    stamped: str | None = _option("EDGE", "start or end: values are means of an interval, stamped there.")
    availability_column: str | None = _option("NAME", "Column of the share of the plant that can produce.")
    limit_column: str | None = _option("NAME", "Column of the set point, as power or in % of the AC limit.")
    irradiance_column: str | None = _option("NAME", "Column of a pyranometer beside the plant's meter.")
    reference_column: str | None = _option(
        "NAME", "Column of an uncurtailed reference inverter, scaled to the whole plant."
    )
    offsets: str | None = _option("ignore", "Read stamps as a wall clock's, whatever offset they state.")

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise SunaheadError(f"--{name} must be {' or '.join(allowed)}.")


_CHOICES = {"energy": ("counter", "interval"), "stamped": ("start", "end"), "offsets": ("ignore",)}


@dataclass(frozen=True)
class FrameOptions:
    """Which pictures are the frames, and how to tell when each was taken."""

    frame_time: str | None = _option(
        "SOURCE",
        "name, exif, mtime, or a pattern for the name such as sky_%d%m%y_%H%M. Default: name, then exif.",
    )
    frame_timezone: str | None = _option(
        "ZONE", "Zone of frame stamps without an offset, such as UTC or -08:00. Default: the site's."
    )
    frame_match: str | None = _option(
        "PATTERN,...",
        "Take only pictures whose path holds this text, such as east_mast or '*_11.jpg,*_12.jpg'.",
    )
    frame_bits: str | None = _option("BITS", "Bits that the pictures really use, such as 12 in a 16-bit PNG.")


DETECT_POWER, DETECT_FRAMES = PowerOptions(), FrameOptions()
