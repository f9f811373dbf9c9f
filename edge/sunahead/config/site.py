"""The site file as a whole."""

from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field, ValidationInfo, field_validator

from sunahead.config.alerts import AlertSettings
from sunahead.config.archive import ArchiveSettings
from sunahead.config.camera import CameraSettings
from sunahead.config.device import DeviceSettings
from sunahead.config.forecast import ForecastSettings
from sunahead.config.meter import MeterSettings
from sunahead.config.modbus_server import ModbusServerSettings
from sunahead.config.mqtt import MqttSettings
from sunahead.config.outline import read_outline
from sunahead.config.page import PageSettings
from sunahead.config.plant import PlantSettings
from sunahead.config.section import Section
from sunahead.config.sparkplug import SparkplugSettings
from sunahead.config.updates import UpdateSettings
from sunahead.safe_text import NAME_PATTERN


class Location(Section):
    """Where the plant is."""

    name: str = Field(pattern=NAME_PATTERN)
    """Names the site in MQTT topics: letters, digits, dots, hyphens and underscores."""
    latitude: float = Field(ge=-90, le=90)
    """Degrees north."""
    longitude: float = Field(ge=-180, le=180)
    """Degrees east; west is negative."""
    altitude_m: float = Field(0, ge=-500, le=9000)
    """Height above sea level."""
    timezone: str = "UTC"
    """IANA zone of time stamps that carry no offset, such as Europe/Madrid."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError("not a known zone; use an IANA name such as Europe/Madrid") from None
        return name

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)


class Site(Section):
    """Everything a device knows about its site."""

    version: Literal[1, 2]
    """Version of the file format. 2 added keys and changed none, so both are read alike."""
    site: Location
    plant: PlantSettings | None = None
    camera: CameraSettings = CameraSettings()
    meter: MeterSettings = MeterSettings()
    forecast: ForecastSettings = ForecastSettings()
    mqtt: MqttSettings = MqttSettings()
    sparkplug: SparkplugSettings | None = None
    modbus_server: ModbusServerSettings | None = None
    alerts: AlertSettings = AlertSettings()
    page: PageSettings = PageSettings()
    archive: ArchiveSettings | None = None
    device: DeviceSettings = Field(default_factory=DeviceSettings)
    updates: UpdateSettings = UpdateSettings()

    @field_validator("plant")
    @classmethod
    def _outline_from_file(cls, plant: PlantSettings | None, info: ValidationInfo) -> PlantSettings | None:
        """Read here, so that a site which is stored with a data set carries no path."""
        if plant is None or plant.outline_file is None or (place := info.data.get("site")) is None:
            return plant
        if plant.outline_m:
            raise ValueError("give outline_m or outline_file, not both")
        corners = read_outline(plant.outline_file, place.latitude, place.longitude)
        return plant.model_copy(update={"outline_m": corners, "outline_file": None})

    @field_validator("meter")
    @classmethod
    def _meter_suits_plant(cls, meter: MeterSettings, info: ValidationInfo) -> MeterSettings:
        if "plant" in info.data:  # else the plant has a mistake of its own
            meter.check_against(info.data["plant"])
        return meter
