"""Random sites for the simulator, and what their meters would read."""

import numpy as np

from sunahead.config.camera import CameraSettings
from sunahead.config.lens import Lens
from sunahead.config.plant import PlantSettings, Tracker
from sunahead.config.site import Location, Site
from sunahead.imaging.grid import GRID_PX
from sunahead.observations import to_datetime
from sunahead.sampling.history import PAST_MIN
from sunahead.simulator.clouds import log_uniform
from sunahead.simulator.site import SimulatedSite
from sunahead.solar.plant import Plant
from sunahead.solar.sun import DAY_S, sun_direction
from sunahead_train.data.day import Day
from sunahead_train.default.imperfections import imperfection

FIRST_DAY = 18262  # 2020-01-01


def draw_site(rng: np.random.Generator) -> Site:
    latitude = rng.uniform(15, 52) * (1 if rng.random() < 0.8 else -1)
    tracked = rng.random() < 0.12
    plant = PlantSettings(
        dc_kw=100,
        tilt_deg=0 if tracked else rng.uniform(0, 35),
        azimuth_deg=((180 if latitude > 0 else 0) + rng.normal(0, 5 if tracked else 20)) % 360,
        tracker=Tracker() if tracked else None,
        ac_limit_kw=rng.uniform(68, 90) if rng.random() < 0.15 else None,
    )
    place = Location(name="simulated", latitude=latitude, longitude=0)
    lens = Lens(horizon_radius=0.49, north_deg=rng.uniform(0, 360))
    return Site(version=1, site=place, plant=plant, camera=CameraSettings(lens=lens))


def as_entered(truth: Site, rng: np.random.Generator) -> Site:
    """Return the site as its file would describe it: every figure a little off."""
    plant, lens = truth.plant, truth.camera.lens
    assert plant is not None and lens is not None
    plant_errors = {
        "tilt_deg": abs(plant.tilt_deg + rng.normal(0, 2)),
        "azimuth_deg": (plant.azimuth_deg + rng.normal(0, 3)) % 360,
        "performance_ratio": plant.performance_ratio * np.exp(rng.normal(0, 0.05)),
    }
    lens_errors = {
        "centre": tuple(rng.normal(0.5, 0.005, 2)),
        "north_deg": (lens.north_deg + rng.normal(0, 1)) % 360,
    }
    camera = CameraSettings(lens=lens.model_copy(update=lens_errors))
    return truth.model_copy(update={"plant": plant.model_copy(update=plant_errors), "camera": camera})


def draw_daylight_s(site: Site, rng: np.random.Generator, lowest_sun: float = 0.03) -> np.ndarray:
    """Return the minutes of a random day in which the sine of the sun's elevation is above `lowest_sun`."""
    minutes_s = (FIRST_DAY + int(rng.integers(366))) * DAY_S + 60.0 * np.arange(1440)
    return minutes_s[sun_direction(site.site, minutes_s)[:, 2] > lowest_sun]


def measured_day(world: SimulatedSite, site: Site, times_s: np.ndarray, rng: np.random.Generator) -> Day:
    """Return the world's readings, still without frames."""
    plant = Plant(site)
    power, clear_sky, sun = world.power(times_s), plant.clear_sky(times_s), sun_direction(site.site, times_s)
    factor = imperfection(power / plant.rating, clear_sky / plant.rating, sun[:, 2], rng)
    noise = rng.normal(0, log_uniform(rng, 1e-4, 1.5e-3) * plant.rating, len(times_s))
    # An inverter at its limit hides whatever else bends the output.
    power = np.where(power < 0.999 * plant.limit, np.minimum(power * factor, plant.limit), power) + noise
    return Day(
        site=site,
        date=to_datetime(times_s[PAST_MIN]).date().isoformat(),
        times_s=times_s,
        power=power,
        index=plant.to_index(power, clear_sky),
        clear_sky=clear_sky / plant.rating,
        sun=sun,
        frame_times_s=np.empty(0),
        frames=np.zeros((0, GRID_PX, GRID_PX, 3), np.uint8),
        visible=np.zeros((GRID_PX, GRID_PX), bool),
    )
