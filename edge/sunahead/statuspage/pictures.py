"""The camera's view with the mask and the sun drawn on it."""

import base64

import cv2
import numpy as np

from sunahead.config.lens import Lens
from sunahead.config.site import Site
from sunahead.imaging.grid import GRID_LENS, GRID_PX, Sky, grid_pixels
from sunahead.imaging.lens import pixel_directions, to_pixels
from sunahead.solar.sun import direction_of, sun_direction

MASK_RGB, MARK_RGB = (150, 30, 90), (255, 140, 0)
SKY_PX = 384


def annotated_frame(picture: np.ndarray, time_s: float, visible: np.ndarray, site: Site) -> np.ndarray:
    """Tint what the forecasts leave out, and once the lens is known, ring the sun and mark north."""
    lens, (height, width) = site.camera.lens or Lens(), picture.shape[:2]
    # The mask is no finer than the grid, and a direction for every pixel would take 20 MB.
    table = grid_pixels(pixel_directions(lens, round(GRID_PX * width / height), GRID_PX))
    used = cv2.remap(visible.astype(np.uint8) * 255, table[..., 0], table[..., 1], cv2.INTER_LINEAR)
    tinted = cv2.addWeighted(picture, 0.65, np.full_like(picture, MASK_RGB), 0.35, 0)
    np.copyto(tinted, picture, where=cv2.resize(used, (width, height))[..., None] > 127)
    return _marked(tinted, lens, sun_direction(site.site, time_s)) if site.camera.lens else tinted


def annotated_sky(sky: Sky, is_marked: bool = True) -> np.ndarray:
    picture = cv2.resize(sky.rgb, (SKY_PX, SKY_PX), interpolation=cv2.INTER_CUBIC)
    return _marked(picture, GRID_LENS, sky.sun) if is_marked else picture


def data_url(rgb: np.ndarray) -> str:
    jpeg = cv2.imencode(".jpg", np.ascontiguousarray(rgb[..., ::-1]), [cv2.IMWRITE_JPEG_QUALITY, 88])[1]
    return f"data:image/jpeg;base64,{base64.b64encode(jpeg.tobytes()).decode()}"


def _marked(picture: np.ndarray, lens: Lens, sun: np.ndarray) -> np.ndarray:
    height, width = picture.shape[:2]
    directions = np.array([sun, direction_of(78, 0)])
    sun_px, north_px = to_pixels(lens, directions, width, height).round().astype(int).tolist()
    size, thickness = round(height / 25), max(round(height / 200), 1)
    if sun[2] > 0:
        cv2.circle(picture, sun_px, size, MARK_RGB, thickness, cv2.LINE_AA)
    corner = (north_px[0] - size // 2, north_px[1] + size // 2)
    cv2.putText(picture, "N", corner, cv2.FONT_HERSHEY_SIMPLEX, size / 20, MARK_RGB, thickness, cv2.LINE_AA)
    return picture
