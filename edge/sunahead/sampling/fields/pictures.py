"""The futures as people see them: skies through this camera, and shadows on the ground."""

import cv2
import numpy as np

from sunahead.imaging.grid import GRID_PX, sun_cosines
from sunahead.sampling.fields.futures import POINTS, Draw, Fields, sun_at
from sunahead.sampling.fields.grid import FIELD_DIRECTIONS, FIELD_PLANE, FIELD_PX, halved, look_up, smoothed
from sunahead.sampling.fields.see import FLOOR_SHARE
from sunahead.sampling.fields.shade import beam_share
from sunahead.sampling.fields.track import Clouds
from sunahead.sampling.history import History, Pictures, ShadeMap
from sunahead.sampling.plane import to_plane

LEADS_MIN = (2, 5, 10, 15, 30)
SHADE_LEADS_MIN = (2, 5, 10, 15)
SHADE_PX = int(np.sqrt(5 * POINTS))
LEAST_HALF_WIDTH_M = 1000
SUN_GLOW_RAD = 0.07
_DRAWN = FIELD_DIRECTIONS[..., 2] > 0.03


def paint_skies(fields: Fields, clouds: Clouds, history: History, draw: Draw, count: int) -> Pictures:
    view, noise = clouds.view, draw.noise[:count]
    frame = view.sky.rgb.astype(np.float32)
    red, green, blue = cv2.split(np.log(halved(frame) / view.level + FLOOR_SHARE))
    greenness = _doubled(smoothed((green - (red + blue) / 2)[..., None], clouds.is_open + 1e-3, 8))
    is_open = _doubled(clouds.is_open)[..., None]  # a mast or a shadow band stays as it is
    points = np.broadcast_to(FIELD_PLANE[_DRAWN], (len(noise), int(_DRAWN.sum()), 2))
    pictures = np.empty((len(noise), len(LEADS_MIN), GRID_PX, GRID_PX, 3), np.uint8)
    for number, lead_min in enumerate(LEADS_MIN):
        sun = sun_at(history, np.array(lead_min))
        glow = np.exp((sun_cosines(sun) - 1) / SUN_GLOW_RAD**2)[..., None] * (sun[2] > 0)
        for found, painted in zip(fields.at(noise, points, np.array(lead_min)), pictures, strict=True):
            field = np.zeros((FIELD_PX, FIELD_PX, 3), np.float32)
            field[_DRAWN] = found
            _, whiteness, brightness = cv2.split(_doubled(field))
            half = (whiteness + view.neutral) / 2
            logarithms = brightness[..., None] + np.dstack([half, greenness, -half])
            sky = (np.exp(logarithms.clip(-5, 5)) - FLOOR_SHARE) * view.level
            beam = beam_share(look_up(field[..., 0], to_plane(sun)[None, None]), sun[2])
            sky += (view.white - sky) * glow * beam
            painted[number] = (frame + is_open * (sky - frame) + 0.5).clip(0, 255) * view.sky.visible[
                ..., None
            ]
    return Pictures(LEADS_MIN, pictures)


def map_shade(fields: Fields, history: History, draw: Draw) -> ShadeMap:
    half_width_m = max(LEAST_HALF_WIDTH_M, 1.6 * float(np.abs(history.footprint_m).max()))
    axis_m = (2 * (np.arange(SHADE_PX) + 0.5) / SHADE_PX - 1) * half_width_m
    offsets = np.dstack(np.meshgrid(axis_m, -axis_m)).reshape(-1, 2) / draw.heights_m[:, None, None]
    chances = []
    for lead_min in map(np.array, SHADE_LEADS_MIN):
        sun = sun_at(history, lead_min)
        opacity = fields.at(draw.noise, to_plane(sun) + offsets, lead_min)[..., 0]
        chances.append((beam_share(opacity, sun[2]) < 0.5).mean(0).reshape(SHADE_PX, SHADE_PX))
    return ShadeMap(SHADE_LEADS_MIN, np.array(chances), half_width_m)


def _doubled(field: np.ndarray) -> np.ndarray:
    return cv2.resize(field, (GRID_PX, GRID_PX), interpolation=cv2.INTER_CUBIC)
