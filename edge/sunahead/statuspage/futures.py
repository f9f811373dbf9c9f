"""The sampled futures and the chance of shade, as page.js draws them."""

from typing import Any

import cv2
import numpy as np

from sunahead.config.site import Site
from sunahead.forecasting.futures import ForecastFutures
from sunahead.sampling.history import ShadeMap
from sunahead.statuspage.pictures import data_url

SHOWN = 4
CANDIDATES = 12  # skies are drawn in order from the first, so choosing among all would draw all
LEADS_MIN = (2, 5, 10, 15)  # or the nearest that the model draws
PATH_MIN = 20  # of each power path; a little past the last picture
SUN_RGB, SHADE_RGB = np.array([255, 233, 168]), np.array([52, 68, 99])  # page.css has them in the legend
MAP_PX = 128
OUTLINE_TOLERANCE = 1 / 200  # of the map's half-width: finer detail would not show


def futures_view(futures: ForecastFutures) -> dict[str, Any]:
    """Return a few futures, from sunny to dark. It draws skies, so call it on the forecasting thread."""
    places = _nearest(futures.leads_min)
    leads_min = [int(futures.leads_min[place]) for place in places]
    power = futures.power[:CANDIDATES, : max(PATH_MIN, *leads_min, 0)]
    chosen = spread_out(power, SHOWN)
    skies = futures.skies(max(chosen) + 1)
    return {
        "leads": leads_min,
        "rows": [
            {"power": power[n].round(4).tolist(), "pictures": [data_url(skies[n, place]) for place in places]}
            for n in chosen
        ],
    }


def spread_out(power: np.ndarray, count: int) -> list[int]:
    """Return rows of `power` [futures, minutes] at even ranks of their energy, from the most to the least."""
    ranks = np.linspace(0, len(power) - 1, min(count, len(power))).round().astype(int)
    return np.argsort(-power.sum(axis=1), kind="stable")[ranks].tolist()


def shade_view(shade: ShadeMap, site: Site) -> dict[str, Any]:
    """Return a map for each lead, and the plant's outline in half-widths east and north of the camera."""
    corners_m = (site.plant and site.plant.outline_m) or [(0, 0)]
    outline = np.array(corners_m, np.float32) / shade.half_width_m
    on_plant = _covered(outline)
    maps = []
    for place in _nearest(shade.leads_min):
        chance = cv2.resize(shade.chance[place].astype(np.float32), (MAP_PX, MAP_PX)).clip(0, 1)
        rgb = SUN_RGB + chance[..., None] * (SHADE_RGB - SUN_RGB)
        maps.append(
            {
                "lead": int(shade.leads_min[place]),
                "picture": data_url(rgb.round().astype(np.uint8)),
                "on_plant": round(float(chance[on_plant].mean()), 2) if on_plant.any() else None,
            }
        )
    simple = cv2.approxPolyDP(outline, OUTLINE_TOLERANCE, closed=True).reshape(-1, 2)
    return {
        "maps": maps,
        "outline": simple.astype(float).round(4).tolist(),
        "width_m": 2 * float(shade.half_width_m),
    }


def _covered(outline: np.ndarray) -> np.ndarray:
    """Return which pixels of the map the plant lies on. A point lies on one."""
    pixels = (outline * [1, -1] + 1) * MAP_PX / 2 - 0.5
    mask = np.zeros((MAP_PX, MAP_PX), np.uint8)
    cv2.fillPoly(mask, [pixels.round().astype(np.int32)], (1,))
    return mask > 0


def _nearest(leads_min: tuple[int, ...]) -> list[int]:
    if not leads_min:
        return []
    return np.unique(np.abs(np.subtract.outer(LEADS_MIN, leads_min)).argmin(axis=1)).tolist()
