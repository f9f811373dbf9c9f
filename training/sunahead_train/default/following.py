"""Recorded frames, followed as the device follows them, as arrays for the generator and the head."""

import numpy as np
import torch

from sunahead.sampling.fields.grid import FIELD_DIRECTIONS
from sunahead.sampling.fields.see import sun_angles
from sunahead.sampling.fields.track import GLARE_RAD, SHORTEST_GAP_S, Clouds, advance, context_inputs
from sunahead.solar.footprint import footprint_m
from sunahead_train.data.array_file import Arrays
from sunahead_train.data.day import Day
from sunahead_train.default.seeing import Seer

LOWEST_SUN = 0.05  # below it, cameras turn grey and noisy
TRUSTED_ERROR = 0.1  # of a seen opacity that counts half as a label
_ABOVE_SKYLINE = FIELD_DIRECTIONS[..., 2] > 0.15


def followed_arrays(day: Day, seer: Seer, truth: np.ndarray | None = None) -> Arrays:
    """Return, for each frame in daylight, the inputs of the graph `context` and what the frame showed.

    `shown` holds opacity, whiteness and brightness, then how far to trust the first and the other two. A
    simulated day has its `truth` in place of the opacity that was seen.
    """
    device = next(seer.parameters()).device

    @torch.no_grad()
    def see(features: np.ndarray) -> np.ndarray:
        return seer(torch.from_numpy(features)[None].to(device))[0].cpu().numpy()

    clouds, footprint, frames, shadows = None, footprint_m(day.site), [], []
    for number in range(len(day.frame_times_s)):
        sky, last_s = day.sky(number), -np.inf if clouds is None else clouds.view.sky.time_s
        if sky.sun[2] < LOWEST_SUN or sky.time_s - last_s < SHORTEST_GAP_S:
            continue
        clouds = advance(clouds, sky, see, footprint)
        inputs = context_inputs(clouds)
        inputs["fields"] = inputs["fields"].astype(np.float16)
        shown = _shown(clouds, None if truth is None else truth[number, 0] / 255)
        frames.append(
            inputs | {"shown": shown, "time_s": sky.time_s, "sun": sky.sun, "neutral": clouds.view.neutral}
        )
        shadows.append(
            np.column_stack([clouds.shadows.times_s, clouds.shadows.light])[clouds.shadows.times_s > last_s]
        )
    if not frames:
        return {"time_s": np.empty(0)}
    return {name: np.array([frame[name] for frame in frames]) for name in frames[0]} | {
        "shadows": np.concatenate(shadows)
    }


def _shown(clouds: Clouds, opacity: np.ndarray | None) -> np.ndarray:
    trust = _ABOVE_SKYLINE * (
        1 if opacity is not None else clouds.is_open / (1 + clouds.variance / TRUSTED_ERROR**2)
    )
    is_clean = _ABOVE_SKYLINE & (clouds.is_open > 0.9) & (sun_angles(clouds.view.sky.sun) > GLARE_RAD[1])
    opacity = clouds.field[..., 0] if opacity is None else opacity
    return np.array([opacity, *clouds.view.tones.transpose(2, 0, 1), trust, is_clean], np.float16)
