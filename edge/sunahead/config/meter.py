"""The `meter` section."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, field_validator, model_validator

from sunahead.config.mqtt import MqttSettings
from sunahead.config.section import Section, SitePath
from sunahead.errors import SunaheadError

SOURCES = ("sunspec", "modbus", "mqtt", "csv")
_PATH_STEP = re.compile(r"""\[(\d{1,6})\]|\[["']([^"']*)["']\]|(?:^|\.)([^.\[\]]+)""")


def path_steps(path: str) -> list[str]:
    """Return the keys and list positions of a JSON path such as `inverters[0].power`."""
    path = path.removeprefix("$")
    if _PATH_STEP.sub("", path):
        raise ValueError('write it as keys and positions, such as inverters[0].power or data["P.ac"]')
    return ["".join(groups) for groups in _PATH_STEP.findall(path)]


def check_unit(unit: str | None, has_plant: bool) -> None:
    if unit is not None and (unit == "W/m2") == has_plant:
        raise SunaheadError(
            f"The meter reports {unit}, but this site forecasts {'kW' if has_plant else 'W/m2'}. "
            "Power needs a `plant` section in the site file, and irradiance needs none."
        )


def _checked_path(path: str) -> str:
    path_steps(path)
    return path


JsonPath = Annotated[str, Field(max_length=256), AfterValidator(_checked_path)]
Host = Annotated[
    str,
    Field(
        pattern=r"^([A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*)$"
    ),
]
DeviceId = Annotated[int, Field(ge=0, le=255)]
Topic = Annotated[str, Field(pattern=r"^[^+#\x00]+$", max_length=1024)]
Unit = Literal["W", "kW", "MW", "W/m2"]


class SunSpecHost(Section):
    """A Modbus TCP server with SunSpec devices behind it."""

    host: Host
    """Name or IP address."""
    port: int = Field(502, ge=1, le=65535)
    """TCP port."""
    device_ids: tuple[DeviceId, ...] = Field((1,), min_length=1, max_length=64)
    """Modbus unit ids. The powers of several are added up."""


class SunSpecMeter(SunSpecHost):
    """Inverters or a meter that follow SunSpec. Addresses, scale factors and throttling are found."""

    model: int | None = None
    """The SunSpec model to read, such as 203 for a meter behind an inverter. Default: the first inverter
    model, or else the first meter model."""
    more_hosts: tuple[SunSpecHost, ...] = Field((), max_length=64)
    """Further inverters with addresses of their own. Their powers are added."""


class Register(Section):
    """One number in a Modbus device."""

    address: int = Field(ge=0, le=65535)
    """The address as sent, counting from 0: holding register 40001 of a manual is usually address 0."""
    table: Literal["holding", "input"] = "holding"
    """holding is read with function 3, input with function 4."""
    type: Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"] = "int16"
    """How the number is stored."""
    low_word_first: bool = False
    """For devices that send the less significant register of a number first."""


class CurtailmentRegister(Register):
    """A register that tells when the plant is held below what the sun allows."""

    below: float | None = None
    """For a set point: the plant is curtailed while the register is below this, such as 100 for per cent.
    Default: it is curtailed while the register is not zero."""


class ModbusMeter(Register):
    """Any Modbus TCP device, given the register that holds the power."""

    host: Host
    """Name or IP address."""
    port: int = Field(502, ge=1, le=65535)
    """TCP port."""
    device_id: DeviceId = 1
    """Modbus unit id."""
    curtailed: CurtailmentRegister | None = None


class MqttMeter(Section):
    """A topic whose messages are a bare number or JSON."""

    topic: Topic
    """The topic, without wildcards."""
    json_path: JsonPath = ""
    """Where the power is in a JSON message, such as `inverters[0].power`. Default: it is the message."""
    time_path: JsonPath | None = None
    """Where the message states its time, as ISO 8601 or since 1970. Default: the time it arrives."""
    curtailed_topic: Topic | None = None
    """A topic that says whether the plant is curtailed. Its last message holds until the next."""
    curtailed_path: JsonPath | None = None
    """Where that flag is: in the messages of curtailed_topic if given, else in those of topic."""
    connection: MqttSettings | None = None
    """Another broker, with the keys of the `mqtt` section. Default: the one that gets the forecasts."""

    @model_validator(mode="after")
    def _topics_differ(self) -> "MqttMeter":
        if self.curtailed_topic == self.topic:
            raise ValueError("for a flag in the power's own messages, give curtailed_path alone")
        return self


class CsvMeter(Section):
    """A file that a logger keeps adding rows to. It is read like the --power file of `sunahead replay`."""

    path: SitePath
    """The file. With * in the name, as for one file a day, the one written last is read."""
    power_column: str | None = Field(None, coerce_numbers_to_str=True)
    """Column of the power, where there are several: its name, or its number from 1."""
    time_column: str | None = Field(None, coerce_numbers_to_str=True)
    """Column of the time, or DATE+TIME for two columns."""
    curtailed_column: str | None = Field(None, coerce_numbers_to_str=True)
    """Column that is 1, true or yes during curtailment."""
    power_timezone: str | None = None
    """Zone of stamps without an offset, such as UTC or "-08:00". Default: the site's."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """For dates such as 03/04/2024."""
    decimal: Literal["point", "comma"] | None = None
    """For numbers such as 1,234."""
    encoding: str | None = None
    """Code page, such as cp1251."""


class MeterSettings(Section):
    """Where measured power comes from. Give one of sunspec, modbus, mqtt and csv, or none."""

    sunspec: SunSpecMeter | None = None
    modbus: ModbusMeter | None = None
    mqtt: MqttMeter | None = None
    csv: CsvMeter | None = None
    unit: Unit | None = None
    """Unit of the number after `scale`. Default: kW, or W/m2 at a site without a plant. csv needs it;
    sunspec does not."""
    scale: float = Field(1, ge=-1e9, le=1e9)
    """Factor on each number: 0.1 for a register in tenths, -1 for a meter that counts export as negative."""
    interval_s: float = Field(5, ge=0.1, le=60)
    """Time between readings over Modbus, and between looks at a CSV file."""
    timeout_s: float = Field(5, gt=0, le=10)
    """Time allowed for reading all Modbus devices once."""

    @property
    def source(self) -> SunSpecMeter | ModbusMeter | MqttMeter | CsvMeter | None:
        return self.sunspec or self.modbus or self.mqtt or self.csv

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("a scale of zero would hide every reading")
        return scale

    @model_validator(mode="after")
    def _one_source(self) -> "MeterSettings":
        if len(given := [name for name in SOURCES if getattr(self, name)]) > 1:
            raise ValueError(f"a site has one meter; keep one of {' and '.join(given)}")
        if self.sunspec and self.unit not in (None, "W"):
            raise ValueError("SunSpec devices always report W; leave unit out")
        if self.csv and self.unit is None:
            raise ValueError("a csv meter needs unit, since its first rows of a day do not tell W from kW")
        if self.csv and abs(self.scale) != 1:
            raise ValueError("a csv meter takes a scale of 1 or -1; give its unit as unit")
        return self
