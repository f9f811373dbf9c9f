"""The latest sky as seen from the sun's position, turned so that the wind always comes from one side.

In these views a cloud that will shade the plant in five minutes looks the same at any site, hour and
wind direction, so that the network is left to learn only what geometry and advection miss.
"""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from sunahead.imaging.grid import Sky, grid_pixels, sun_cosines
from sunahead.sampling.first_release.motion import (
    BACKGROUND_S,
    LONGEST_PAIR_S,
    MEMORY_S,
    Motion,
    background,
    background_window,
    detail,
    estimate_motion,
    recent,
)
from sunahead.sampling.history import NOW, History
from sunahead.sampling.plane import from_plane, to_plane

RING_ANGLES_RAD = np.geomspace(0.025, 1.6, 16)
SECTORS = 24
LEADS_MIN = np.array([-8, -4, -2, 0, 1, 2, 3, 4, 5, 7, 10, 12, 15, 20, 30, 45, 60])
SKY_LEADS_MIN = (2, 5, 10, 15, 30, 60)  # at which future skies are generated
# Around each lead's most likely point: along the wind and across it.
_CONE = np.array([(along, across) for along in (-1.3, 0, 1.3) for across in (-1, 0, 1)])
CHANNELS = 9
INPUT_SHAPES = {
    "rings": (len(RING_ANGLES_RAD) // 2, SECTORS // 2, CHANNELS),
    "cone": (len(LEADS_MIN), len(_CONE), CHANNELS),
    "motion": (9,),
    "picture": (len(RING_ANGLES_RAD), SECTORS, 3),
}


@dataclass(frozen=True, eq=False)
class SunView:
    """All that the network takes from one frame and those before it."""

    sky: Sky
    motion: Motion
    upwind_sector: int
    maps: tuple[np.ndarray, np.ndarray]  # on the sky grid, four channels each
    rings: np.ndarray
    picture: np.ndarray


def view_inputs(history: History) -> dict[str, np.ndarray]:
    """Return the graph inputs of INPUT_SHAPES, without a batch axis."""
    view = sun_view(history.skies)
    motion, age_min = view.motion, (history.issued_s - view.sky.time_s) / 60
    speed = float(np.linalg.norm(motion.velocity))
    upwind = -motion.velocity / speed if speed else np.array([0.0, 1.0])
    sun, travel_min = history.sun[NOW + LEADS_MIN], (LEADS_MIN + age_min)[:, None]
    # The cone starts as wide as the sun's glare and widens with the error in speed and direction.
    radius = 0.05 / np.maximum(sun[:, 2:], 0.2) + (0.16 * speed + 0.004) * np.abs(travel_min)
    offsets = _CONE @ np.array([upwind, [-upwind[1], upwind[0]]])
    points = (to_plane(sun) - motion.velocity * travel_min)[:, None] + radius[..., None] * offsets
    matches = (motion.match, motion.checked_match, motion.latest_match, motion.rival_match)
    scalars = (
        *(3 * match for match in matches),
        np.log(speed + 0.02) / 2 + 1,
        np.tanh(motion.evidence / 3),
        age_min / 4,
        view.sky.sun[2],
        view.sky.sun[:2] @ upwind,  # a low sun upwind hides the clouds that matter
    )
    inputs = {
        "rings": view.rings,
        "cone": _cells(view.maps, view.sky, from_plane(points)),
        "motion": scalars,
        "picture": view.picture,
    }
    return {name: np.asarray(value, np.float32) for name, value in inputs.items()}


def sun_view(skies: tuple[Sky, ...]) -> SunView:
    # Older frames drop out of a history minute by minute; leaving them out here lets the cache hit.
    return _sun_view(recent(skies, MEMORY_S + BACKGROUND_S))


@lru_cache(maxsize=2)
def _sun_view(skies: tuple[Sky, ...]) -> SunView:
    sky, motion = skies[-1], estimate_motion(skies)
    upwind = from_plane(to_plane(sky.sun) - 0.1 * motion.velocity)
    sector = round(float(ring_coordinates(sky.sun, upwind)[0])) % SECTORS if motion.velocity.any() else 0
    picture = ring_picture(sky)
    maps = _maps(background_window(skies), picture)
    cells = np.roll(_cells(maps, sky, ring_directions(sky.sun)), -sector, 1)
    rings = (cells[::2] + cells[1::2]) / 2
    rings = (2 * rings + np.roll(rings, 1, 1) + np.roll(rings, -1, 1))[:, ::2] / 4
    return SunView(sky, motion, sector, maps, rings, np.roll(picture, -sector, 1))


def ring_directions(sun: np.ndarray) -> np.ndarray:
    """Return unit vectors [rings, SECTORS, 3] around the sun. Sector 0 points to the zenith."""
    bearings = 2 * np.pi * np.arange(SECTORS) / SECTORS
    around = np.stack([np.cos(bearings), np.sin(bearings)], -1) @ _axes(sun)
    return np.cos(RING_ANGLES_RAD)[:, None, None] * sun + np.sin(RING_ANGLES_RAD)[:, None, None] * around


def ring_coordinates(sun: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the fractional sector and ring of directions: the inverse of `ring_directions`."""
    up, side = np.moveaxis(directions @ _axes(sun).T, -1, 0)
    return np.arctan2(side, up) / (2 * np.pi) % 1 * SECTORS, _ring_of(directions @ sun)


def ring_picture(sky: Sky) -> np.ndarray:
    """Return RGB from 0 to 1 at `ring_directions`. What cannot be seen takes its ring's mean."""
    layers = cv2.merge([*cv2.split(sky.rgb), sky.visible.astype(np.uint8) * 255]).astype(np.float32) / 255
    seen = cv2.remap(cv2.blur(layers, (3, 3)), grid_pixels(ring_directions(sky.sun)), None, cv2.INTER_LINEAR)
    rgb, visible = seen[..., :3], seen[..., 3:]
    overall = rgb.sum((0, 1)) / (visible.sum() + 1e-3)
    mean = (rgb.sum(1, keepdims=True) + 0.01 * overall) / (visible.sum(1, keepdims=True) + 0.01)
    return rgb + (1 - visible) * mean


def _axes(sun: np.ndarray) -> np.ndarray:
    """Return two unit vectors at right angles to the sun: towards the zenith, and level."""
    azimuth, level = np.arctan2(sun[0], sun[1]), np.hypot(sun[0], sun[1])
    east, north = np.sin(azimuth), np.cos(azimuth)
    return np.array([[-east * sun[2], -north * sun[2], level], [north, -east, 0]])


def _ring_of(cosines: np.ndarray) -> np.ndarray:
    angle = np.arccos(np.clip(cosines, -1, 1).astype(np.float32))
    first, second = RING_ANGLES_RAD[:2].tolist()
    return np.log(angle.clip(first, float(RING_ANGLES_RAD[-1])) / first) / float(np.log(second / first))


def _brightness_and_blue(rgb: np.ndarray) -> np.ndarray:
    red, green, blue = cv2.split(rgb)
    return cv2.merge([(red + green + blue) - 1.5, 5 * (blue - red) / (blue + red + 0.08)])


def _maps(skies: tuple[Sky, ...], picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return colour, colour against the clear sky's, moving texture and change, zero where not visible."""
    sky = skies[-1]
    visible, rgb = sky.visible.astype(np.float32), sky.rgb.astype(np.float32) / 255
    colour = _brightness_and_blue(rgb)
    # Glare depends on the angle to the sun alone, so the darkest and bluest parts of a ring show
    # what clear sky looks like there today.
    ranked = np.sort(_brightness_and_blue(picture), 1)
    clear = np.stack([ranked[:, SECTORS // 6, 0], ranked[:, -1 - SECTORS // 6, 1]], -1)[None]
    ring = _ring_of(sun_cosines(sky.sun))
    excess = 2 * (colour - cv2.remap(clear, ring, np.zeros_like(ring), cv2.INTER_LINEAR))
    texture = np.abs(detail(sky) - background(skies))
    change: np.ndarray = np.zeros_like(visible)
    paired = len(skies) > 1 and sky.time_s - skies[-2].time_s <= LONGEST_PAIR_S
    if paired:
        change = cv2.transform(
            cv2.absdiff(sky.rgb, skies[-2].rgb).astype(np.float32), np.array([[1, 0.5, 0]])
        )
    activity = [np.log1p(cv2.blur(texture, (5, 5)) * 60), np.log1p(cv2.blur(change, (5, 5)) / 8)]
    layers = (cv2.merge([colour, excess]), cv2.merge([*activity, visible * paired, visible]))
    mask = cv2.merge([visible] * 4)
    return cv2.GaussianBlur(layers[0] * mask, (3, 3), 0), layers[1] * mask


def _cells(maps: tuple[np.ndarray, np.ndarray], sky: Sky, directions: np.ndarray) -> np.ndarray:
    """Return CHANNELS values for directions [rows, columns, 3]; the last is their visibility."""
    pixels = grid_pixels(directions)
    colour, activity = (cv2.remap(layer, pixels, None, cv2.INTER_LINEAR) for layer in maps)
    place = np.stack([_ring_of(directions @ sky.sun) / 6 - 1.5, 2 * directions[..., 2] - 1], -1)
    visible = activity[..., 3:]
    # The change channel reads -1 when there is no earlier frame to compare with.
    change = activity[..., 1:2] + activity[..., 2:3] - visible
    return np.concatenate([colour, activity[..., :1], change, place * visible, visible], -1, dtype=np.float32)
