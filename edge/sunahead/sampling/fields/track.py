"""The cloud field as of the latest frame, kept up frame by frame.

Where glare, a shadow band or a mast hides the sky, the field holds what the wind has carried there from where
it could be seen.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sunahead.imaging.grid import Sky
from sunahead.sampling.fields.grid import FIELD_PLANE, look_up, smoothed
from sunahead.sampling.fields.move import Motion, first_motion, next_motion
from sunahead.sampling.fields.see import BACKGROUND_S, View, sun_angles, view_of
from sunahead.sampling.fields.shade import Shadows, first_shadows, next_shadows

See = Callable[[np.ndarray], np.ndarray]
"""From a view's features to [3, FIELD_PX, FIELD_PX]: opacity, its likely error, the chance of open sky."""

FIELD_CHANNELS, MOTION_NUMBERS = 13, 12
SHORTEST_GAP_S = 8
# After a start, frames are taken this far back, and a minute apart but for the last few minutes.
CATCH_UP_S, DENSE_CATCH_UP_S = 2700, 180
LONGEST_GAP_S = 1800  # after which nothing of the earlier sky is left
TREND_S = 90
GLARE_RAD = (0.1, 0.2)  # colours nearer the sun than the first are the sun's, beyond the second the sky's
UNSEEN_ERROR = 0.35  # of an opacity that is only guessed from its surroundings
CHANGE_PER_MIN = 0.07  # of opacity, at least, as a random walk


@dataclass(frozen=True, eq=False)
class Clouds:
    """Fields are [FIELD_PX, FIELD_PX, ...]; their three channels are opacity, whiteness and brightness."""

    view: View
    motion: Motion
    field: np.ndarray
    variance: np.ndarray  # of the opacity
    is_open: np.ndarray  # 1 where this frame shows sky, 0 where something is in the way
    earlier: np.ndarray  # the same air a little earlier
    earlier_s: float
    usual: np.ndarray  # each pixel's mean over time
    mismatch: float  # root mean square difference of the opacity from what the wind brought
    shadows: Shadows


def follow(clouds: Clouds | None, skies: Sequence[Sky], see: See, footprint_m: np.ndarray) -> Clouds:
    """Return the clouds as of the last of `skies`, going on from `clouds` if their frame is among them."""
    known = next((n for n in reversed(range(len(skies))) if clouds and skies[n] is clouds.view.sky), None)
    clouds, last_s = None if known is None else clouds, skies[-1].time_s
    for sky in skies[0 if known is None else known + 1 :]:
        age_s, gap_s = last_s - sky.time_s, np.inf if clouds is None else sky.time_s - clouds.view.sky.time_s
        is_old = known is None and age_s > DENSE_CATCH_UP_S
        if age_s <= CATCH_UP_S and gap_s >= (55 if is_old else SHORTEST_GAP_S):
            clouds = advance(clouds, sky, see, footprint_m)
    assert clouds is not None  # the last sky has no age, and is left out only just after another
    return clouds


def advance(clouds: Clouds | None, sky: Sky, see: See, footprint_m: np.ndarray) -> Clouds:
    gap_s = np.inf if clouds is None else sky.time_s - clouds.view.sky.time_s
    clouds = clouds if gap_s <= LONGEST_GAP_S else None
    view = view_of(sky, clouds.view if clouds else None)
    opacity, error, is_open = see(view.features)
    is_open = (2 * is_open - 0.5).clip(0, 1) * view.features[-1]
    usable = is_open * np.interp(sun_angles(sky.sun), GLARE_RAD, (0, 1)).astype(np.float32)
    seen, precision = np.dstack([opacity, view.tones]), is_open / (error**2 + 0.02**2)
    # Opacity counts by its precision. Tones are measured, so they count in full wherever they are the sky's.
    weights = np.dstack([precision, *[usable**2 * 1e4] * 2])
    around = smoothed(seen, usable + 1e-2 * view.features[-1], 6)
    total, weight_sum = seen * weights + around / UNSEEN_ERROR**2, weights + 1 / UNSEEN_ERROR**2
    if clouds is None:
        field = total / weight_sum
        shadows = first_shadows()
        return Clouds(
            view, first_motion(view), field, 1 / weight_sum[..., 0], is_open, field, 0, field, 0, shadows
        )

    motion = next_motion(clouds.motion, clouds.view, view, usable)
    share = np.float32(1 - np.exp(-gap_s / TREND_S)) if clouds.earlier_s else 1
    sources = FIELD_PLANE - motion.flow * np.float32(gap_s / 60)
    carried = look_up(np.dstack([clouds.field, clouds.variance]), sources)
    earlier = look_up(clouds.earlier + share * (clouds.field - clouds.earlier), sources)
    both = usable / (carried[..., 3] + error**2 + 0.1**2)
    mismatch = float(np.sqrt((both * (opacity - carried[..., 0]) ** 2).sum() / (both.sum() + 1)))
    carried_weight = 1 / (carried[..., 3:] + np.float32(mismatch**2 + CHANGE_PER_MIN**2 * gap_s / 60))
    weight_sum = weight_sum + carried_weight
    field = (total + carried[..., :3] * carried_weight) / weight_sum
    usual = clouds.usual + np.float32(gap_s / (view.watched_s + gap_s)) * (field - clouds.usual)
    frames = ((clouds.view.sky, clouds.field[..., 0]), (sky, field[..., 0]))
    shadows = next_shadows(clouds.shadows, frames, motion.mean_flow, footprint_m)
    earlier_s = float((1 - share) * clouds.earlier_s + gap_s)
    return Clouds(
        view, motion, field, 1 / weight_sum[..., 0], is_open, earlier, earlier_s, usual, mismatch, shadows
    )


def context_inputs(clouds: Clouds) -> dict[str, np.ndarray]:
    """Return the inputs of the graph `context` for one case, without a batch axis."""
    motion, search = clouds.motion, clouds.motion.search
    neutral = np.array([0, clouds.view.neutral, 0], np.float32)
    fields = [
        clouds.field - neutral,
        clouds.field - clouds.earlier,
        clouds.usual - neutral,
        motion.flow - motion.mean_flow,
        np.sqrt(clouds.variance) / UNSEEN_ERROR,
        np.log1p(motion.weight / 0.01) / 3,
    ]
    numbers = [
        *(
            3 * match
            for match in (search.match, search.checked_match, search.latest_match, search.rival_match)
        ),
        np.log1p(search.pairs) - 1.5,
        np.log(clouds.earlier_s / 120 + 0.1),
        np.log(clouds.mismatch + 0.01) + 2.5,
        np.log(np.hypot(*search.wind) + 0.01) + 2,
        np.log(np.hypot(*(motion.mean_flow - search.wind)) + 0.003) + 4,
        np.log(np.hypot(*(search.rival - search.wind)) + 0.01) + 2,
        np.log(motion.weight.mean() + 1e-3) / 2 + 2,
        2 * np.sqrt(clouds.view.watched_s / BACKGROUND_S) - 1,
    ]
    return {
        "fields": np.ascontiguousarray(np.dstack(fields).transpose(2, 0, 1), np.float32),
        "motion": np.array(numbers, np.float32),
        "winds": np.array([search.wind, motion.mean_flow, search.rival], np.float32),
    }
