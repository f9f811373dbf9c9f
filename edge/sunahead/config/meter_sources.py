"""The four kinds of source that the `meter` section can read a number from."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, model_validator

from sunahead.config.mqtt import MqttSettings
from sunahead.config.section import Section, SitePath

_PATH_STEP = re.compile(r"""\[(\d{1,6})\]|\[["']([^"']*)["']\]|(?:^|\.)([^.\[\]]+)""")


def path_steps(path: str) -> list[str]:
    """Return the keys and list positions of a JSON path such as `inverters[0].power`."""
    path = path.removeprefix("$")
    if _PATH_STEP.sub("", path):
        raise ValueError('write it as keys and positions, such as inverters[0].power or data["P.ac"]')
    return ["".join(groups) for groups in _PATH_STEP.findall(path)]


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


class SunSpecHost(Section):
    """A Modbus TCP server with SunSpec devices behind it."""

    host: Host
    """Name or IP address."""
    port: int = Field(502, ge=1, le=65535)
    """TCP port."""
    device_ids: tuple[DeviceId, ...] = Field((1,), min_length=1, max_length=247)
    """Modbus unit ids. The powers of several are added up."""


class SunSpecMeter(SunSpecHost):
    """Inverters, a meter or a weather station that follow SunSpec. Addresses, states and limits are found."""

    model: int | None = None
    """The SunSpec model to read, such as 203 for a meter behind an inverter. Default: the first inverter
    model, or else the first meter model; for irradiance, 302 or 308."""
    instance: int = Field(1, ge=1, le=16)
    """Which one to read where a device has that model several times, such as 2 for its second meter."""
    more_hosts: tuple[SunSpecHost, ...] = Field((), max_length=255)
    """Further inverters with addresses of their own. Their powers are added."""

    @property
    def addresses(self) -> list[tuple[str, int, int]]:
        """The host, port and unit id of each device, once."""
        hosts = (self, *self.more_hosts)
        return sorted({(host.host, host.port, unit) for host in hosts for unit in host.device_ids})

    @model_validator(mode="after")
    def _instance_has_model(self) -> "SunSpecMeter":
        if self.instance > 1 and self.model is None:
            raise ValueError("instance counts the models of one number; give that number as model")
        return self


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
    """For a set point: its value at full power, such as 100 for per cent. The plant is curtailed while it
    runs at a lower one. Default: it is curtailed while the register is not zero."""


class ModbusMeter(Register):
    """Any Modbus TCP device, given the register that holds the number."""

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
    """Where the number is in a JSON message, such as `inverters[0].power`. Default: it is the message."""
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
    """Column of the number, where there are several: its name, or its number from 1."""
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
    series: str | None = Field(None, coerce_numbers_to_str=True)
    """The inverter to read, or several to add up, with commas between them, or all."""
    series_column: str | None = Field(None, coerce_numbers_to_str=True)
    """Column that says which inverter a row is of."""
    energy: Literal["counter", "interval"] | None = None
    """For a unit of energy: whether the column counts up, or holds the energy of each interval."""
    stamped: Literal["start", "end"] | None = None
    """For means of an interval: which edge of it the stamp marks."""
