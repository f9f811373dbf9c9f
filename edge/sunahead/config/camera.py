"""The `camera` section."""

from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from sunahead.config.lens import Lens
from sunahead.config.secret import Secret
from sunahead.config.section import Section, SitePath

SOURCES = ("folder", "http", "rtsp", "picamera2", "argus", "v4l2")
Side = Annotated[int, Field(ge=64, le=8192)]
Gain = Annotated[float, Field(gt=0, le=32)]


class FolderCamera(Section):
    """A local folder that a camera or its software puts pictures in."""

    path: SitePath
    """The folder. Sub-folders are watched too."""
    time: Literal["auto", "modified"] = "auto"
    """auto reads each picture's time from its name or its EXIF data. modified takes the time the file was
    written, which suits a camera with a wrong clock, or one that overwrites a single file."""
    delete: bool = False
    """Delete each picture once it has been read, so that the folder cannot fill the disk."""


class NetworkCamera(Section):
    url: str = Field(max_length=2048)
    """The address, without the password. Where the camera wants that in the address, write {password}."""
    username: str | None = Field(None, min_length=1, max_length=256, coerce_numbers_to_str=True)
    """User name at the camera."""
    password: Secret | None = None
    """The password of that user."""

    @property
    def where(self) -> str:
        """The address for messages: without the query, which may hold a token."""
        return self.url.partition("?")[0]

    @model_validator(mode="after")
    def _login_is_whole(self) -> "NetworkCamera":
        if (self.password is not None) != (self.username is not None or "{password}" in self.url):
            raise ValueError("give both username and password, or neither")
        return self


class HttpCamera(NetworkCamera):
    """A camera, or a camera head, that answers a request with a JPEG or PNG picture or an MJPEG stream."""

    auth: Literal["auto", "digest"] = "auto"
    """auto answers the camera's challenge, Digest or Basic. digest never sends the password itself."""
    ca_file: SitePath | None = None
    """For https: the camera's certificate or its authority, as PEM. Default: the public authorities."""
    verify_tls: bool = True
    """Turn it off for a camera whose certificate does not name its address."""

    @field_validator("url")
    @classmethod
    def _web_address(cls, url: str) -> str:
        return _checked_url(url, "http", "https")


class RtspCamera(NetworkCamera):
    """A camera's video stream, opened over TCP for each picture."""

    @field_validator("url")
    @classmethod
    def _stream_address(cls, url: str) -> str:
        return _checked_url(url, "rtsp", "rtsps")


class AttachedCamera(Section):
    exposures_us: tuple[Annotated[int, Field(ge=1, le=500_000)], ...] = Field(
        (100, 400, 1600, 6400), max_length=8
    )
    """Exposure times of the bracket in microseconds. [] takes one picture with automatic exposure."""

    @field_validator("exposures_us")
    @classmethod
    def _rising(cls, values: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted(set(values)))


class PiCamera(AttachedCamera):
    """A Raspberry Pi's own camera port. It does not work on a Jetson."""

    number: int = Field(0, ge=0, le=15)
    """Which camera, as `rpicam-hello --list-cameras` numbers them."""
    size_px: tuple[Side, Side] | None = None
    """Width and height. Default: half the sensor's. Other proportions than the sensor's crop the view."""
    colour_gains: tuple[Gain, Gain] | None = None
    """Fixed red and blue gains. Default: the camera's own for daylight."""


class ArgusCamera(AttachedCamera):
    """A Jetson's own camera port, through GStreamer's nvarguscamerasrc."""

    sensor_id: int = Field(0, ge=0, le=255)
    """Which camera port."""
    sensor_mode: int | None = Field(None, ge=0, le=255)
    """The sensor's mode, counted from 0 in the list that Argus prints. Default: the tallest."""
    size_px: tuple[Side, Side] | None = None
    """Width and height to scale to. Default: 960 high, in the proportions of the sensor's mode."""
    frames_per_s: int = Field(10, ge=1, le=120)
    """Frame rate. One frame's duration is the longest exposure."""
    settle_frames: int = Field(8, ge=0, le=100)
    """Frames thrown away before each picture, while the exposure takes effect."""


class UsbCamera(AttachedCamera):
    """A USB (UVC) camera, through V4L2. Its exposure times go in steps of 100 microseconds."""

    device: Path = Path("/dev/video0")
    """The device. A name under /dev/v4l/by-id stays the same when the camera is plugged in again."""
    size_px: tuple[Side, Side] | None = None
    """Width and height. Default: the largest the camera has."""
    settle_frames: int = Field(8, ge=0, le=100)
    """Frames thrown away before each picture, while the exposure takes effect."""


LiveSource = HttpCamera | RtspCamera | PiCamera | ArgusCamera | UsbCamera


class CameraSettings(Section):
    """The sky camera. Give one of folder, http, rtsp, picamera2, argus and v4l2; `replay` needs none.

    A source that needs no settings is written with empty braces, as in `v4l2: {}`.
    """

    lens: Lens | None = None
    """Without it, a centred north-up fisheye is assumed and forecasts are flagged."""
    mask: SitePath | None = None
    """A picture with the frames' proportions: white for sky, black for buildings, masts and trees."""
    clock_ahead_s: float = Field(0, ge=-86400, le=86400)
    """How far the stamps on frames are ahead of the meter's clock."""
    interval_s: float = Field(15, ge=1, le=300)
    """Time between captures. 10 follows low, fast clouds best. A folder delivers whatever arrives."""
    timeout_s: float = Field(30, gt=0, le=45)
    """A capture that takes longer is killed."""
    folder: FolderCamera | None = None
    http: HttpCamera | None = None
    rtsp: RtspCamera | None = None
    picamera2: PiCamera | None = None
    argus: ArgusCamera | None = None
    v4l2: UsbCamera | None = None

    @property
    def source(self) -> FolderCamera | LiveSource | None:
        return next((source for name in SOURCES if (source := getattr(self, name))), None)

    @model_validator(mode="after")
    def _one_source(self) -> "CameraSettings":
        if len(given := [name for name in SOURCES if getattr(self, name)]) > 1:
            raise ValueError(f"a site has one camera; keep one of {' and '.join(given)}")
        return self


def _checked_url(url: str, *schemes: str) -> str:
    """Errors never repeat the address, since it may hold a password."""
    try:
        parts = urlsplit(url := url.strip())
        usable = parts.scheme in schemes and parts.hostname and parts.port != 0 and url.isprintable()
    except ValueError:
        usable = False
    if not usable:
        raise ValueError(f"write it as {schemes[0]}://HOST/PATH")
    if "@" in parts.netloc:
        raise ValueError("give the user and the password as username and password, not in the address")
    return url
