"""Short stretches of simulated weather at random sites, for pre-training."""

import numpy as np

from sunahead.config.camera import CameraSettings
from sunahead.config.lens import Lens
from sunahead.config.plant import PlantSettings, Tracker
from sunahead.config.site import Location, Site
from sunahead.imaging.grid import GRID_PX
from sunahead.imaging.rectify import Rectifier
from sunahead.observations import to_datetime
from sunahead.sampling.history import AHEAD_MIN, PAST_MIN
from sunahead.simulator.clouds import log_uniform
from sunahead.simulator.site import SimulatedSite
from sunahead.solar.plant import Plant
from sunahead.solar.sun import DAY_S, sun_direction
from sunahead_train.data.day import Day
from sunahead_train.default.imperfections import imperfection

FIRST_DAY = 18262  # 2020-01-01
FRAMES = 24
FRAME_PX = 136


def simulated_day(seed: int, with_frames: bool = True) -> Day:
    """Return FRAMES frames' worth of one simulated day, or without frames all of its daylight."""
    rng = np.random.default_rng([seed, 3])
    truth = _draw_site(rng)
    site = _as_entered(truth, rng)
    world, plant = SimulatedSite(truth, seed, size_px=FRAME_PX), Plant(site)

    midnight_s = (FIRST_DAY + int(rng.integers(366))) * DAY_S
    minutes_s = midnight_s + 60.0 * np.arange(1440)
    daylight_s = minutes_s[sun_direction(site.site, minutes_s)[:, 2] > 0.03]
    first_s, last_s, frame_times_s = daylight_s[0], daylight_s[-1], np.empty(0)
    if with_frames:
        gaps_min = rng.choice([1, 2]) * np.ones(FRAMES) if rng.random() < 0.2 else rng.integers(1, 7, FRAMES)
        span_s = 60 * gaps_min.sum()
        first_s = rng.choice(daylight_s[daylight_s + span_s <= last_s])
        last_s, frame_times_s = first_s + span_s, first_s + 60 * gaps_min.cumsum() - rng.choice([0, 30, 50])

    times_s = np.arange(first_s - 60 * PAST_MIN, last_s + 60 * AHEAD_MIN + 1, 60)
    power, clear_sky, sun = world.power(times_s), plant.clear_sky(times_s), sun_direction(site.site, times_s)
    power *= imperfection(
        power / plant.rating, clear_sky / plant.rating, sun[:, 2], np.random.default_rng([seed, 4])
    )
    noise = rng.normal(0, log_uniform(rng, 1e-4, 1.5e-3) * plant.rating, len(times_s))
    power = np.minimum(power, plant.limit) + noise
    rectify, clock_error_s, jitter_s = Rectifier(site), rng.normal(10, 35), rng.uniform(0, 18)
    skies = [
        rectify(world.frame(to_datetime(time_s + rng.normal(clock_error_s, jitter_s))))
        for time_s in frame_times_s
    ]
    return Day(
        site=site,
        date=to_datetime(midnight_s).date().isoformat(),
        times_s=times_s,
        power=power,
        index=plant.to_index(power, clear_sky),
        clear_sky=clear_sky / plant.rating,
        sun=sun,
        frame_times_s=frame_times_s,
        frames=np.array([sky.rgb for sky in skies], np.uint8).reshape(-1, GRID_PX, GRID_PX, 3),
        visible=skies[0].visible if skies else np.zeros((GRID_PX, GRID_PX), bool),
    )


def _draw_site(rng: np.random.Generator) -> Site:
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


def _as_entered(truth: Site, rng: np.random.Generator) -> Site:
    """Return the site as its file would describe it: every figure a little off."""
    plant, lens = truth.plant, truth.camera.lens
    assert plant is not None and lens is not None
    plant_errors = {
        "tilt_deg": abs(plant.tilt_deg + rng.normal(0, 2)),
        "azimuth_deg": (plant.azimuth_deg + rng.normal(0, 3)) % 360,
        "performance_ratio": plant.performance_ratio * np.exp(rng.normal(0, 0.05)),
    }
    lens_errors = {"centre": tuple(rng.normal(0.5, 0.005, 2)), "north_deg": lens.north_deg + rng.normal(0, 1)}
    camera = CameraSettings(lens=lens.model_copy(update=lens_errors))
    return truth.model_copy(update={"plant": plant.model_copy(update=plant_errors), "camera": camera})
