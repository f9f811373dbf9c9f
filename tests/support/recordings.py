"""Simulated recordings on disk, from cameras and plants that calibration knows nothing of."""

from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path

import cv2
import numpy as np

from sunahead.config.camera import CameraSettings
from sunahead.config.plant import PlantSettings
from sunahead.config.site import Location, Site
from sunahead.files.frames import find_frames
from sunahead.files.power import PowerSeries
from sunahead.observations import to_datetime
from sunahead.simulator.site import SimulatedSite

MIDNIGHT_S = datetime(2024, 4, 20, tzinfo=timezone.utc).timestamp()
SIDE_PX = 128
# What other cameras make of the same light.
TONES = {
    "plain": lambda rgb: rgb,
    "dim": lambda rgb: (rgb * 0.2).astype(np.uint8),
    "contrasty": lambda rgb: (160 * (rgb / 255) ** 2).astype(np.uint8),
    "tinted": lambda rgb: (rgb * np.array([1, 0.7, 0.45])).astype(np.uint8),
    "flat": lambda rgb: (100 + rgb * 0.3).astype(np.uint8),
}


def site_at(latitude=40, lens=None, **plant):
    return Site(
        version=1,
        site=Location(name="roof", latitude=latitude, longitude=0),
        plant=PlantSettings(dc_kw=100, **plant),
        camera=CameraSettings(lens=lens),
    )


@dataclass
class Recording:
    folder: Path
    truth: Site
    power: PowerSeries

    @property
    def frames(self):
        return find_frames(self.folder, self.truth)


def record(folder, truth, sky="clear", hours=(6, 18), every_s=900, ahead_s=0, alter=None, seed=1):
    """Write a day's frames. `alter(picture, time_s)` returns the picture that is saved."""
    world = SimulatedSite(truth, seed, sky, SIDE_PX)
    for time_s in MIDNIGHT_S + np.arange(hours[0] * 3600, hours[1] * 3600, every_s):
        picture = world.frame(to_datetime(time_s)).images[0]
        picture = alter(picture, time_s) if alter else picture
        cv2.imwrite(str(folder / f"{to_datetime(time_s + ahead_s):%Y%m%d%H%M%S}.jpg"), picture[..., ::-1])
    minutes_s = MIDNIGHT_S + 60 * np.arange(4 * 60, 20 * 60)
    return Recording(folder, truth, PowerSeries(minutes_s, world.power(minutes_s), minutes_s < 0))
