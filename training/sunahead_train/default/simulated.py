"""Short stretches of simulated weather at random sites, seen by random cameras, with the true clouds."""

from dataclasses import dataclass, replace

import numpy as np

from sunahead.config.site import Site
from sunahead.imaging.grid import Sky
from sunahead.imaging.rectify import Rectifier
from sunahead.observations import Frame, to_datetime
from sunahead.sampling.fields.grid import FIELD_DIRECTIONS, HALF_OPAQUE_DEPTH, halved
from sunahead.sampling.history import AHEAD_MIN, PAST_MIN
from sunahead.simulator.clouds import log_uniform
from sunahead.simulator.site import SimulatedSite
from sunahead.simulator.weather import SkyKind
from sunahead_train.data.day import Day
from sunahead_train.default.optics import Optics
from sunahead_train.default.sites import as_entered, draw_daylight_s, draw_site, measured_day

FRAMES = 24
FRAME_PX = 132
SKY_SHARES: dict[SkyKind | None, float] = {None: 0.62, "broken": 0.24, "layered": 0.14}
WIDE_SHARE, BRACKET_SHARE = 0.27, 0.06
# Seconds between frames, and their shares. Zero stands for an uneven 1 to 6 minutes.
GAP_SHARES = {15: 0.03, 30: 0.07, 60: 0.4, 120: 0.06, 0: 0.44}
BRACKET_EXPOSURES = (0.01, 0.08, 0.64)  # times the radiance of a clear zenith
FIRST_METER_SEED = 10**7  # so that days without frames differ from those with them


@dataclass(frozen=True, eq=False)
class Stretch:
    day: Day
    truth: np.ndarray  # [frames, 2, FIELD_PX, FIELD_PX] uint8: opacity, and the share of a pixel that is sky


def simulated_meter_day(number: int) -> Day:
    """Return all the daylight of a simulated day, without frames."""
    seed = FIRST_METER_SEED + number
    rng = np.random.default_rng([seed, 5])
    truth = _with_outline(draw_site(rng), rng)
    site, daylight_s = as_entered(truth, rng), draw_daylight_s(truth, rng)
    times_s = np.arange(daylight_s[0] - 60 * PAST_MIN, daylight_s[-1] + 60 * AHEAD_MIN + 1, 60)
    return measured_day(SimulatedSite(truth, seed, size_px=16), site, times_s, rng)


def simulated_stretch(number: int) -> Stretch:
    # Seeds below this are left to the demo, the tests and benchmarks.
    seed = 10**6 + number
    rng = np.random.default_rng([seed, 5])
    truth = _with_outline(draw_site(rng), rng)
    gap_s = rng.choice(list(GAP_SHARES), p=list(GAP_SHARES.values()))
    is_careless = rng.random() < (0.3 if gap_s else 0.8)  # about the lens and the camera's clock
    site = as_entered(truth, rng)
    site = site if is_careless else site.model_copy(update={"camera": truth.camera})
    kind = list(SKY_SHARES)[rng.choice(len(SKY_SHARES), p=list(SKY_SHARES.values()))]
    world = SimulatedSite(truth, seed, kind, FRAME_PX)

    offsets_s = np.cumsum(np.full(FRAMES, gap_s) if gap_s else 60 * rng.integers(1, 7, FRAMES))
    daylight_s = draw_daylight_s(truth, rng, lowest_sun=0.12)
    first_s = rng.choice(daylight_s[daylight_s + offsets_s[-1] <= daylight_s[-1]])
    times_s = np.arange(first_s - 60 * PAST_MIN, first_s + offsets_s[-1] + 60 * AHEAD_MIN + 1, 60)
    day = measured_day(world, site, times_s, rng)

    stamps_s = first_s + offsets_s - rng.choice([0, 0, 10, 30, 50])
    errors_s = rng.normal(rng.normal(10, 35), rng.uniform(0, 18), FRAMES) * is_careless
    optics, rectify, is_bracket = Optics.draw(rng), Rectifier(site), rng.random() < BRACKET_SHARE
    pictures, truths = [], []
    for time_s in stamps_s + errors_s:
        time = to_datetime(time_s)
        sky: Sky = rectify(_bracket(world, time_s) if is_bracket else world.frame(time))
        picture, is_sky = optics.show(sky, float(np.interp(time_s + 30, times_s, day.index)))
        depth = world.optical_depth(time, FIELD_DIRECTIONS)
        pictures.append(picture)
        truths.append([depth / (depth + HALF_OPAQUE_DEPTH), halved(is_sky.astype(np.float32))])
    day = replace(day, frame_times_s=stamps_s, frames=np.array(pictures), visible=sky.visible)
    return Stretch(day, np.rint(255 * np.array(truths)).astype(np.uint8))


def _bracket(world: SimulatedSite, time_s: float) -> Frame:
    radiance = world.radiance(to_datetime(time_s))
    exposed = (255 * np.minimum(radiance * exposure, 1) ** (1 / 2.2) for exposure in BRACKET_EXPOSURES)
    return Frame(to_datetime(time_s), tuple(each.astype(np.uint8) for each in exposed), BRACKET_EXPOSURES)


def _with_outline(site: Site, rng: np.random.Generator) -> Site:
    """Make some plants a rectangle of up to 2.5 km, with the camera in it or near it."""
    if site.plant is None or rng.random() > WIDE_SHARE:
        return site
    sides_m = log_uniform(rng, 500, 2500) * np.array([1, rng.uniform(0.5, 1)])[rng.permutation(2)]
    corners = (np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) - rng.uniform(-0.15, 1.15, 2)) * sides_m
    outline = tuple(map(tuple, corners.round().tolist()))
    return site.model_copy(update={"plant": site.plant.model_copy(update={"outline_m": outline})})
