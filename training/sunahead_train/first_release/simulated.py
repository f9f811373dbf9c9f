"""Short stretches of simulated weather at random sites, for pre-training."""

from dataclasses import replace

import numpy as np

from sunahead.imaging.rectify import Rectifier
from sunahead.observations import to_datetime
from sunahead.sampling.history import AHEAD_MIN, PAST_MIN
from sunahead.simulator.site import SimulatedSite
from sunahead_train.data.day import Day
from sunahead_train.default.sites import as_entered, draw_daylight_s, draw_site, measured_day

FRAMES = 24
FRAME_PX = 136


def simulated_day(seed: int, with_frames: bool = True) -> Day:
    """Return FRAMES frames' worth of one simulated day, or without frames all of its daylight."""
    rng = np.random.default_rng([seed, 3])
    truth = draw_site(rng)
    site = as_entered(truth, rng)
    world = SimulatedSite(truth, seed, size_px=FRAME_PX)

    daylight_s = draw_daylight_s(site, rng)
    first_s, last_s, frame_times_s = daylight_s[0], daylight_s[-1], np.empty(0)
    if with_frames:
        gaps_min = rng.choice([1, 2]) * np.ones(FRAMES) if rng.random() < 0.2 else rng.integers(1, 7, FRAMES)
        span_s = 60 * gaps_min.sum()
        first_s = rng.choice(daylight_s[daylight_s + span_s <= last_s])
        last_s, frame_times_s = first_s + span_s, first_s + 60 * gaps_min.cumsum() - rng.choice([0, 30, 50])

    times_s = np.arange(first_s - 60 * PAST_MIN, last_s + 60 * AHEAD_MIN + 1, 60)
    day = measured_day(world, site, times_s, rng)
    if not with_frames:
        return day
    rectify, clock_error_s, jitter_s = Rectifier(site), rng.normal(10, 35), rng.uniform(0, 18)
    skies = [
        rectify(world.frame(to_datetime(time_s + rng.normal(clock_error_s, jitter_s))))
        for time_s in frame_times_s
    ]
    frames = np.array([sky.rgb for sky in skies])
    return replace(day, frame_times_s=frame_times_s, frames=frames, visible=skies[0].visible)
