import numpy as np
import pytest

from sunahead.imaging.grid import Sky
from sunahead.sampling.first_release.motion import estimate_motion
from support.drifting_sky import SUN, drifting_skies

IRREGULAR_MIN = [0, 3, 4, 8, 10, 15, 18, 19, 23, 26]


@pytest.mark.parametrize("velocity", [(0.2, -0.1), (-0.04, 0.03), (0.0, 0.45)])
def test_motion_is_found_from_irregular_frames(velocity):
    motion = estimate_motion(drifting_skies(velocity, IRREGULAR_MIN))
    assert motion.velocity == pytest.approx(velocity, abs=0.015)
    assert motion.checked_match > 0.3


def test_dirt_on_the_dome_is_not_taken_for_still_cloud():
    dirt = np.random.default_rng(0).random((32, 32, 1)).repeat(4, 0).repeat(4, 1) < 0.3
    skies = tuple(
        Sky(sky.time_s, np.where(dirt, 20, sky.rgb).astype(np.uint8), sky.visible, SUN)
        for sky in drifting_skies((0.2, -0.1), IRREGULAR_MIN)
    )
    assert estimate_motion(skies).velocity == pytest.approx((0.2, -0.1), abs=0.03)


def test_unrelated_frames_give_a_match_that_fails_its_check():
    frames = drifting_skies((0.9, 0.37), np.arange(10) * 13)
    skies = tuple(Sky(180.0 * number, sky.rgb, sky.visible, SUN) for number, sky in enumerate(frames))
    assert estimate_motion(skies).checked_match < 0.1


@pytest.mark.parametrize("minutes", [[0], [0, 30]])
def test_without_a_pair_of_frames_there_is_no_motion(minutes):
    motion = estimate_motion(drifting_skies((0.2, 0), minutes))
    assert not motion.velocity.any() and motion.evidence == 0
