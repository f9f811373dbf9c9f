"""A whole simulated site: frames and readings for any time."""

from datetime import datetime
from functools import lru_cache

import numpy as np

from sunahead.config.camera import CameraSettings
from sunahead.config.lens import Lens
from sunahead.config.plant import PlantSettings
from sunahead.config.site import Location, Site
from sunahead.observations import Frame, Reading, to_seconds
from sunahead.simulator.camera import SimulatedCamera
from sunahead.simulator.clouds import log_uniform
from sunahead.simulator.weather import SkyKind, Weather, draw_weather
from sunahead.solar.footprint import footprint_m
from sunahead.solar.plant import Plant
from sunahead.solar.sun import DAY_S, sun_direction

INSTANTS_S = np.arange(-55, 0, 10)  # a reading is the mean of the minute before its stamp


def demo_site() -> Site:
    return Site(
        version=1,
        site=Location(name="demo", latitude=37.4, longitude=-5.9, altitude_m=20, timezone="Europe/Madrid"),
        plant=PlantSettings(dc_kw=500, tilt_deg=25, azimuth_deg=180, ac_limit_kw=480),
        camera=CameraSettings(lens=Lens(horizon_radius=0.48, north_deg=20)),
    )


class SimulatedSite:
    """The true world behind `site`. The same seed and time always give the same frame and reading.

    Each solar day has its own weather, of the kind `sky` if one is given.
    """

    def __init__(self, site: Site, seed: int = 0, sky: SkyKind | None = None, size_px: int = 192) -> None:
        self.site, self._seed, self._sky = site, seed, sky
        self._plant = Plant(site)
        self._level = Plant(site.model_copy(update={"plant": None}))
        rng = np.random.default_rng([seed, 0])
        self._camera = SimulatedCamera(site.camera.lens or Lens(), size_px, rng)
        # The array stands a little way from the camera and has some extent of its own.
        self._array_km = rng.normal(0, 0.07, 2) + rng.normal(0, log_uniform(rng, 0.01, 0.15), (6, 2))
        if site.plant and site.plant.outline_m:
            self._array_km = footprint_m(site) / 1000
        self._weather = lru_cache(maxsize=2)(self._draw_weather)

    def frame(self, time: datetime) -> Frame:
        rng = np.random.default_rng([self._seed, 2, round(abs(to_seconds(time)))])
        return Frame(time, (self._camera.picture(self.radiance(time), rng),))

    def radiance(self, time: datetime) -> np.ndarray:
        """Return the linear RGB light on the sensor, from which any exposure can be made."""
        time_s = to_seconds(time)
        day, minutes = self._solar_time(np.array(time_s))
        return self._camera.radiance(
            self._weather(int(day)), sun_direction(self.site.site, time_s), float(minutes)
        )

    def optical_depth(self, time: datetime, directions: np.ndarray) -> np.ndarray:
        """Return the clouds' true vertical optical depth along directions [rows, columns, 3]."""
        day, minutes = self._solar_time(np.array(to_seconds(time)))
        return self._weather(int(day)).depth_along(directions, float(minutes))

    def reading(self, time: datetime) -> Reading:
        return Reading(time, float(self.power(np.array([to_seconds(time)]))[0]))

    def power(self, times_s: np.ndarray) -> np.ndarray:
        """Return the mean output of the minute before each time, in the plant's unit."""
        instants_s = (times_s[:, None] + INSTANTS_S).ravel()
        clear, sun = self._plant.clear_sky(instants_s), sun_direction(self.site.site, instants_s)
        level_ratio = (self._level.clear_sky(instants_s) / 1000 + 0.02) / (
            clear / self._plant.rating / 0.85 + 0.02
        )
        days, minutes = self._solar_time(instants_s)
        index = np.empty(len(instants_s))
        for day in np.unique(days):
            here = days == day
            weather = self._weather(int(day))
            index[here] = weather.index(
                sun[here], minutes[here], self._array_km, level_ratio[here].clip(0.4, 1.6)
            )
        return np.minimum(index * clear, self._plant.limit).reshape(len(times_s), -1).mean(1)

    def _solar_time(self, times_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        day, second = np.divmod(times_s + self.site.site.longitude / 360 * DAY_S, DAY_S)
        return day, second / 60

    def _draw_weather(self, day: int) -> Weather:
        return draw_weather(np.random.default_rng([self._seed, 1, abs(day)]), self._sky)
