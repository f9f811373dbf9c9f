"""The forecast as Modbus registers. docs/scada/modbus.md lists them; an address never changes its meaning."""

import math
import struct

from sunahead.forecasting.message import Block, Forecast, Horizon
from sunahead.outputs.scalars import MODE_CODES

MAP_VERSION = 1
VALUES_AT = 12  # after the header
# A table's row is found by its minutes, so that changing the site file moves nothing.
HORIZONS_AT, RAMPS_AT, ROW = 1000, 2000, 10
BLOCKS_AT, BLOCK_LENGTH_ROW, BLOCK_ROW = 3000, 100, 20
BLOCKS_SHOWN = BLOCK_LENGTH_ROW // BLOCK_ROW  # of each length
SIZE = BLOCKS_AT + 61 * BLOCK_LENGTH_ROW
LEVELS = (0.05, 0.5, 0.95)
NEVER = 0xFFFF  # the age and the mode before the first forecast
# From bit 0 up. Add only at the end.
FLAG_BITS = (
    *("outage", "reduced_availability", "curtailed", "short_history", "clock_unsynchronised"),
    *("model_fault", "beyond_model_reach", "meter_stale", "meter_stuck", "reading_skipped", "sun_low"),
    *("camera_stale", "camera_frozen", "camera_obstructed", "camera_moved", "lens_dirty"),
    *("lens_uncalibrated", "frame_skipped", "camera_clock_wrong", "plant_mismatch"),
)
OTHER_FLAG_BIT = 31


def header(forecast: Forecast | None, unit: str, valid: bool, heartbeat: int, age_s: float) -> list[int]:
    """Return the registers below VALUES_AT."""
    words = [MAP_VERSION, valid, heartbeat % 2**16, int(min(age_s, NEVER))]
    words += [MODE_CODES[forecast.mode] if forecast else NEVER, unit != "kW"]
    if forecast is None:
        return _registers("6H3I", *words, 0, 0, 0)
    bits = {FLAG_BITS.index(flag) if flag in FLAG_BITS else OTHER_FLAG_BIT for flag in forecast.flags}
    times_s = [int(time.timestamp()) % 2**32 for time in (forecast.issued_at, forecast.valid_until)]
    return _registers("6H3I", *words, sum(1 << bit for bit in bits), *times_s)


def values(forecast: Forecast | None) -> list[int]:
    """Return all SIZE registers, without the header. Where there is no value, a float is NaN and a time 0."""
    registers = _floats(None) * (SIZE // 2)
    for address in range(BLOCKS_AT, SIZE, BLOCK_ROW):
        registers[address : address + 2] = [0, 0]
    for address, words in _rows(forecast).items() if forecast else ():
        registers[address : address + len(words)] = words
    return registers


def _rows(forecast: Forecast) -> dict[int, list[int]]:
    def powers(row: Horizon | Block) -> list[float | None]:
        by_level = dict(zip(forecast.quantile_levels, row.quantiles, strict=True))
        return [row.mean, *map(by_level.get, LEVELS)]

    point = forecast.set_point
    set_point = (point.power, point.ramp_limit_per_min, point.risk) if point else (None,) * 3
    rows = {VALUES_AT: _floats(*set_point, forecast.present, forecast.availability)}
    for horizon in forecast.horizons:
        rows[HORIZONS_AT + ROW * horizon.minutes] = _floats(*powers(horizon), horizon.clear_sky)
    for ramp in forecast.ramps:
        numbers = (ramp.down_probability, ramp.up_probability, ramp.drop_p95, ramp.threshold)
        rows[RAMPS_AT + ROW * ramp.within_minutes] = _floats(*numbers)
    for minutes in {block.minutes for block in forecast.blocks}:
        blocks = [block for block in forecast.blocks if block.minutes == minutes]
        for number, block in enumerate(blocks[:BLOCKS_SHOWN]):
            address = BLOCKS_AT + BLOCK_LENGTH_ROW * minutes + BLOCK_ROW * number
            rows[address] = _registers("I", int(block.start.timestamp()) % 2**32) + _floats(*powers(block))
    return rows


def _floats(*numbers: float | None) -> list[int]:
    return _registers(f"{len(numbers)}f", *(math.nan if number is None else number for number in numbers))


def _registers(layout: str, *numbers: float) -> list[int]:
    """Return numbers in a struct layout as registers, the more significant one first."""
    content = struct.pack(f">{layout}", *numbers)
    return list(struct.unpack(f">{len(content) // 2}H", content))
