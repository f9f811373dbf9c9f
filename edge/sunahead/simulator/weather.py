"""A day's weather, and the light it lets through to a plant."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sunahead.simulator.clouds import GENERA, Layer, Wander, draw_layer, log_uniform, towers
from sunahead.solar.sun import direction_of

SkyKind = Literal["clear", "broken", "overcast", "layered"]
MIXES = {
    (): 0.12,
    ("cumulus",): 0.24,
    ("stratus",): 0.15,
    ("altocumulus",): 0.12,
    ("altostratus",): 0.04,
    ("cirrus",): 0.13,
    ("cumulus", "cirrus"): 0.06,
    ("cumulus", "altocumulus"): 0.05,
    ("stratus", "altocumulus"): 0.03,
    ("altocumulus", "cirrus"): 0.06,
}
# Diffuse light is gathered from directions spread evenly over the sky as a level sensor weighs it,
# and from a ring around the sun.
_SPIRAL = np.arange(24)
_DOME = direction_of(np.degrees(np.arcsin(np.sqrt((_SPIRAL + 0.5) / 26))), _SPIRAL * 137.5)
_RING = 0.2 * direction_of(90, np.arange(8) * 45)


@dataclass(frozen=True, eq=False)
class Weather:
    layers: tuple[Layer, ...]
    haze: float  # 0 for mountain air, 1 for a milky sky
    haze_drift: Wander

    def depth_along(
        self, directions: np.ndarray, minutes: np.ndarray | float, start_km: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the vertical optical depth met along directions [rows, columns, 3] from the ground."""
        # The Earth's curvature keeps the horizon's clouds at a finite distance.
        reach = 1 / np.sqrt(directions[..., 2].astype(np.float32) ** 2 + 0.04**2)
        east, north = (directions[..., axis].astype(np.float32) * reach for axis in (0, 1))
        start = np.zeros(2, np.float32) if start_km is None else start_km.astype(np.float32)
        depth = np.zeros(east.shape, np.float32)
        for layer in self.layers:
            height = layer.height_km
            depth += layer.depth(east * height + start[..., 0], north * height + start[..., 1], minutes)
        return depth

    def index(
        self, sun: np.ndarray, minutes: np.ndarray, array_km: np.ndarray, level_ratio: np.ndarray
    ) -> np.ndarray:
        """Return the clear-sky index at instants, for an array spread over the points `array_km` [n, 2].

        `sun` is [instants, 3]. `level_ratio` is clear-sky light on a level surface over that on the
        array: light scattered by cloud does not favour an array that faces the sun.
        """
        sun, minutes = sun[:, None], minutes[:, None]
        to_sun = np.broadcast_to(sun, (len(sun), len(array_km), 3))
        beam = direct_share(self.depth_along(to_sun, minutes, array_km), sun[..., 2]).mean(1)
        dome = self.depth_along(np.broadcast_to(_DOME, (len(sun), *_DOME.shape)), minutes)
        ring = self.depth_along(sun + _RING, minutes)
        # Bright cloud beside an unshaded sun adds to the beam: cloud-edge enhancement.
        scattered = 0.66 * scattered_share(dome, sun[..., 2]).mean(1) * level_ratio
        scattered += 0.34 * (scattered_share(ring, sun[..., 2]) / (1 + 0.01 * ring)).mean(1)
        skylight = 0.1 + 0.1 * self.haze
        clear = (1 - skylight) * beam + skylight * total_share(dome).mean(1) ** 2
        air = 1 - (0.05 * (self.haze - 0.4) + 0.004 * self.haze_drift(minutes[:, 0])) / (
            sun[:, 0, 2].clip(0) + 0.1
        )
        return (clear + scattered) * air


def direct_share(depth: np.ndarray, sun_height: np.ndarray | float) -> np.ndarray:
    """Beer's law. About half of what droplets scatter goes on with the beam."""
    return np.exp(-0.55 * depth / (np.maximum(sun_height, 0) * 0.8 + 0.2).astype(np.float32))


def total_share(depth: np.ndarray) -> np.ndarray:
    """Two-stream transmittance of a cloud that absorbs nothing (Bohren 1987, Am. J. Phys. 55, 524)."""
    return 1 / (1 + 0.11 * depth)


def scattered_share(depth: np.ndarray, sun_height: np.ndarray | float) -> np.ndarray:
    return total_share(depth) * (1 - direct_share(depth, sun_height))


def draw_weather(rng: np.random.Generator, sky: SkyKind | None = None) -> Weather:
    """Draw any weather, or one that keeps to a kind of sky all day."""
    heading_rad = rng.uniform(0, 2 * np.pi)
    if sky is None:
        names = list(MIXES)[rng.choice(len(MIXES), p=list(MIXES.values()))]
        layers = tuple(draw_layer(rng, GENERA[name], heading_rad + rng.normal(0, 0.6)) for name in names)
        if "cumulus" in names:
            layers += (towers(rng, layers[0]),)
    elif sky == "clear":
        layers = ()
    elif sky == "layered":
        upper = GENERA[rng.choice(["altocumulus", "cirrus"])]
        layers = tuple(
            _changeable(draw_layer(rng, genus, heading_rad + rng.normal(0, 1.0)), rng)
            for genus in (GENERA["cumulus"], upper)
        )
    else:
        genus, threshold = (GENERA["cumulus"], 0.3) if sky == "broken" else (GENERA["stratus"], -3.5)
        layers = (replace(draw_layer(rng, genus, heading_rad), threshold=threshold, threshold_swing=0.15),)
    return Weather(layers, rng.beta(1.3, 1.8), Wander.draw(rng, log_uniform(rng, 60, 300)))


def _changeable(layer: Layer, rng: np.random.Generator) -> Layer:
    """Return the layer with a cover that builds and clears within an hour or two."""
    swing = Wander.draw(rng, log_uniform(rng, 50, 200))
    return replace(
        layer, threshold=rng.uniform(-0.3, 1.1), threshold_swing=rng.uniform(0.3, 0.8), swing=swing
    )
