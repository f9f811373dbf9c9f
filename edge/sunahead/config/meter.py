"""The `meter` section: the plant's power, and what is read beside it."""

from typing import Literal

from pydantic import Field, field_validator, model_validator

from sunahead.config.meter_sources import CsvMeter, ModbusMeter, MqttMeter, SunSpecMeter
from sunahead.config.meter_sources import path_steps as path_steps
from sunahead.config.plant import PlantSettings
from sunahead.config.section import Section
from sunahead.errors import SunaheadError

SOURCES = ("sunspec", "modbus", "mqtt", "csv")
SIGNALS = ("limit", "availability", "irradiance", "reference")  # each is also a field of a Reading
Unit = Literal["W", "kW", "MW", "W/m2", "Wh", "kWh", "MWh"]


def check_unit(unit: str | None, has_plant: bool) -> None:
    if unit is not None and (unit == "W/m2") == has_plant:
        raise SunaheadError(
            f"The meter reports {unit}, but this site forecasts {'kW' if has_plant else 'W/m2'}. "
            "Power needs a `plant` section in the site file, and irradiance needs none."
        )


class MeterInput(Section):
    """One quantity, and the source that it is read from."""

    sunspec: SunSpecMeter | None = None
    modbus: ModbusMeter | None = None
    mqtt: MqttMeter | None = None
    csv: CsvMeter | None = None
    scale: float = Field(1, ge=-1e9, le=1e9)
    """Factor on each number: 0.1 for a register in tenths, -1 for a meter that counts export as negative."""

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
    def _one_source(self) -> "MeterInput":
        if len(given := [name for name in SOURCES if getattr(self, name)]) > 1:
            raise ValueError(
                f"keep one of {' and '.join(given)}; meters to be added up go under meter.more_meters"
            )
        if not given and not isinstance(self, MeterSettings):
            raise ValueError(f"say where it is read, with one of {', '.join(SOURCES)}")
        return self


class PowerInput(MeterInput):
    """A source of power, or of irradiance at a site without a plant."""

    unit: Unit | None = None
    """Unit of the number after `scale`. Default: kW, or W/m2 at a site without a plant. csv needs it;
    sunspec does not."""

    @model_validator(mode="after")
    def _unit_suits_source(self) -> "PowerInput":
        if self.sunspec and self.unit not in (None, "W"):
            raise ValueError("SunSpec devices always report W; leave unit out")
        if self.csv and self.unit is None:
            raise ValueError("a csv meter needs unit, since its first rows of a day do not tell W from kW")
        # A morning's first rows do not tell a counter from the energy of each interval.
        if (self.unit or "").endswith("Wh") != bool(self.csv and self.csv.energy):
            raise ValueError("a unit of energy and csv.energy, which is counter or interval, go together")
        return self


class PartMeter(PowerInput):
    """The power of a part of the plant."""

    dc_kw: float = Field(gt=0)
    """Nameplate power of the modules behind it."""


class LimitInput(MeterInput):
    """The set point that caps the whole plant's output. With sunspec, it is the inverters' own limits."""

    unit: Literal["W", "kW", "MW", "percent"] = "kW"
    """Unit of the number after `scale`. percent is of plant.ac_limit_kw."""


class AvailabilityInput(MeterInput):
    """The share of the plant that can produce. With sunspec, it comes from the inverters' states."""

    unit: Literal["fraction", "percent"] = "fraction"
    """Unit of the number after `scale`. For a count of running inverters out of 20, use a scale of 0.05."""


class MeterSettings(PowerInput):
    """Where measured power comes from. Give one of sunspec, modbus, mqtt and csv, or none."""

    more_meters: tuple[PartMeter, ...] = Field((), max_length=64)
    """Further meters of any kind, whose powers are added. The first meter has the rest of the plant."""
    limit: LimitInput | None = None
    availability: AvailabilityInput | None = None
    irradiance: MeterInput | None = None
    """A pyranometer, level or in the modules' plane, in W/m2 after `scale`."""
    reference: PartMeter | None = None
    """An inverter that is never curtailed, and so shows what the plant could give."""
    interval_s: float = Field(5, ge=0.1, le=60)
    """Time between readings over Modbus, and between looks at a CSV file."""
    timeout_s: float = Field(5, gt=0, le=10)
    """Longest wait for a Modbus connection or answer."""
    connect_delay_s: float = Field(1, ge=0, le=20)
    """Pause between connecting and the first Modbus request. Some dongles ignore what comes sooner."""

    @property
    def signals(self) -> dict[str, MeterInput]:
        """What is read beside the power, by its key."""
        return {name: getattr(self, name) for name in SIGNALS if getattr(self, name)}

    @property
    def inputs(self) -> list[MeterInput]:
        """Everything that is read."""
        return [self, *self.more_meters, *self.signals.values()] if self.source else []

    @model_validator(mode="after")
    def _has_a_first_meter(self) -> "MeterSettings":
        if self.source is None and (self.more_meters or self.signals):
            raise ValueError(f"the power's own source is missing; add one of {', '.join(SOURCES)}")
        return self

    def check_against(self, plant: PlantSettings | None) -> None:
        """Raise ValueError for what this plant cannot have."""
        if plant is None:
            if given := ["more_meters"] * bool(self.more_meters) + list(self.signals):
                raise ValueError(
                    f"{given[0]} needs a `plant` section; without one, the meter is a pyranometer"
                )
            return
        if sum(meter.dc_kw for meter in self.more_meters) >= plant.total_dc_kw:
            raise ValueError(
                "the dc_kw of more_meters leave nothing for the first meter; plant.dc_kw counts them all"
            )
        if self.reference and self.reference.dc_kw > plant.total_dc_kw:
            raise ValueError("reference.dc_kw is more than the whole plant's; give both in kW")
        if self.limit and self.limit.unit == "percent" and plant.ac_limit_kw is None:
            raise ValueError("a limit in percent needs plant.ac_limit_kw, the power that 100 % stands for")
