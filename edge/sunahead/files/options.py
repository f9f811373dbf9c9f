"""What settles a file that is ambiguous. Each field is also the command-line option of that name."""

from dataclasses import dataclass, field
from typing import Any


def _option(metavar: str, help_text: str) -> Any:
    return field(default=None, metadata={"metavar": metavar, "help": help_text})


@dataclass(frozen=True)
class PowerOptions:
    """How to read a power CSV. What is left as None is found from the file."""

    power_column: str | None = _option("NAME", "CSV column of the power: its name, or its number from 1.")
    power_unit: str | None = _option(
        "UNIT", "W, kW, MW, W/m2 or kW/m2. Write -kW for a meter that counts generation as negative."
    )
    power_timezone: str | None = _option(
        "ZONE", "Zone of CSV stamps without an offset, such as UTC or -08:00. Default: the site's."
    )
    time_column: str | None = _option("NAME", "CSV column of the time, or DATE+TIME for two columns.")
    curtailed_column: str | None = _option("NAME", "CSV column that is 1, true or yes during curtailment.")
    date_order: str | None = _option("ORDER", "dmy, mdy or ymd, for CSV dates such as 03/04/2024.")
    date: str | None = _option("YYYY-MM-DD", "First day of a CSV that holds times of day only.")
    decimal: str | None = _option("MARK", "point or comma, for CSV numbers such as 1,234.")
    encoding: str | None = _option("NAME", "Code page of the CSV, such as cp1251 or gbk.")


@dataclass(frozen=True)
class FrameOptions:
    """How to tell when each frame was taken."""

    frame_time: str | None = _option(
        "SOURCE",
        "name, exif, mtime, or a pattern for the name such as sky_%d%m%y_%H%M. Default: name, then exif.",
    )
    frame_timezone: str | None = _option(
        "ZONE", "Zone of frame stamps without an offset, such as UTC or -08:00. Default: the site's."
    )


DETECT_POWER, DETECT_FRAMES = PowerOptions(), FrameOptions()
