"""Recent readings and skies as bytes, so that a restart does not begin with an empty history."""

import hashlib
import zlib
from collections.abc import Sequence
from typing import Annotated, Literal

import cv2
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.forecasting.inputs import Inputs
from sunahead.forecasting.readings import COLUMNS, TIME, by_minute
from sunahead.forecasting.repeats import without_repeats
from sunahead.imaging.grid import GRID_PX, Sky
from sunahead.sampling.history import MINUTES, PAST_MIN, SKY_HISTORY_MIN
from sunahead.solar.sun import sun_direction

MAX_BYTES = 16_000_000  # unpacked; several times two hours of skies
_JPEG = (cv2.IMWRITE_JPEG_QUALITY, 95)
_MASK_BYTES = GRID_PX**2 // 8

Row = Annotated[list[float | None], Field(min_length=COLUMNS, max_length=COLUMNS)]


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, ser_json_bytes="hex", val_json_bytes="hex")


class _StoredSky(_Stored):
    time_s: float
    jpeg: bytes
    visible: Annotated[bytes, Field(min_length=_MASK_BYTES, max_length=_MASK_BYTES)]


class _Snapshot(_Stored):
    version: Literal[1]
    # Digests of the settings in force. Under others, the inputs may be in another unit or lens.
    meter: str
    camera: str
    readings: Annotated[list[Row], Field(max_length=PAST_MIN)]
    skies: Annotated[list[_StoredSky], Field(max_length=SKY_HISTORY_MIN + 1)]


def skies_to_keep(inputs: Inputs, after_s: float) -> list[Sky]:
    """Return the last daytime sky of each minute, from `after_s` to the latest forecast."""
    skies = inputs.skies.between(max(after_s, inputs.asked_s - 60 * SKY_HISTORY_MIN), inputs.asked_s)
    return list({-sky.time_s // 60: sky for sky in skies if sky.sun[2] > 0}.values())


def pack(inputs: Inputs, skies: Sequence[Sky], site: Site) -> bytes:
    """Return `skies`, and the mean reading of each minute before the latest forecast."""
    at_s = inputs.asked_s
    rows = np.transpose(by_minute(without_repeats(inputs.readings.between(-np.inf, at_s)), at_s))
    rows[:, TIME] = np.where(np.isnan(rows[:, TIME]), np.nan, at_s + 60.0 * MINUTES[:PAST_MIN])
    readings = np.where(np.isnan(rows), None, rows)[~np.isnan(rows[:, TIME])].tolist()  # type: ignore[call-overload]
    stored = [
        _StoredSky(
            time_s=sky.time_s,
            jpeg=cv2.imencode(".jpg", cv2.cvtColor(sky.rgb, cv2.COLOR_RGB2BGR), _JPEG)[1].tobytes(),
            visible=np.packbits(sky.visible).tobytes(),
        )
        for sky in skies
    ]
    meter, camera = _digests(site)
    snapshot = _Snapshot(version=1, meter=meter, camera=camera, readings=readings, skies=stored)
    return zlib.compress(snapshot.model_dump_json().encode())


def unpack(content: bytes, inputs: Inputs, site: Site, now_s: float) -> None:
    """Add to `inputs` what `pack` gave, if it is recent at `now_s`. Damaged content raises."""
    try:
        stream = zlib.decompressobj()
        snapshot = _Snapshot.model_validate_json(stream.decompress(content, MAX_BYTES))
        if not stream.eof:
            raise zlib.error("cut short")
    except (zlib.error, ValidationError):
        raise SunaheadError("It is damaged, or was written by a later release.") from None
    meter, camera = _digests(site)
    skies = [
        _decode(sky, site)
        for sky in snapshot.skies
        if snapshot.camera == camera and 0 <= now_s - sky.time_s < 60 * SKY_HISTORY_MIN
    ]
    for sky in skies:
        inputs.skies.add(sky.time_s, sky)
    for row in np.array(snapshot.readings, float).tolist():
        if snapshot.meter == meter and 0 <= now_s - row[TIME] < 60 * PAST_MIN:
            inputs.readings.add(row)


def _decode(stored: _StoredSky, site: Site) -> Sky:
    bgr = cv2.imdecode(np.frombuffer(stored.jpeg, np.uint8), cv2.IMREAD_COLOR) if stored.jpeg else None
    if bgr is None or bgr.shape != (GRID_PX, GRID_PX, 3):
        raise SunaheadError("A sky in it is damaged.")
    visible = np.unpackbits(np.frombuffer(stored.visible, np.uint8)).reshape(GRID_PX, GRID_PX) > 0
    rgb = cv2.cvtColor(bgr, cv2.COLOR_BGR2RGB) * visible[..., None]
    return Sky(stored.time_s, rgb, visible, sun_direction(site.site, stored.time_s))


def _digests(site: Site) -> tuple[str, str]:
    meter = f"{site.plant is None} {site.meter.model_dump_json()}"
    meter, camera = (
        hashlib.sha256(each.encode()).hexdigest()[:16] for each in (meter, site.camera.model_dump_json())
    )
    return meter, camera
