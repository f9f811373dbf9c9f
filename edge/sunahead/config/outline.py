"""A plant's outline from GeoJSON (RFC 7946), as corners in metres from the camera."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

MAX_CORNERS = 50_000
MAX_DISTANCE_M = 20_000  # further off, no cloud that shades the plant is in the camera's view
MAX_BYTES = 10_000_000
METRES_A_DEGREE = 111_195  # of latitude, on a sphere of the Earth's mean radius

Corners = tuple[tuple[float, float], ...]


def read_outline(path: Path, latitude: float, longitude: float) -> Corners:
    """Return all polygons of the file as one outline. Raises ValueError with the cause and the remedy.

    After each ring the outline goes back to its very first corner. Those bridges have no width, so separate
    blocks and holes keep their areas.
    """
    rings = _read_rings(path)
    if not rings:
        raise ValueError(f"{path} holds no Polygon or MultiPolygon; draw the plant as an area, not a line")
    positions = [position for ring in rings for position in (*ring, ring[0], rings[0][0])]
    if len(positions) > MAX_CORNERS:
        raise ValueError(f"{path} has more than {MAX_CORNERS:,} corners; give the fence, not every table")
    east_scale = METRES_A_DEGREE * math.cos(math.radians(latitude))
    corners = tuple(
        (
            round(((x - longitude + 180) % 360 - 180) * east_scale, 1),
            round((y - latitude) * METRES_A_DEGREE, 1),
        )
        for x, y in positions
    )
    if not all(math.hypot(*corner) <= MAX_DISTANCE_M for corner in corners):
        raise ValueError(
            f"{path} reaches more than {MAX_DISTANCE_M // 1000} km from the site; GeoJSON needs "
            "[longitude, latitude] in degrees (WGS 84), in that order"
        )
    return corners


def _read_rings(path: Path) -> list[list[tuple[float, float]]]:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise OSError(0, f"it is larger than {MAX_BYTES // 10**6} MB")
        found = _rings(json.loads(path.read_bytes()))
        return [[(float(x), float(y)) for x, y, *_ in ring] for ring in found if ring]
    except OSError as error:
        raise ValueError(f"{path} cannot be read: {error.strerror}") from None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        raise ValueError(f"{path} is not GeoJSON; export the plant's outline in that format") from None


def _rings(item: Any) -> Iterator[Any]:
    kind = item.get("type")
    if kind == "Polygon":
        yield from item["coordinates"]
    elif kind == "MultiPolygon":
        yield from (ring for polygon in item["coordinates"] for ring in polygon)
    for part in (*item.get("features", ()), *item.get("geometries", ()), item.get("geometry")):
        if part is not None:
            yield from _rings(part)
