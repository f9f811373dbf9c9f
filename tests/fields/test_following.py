"""See, move and shade, with an exact reader of opacity in place of the network."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from sunahead.imaging.grid import GRID_DIRECTIONS
from sunahead.sampling.fields.grid import FIELD_DIRECTIONS, FIELD_PLANE, look_up
from sunahead.sampling.fields.see import sun_angles, view_of
from sunahead.sampling.fields.shade import HEIGHTS_M, compare_with_meter, draw_heights_m, light_share
from sunahead.sampling.fields.track import follow
from sunahead.sampling.plane import to_plane
from support.drifting_sky import SUN, drifting_skies, random_clouds

AT_CAMERA = np.zeros((1, 2))
INNER = FIELD_DIRECTIONS[..., 2] > 0.5


def read_opacity(features):
    """In these skies, whiteness rises by 0.72 from clear to cloud."""
    opacity = (1 + (features[0] - 1) / 3 / 0.72).clip(0, 1)
    return np.array([opacity, np.full_like(opacity, 0.03), np.ones_like(opacity)])


def followed(skies, see=read_opacity, footprint_m=AT_CAMERA):
    return follow(None, skies, see, footprint_m)


def test_exposure_and_colour_cast_leave_the_features_as_they_are():
    def features(gains):
        view = None
        for sky in drifting_skies((0.1, 0), range(4)):
            view = view_of(replace(sky, rgb=np.rint(sky.rgb * gains).astype(np.uint8)), view)
        return view.features[:6, INNER]

    assert np.abs(features([0.55, 0.5, 0.42]) - features(1)).mean() < 0.03


@pytest.mark.parametrize(
    ("velocity", "gap_s", "frames"),
    [((0.7, -0.4), 10, 18), ((0.05, 0.03), 10, 30), ((-0.2, 0.3), 60, 6), ((0.12, 0.1), 360, 7)],
)
def test_the_wind_is_found_from_frames_10_s_to_6_minutes_apart(velocity, gap_s, frames):
    clouds = None
    skies = drifting_skies(velocity, np.arange(frames) * gap_s / 60)
    for count in range(1, frames + 1):
        clouds = follow(clouds, skies[:count], read_opacity, AT_CAMERA)
    assert clouds.motion.mean_flow == pytest.approx(velocity, abs=0.01 + 0.08 * np.hypot(*velocity))


def test_two_layers_each_get_their_own_velocity():
    is_east, winds = GRID_DIRECTIONS[..., :1] > 0, [(0, 0.22), (0.03, -0.06)]
    east, west = (drifting_skies(wind, np.arange(14) / 2) for wind in winds)
    motion = followed(
        [replace(a, rgb=np.where(is_east, a.rgb, b.rgb)) for a, b in zip(east, west, strict=True)]
    ).motion
    assert look_up(motion.flow, np.array([[[0.6, 0.3], [-0.6, 0.3]]]))[0] == pytest.approx(
        np.array(winds), abs=0.05
    )
    found = sorted([motion.search.wind, motion.search.rival], key=lambda wind: -wind[1])
    assert np.array(found) == pytest.approx(np.array(winds), abs=0.04)


def test_clouds_are_carried_into_what_the_camera_cannot_see():
    hidden = np.hypot(*(FIELD_PLANE - [0.3, 0.2]).transpose(2, 0, 1)) < 0.3

    def blinded(features):
        return read_opacity(features) * ~hidden

    skies, truth = drifting_skies((0.25, 0), range(8)), random_clouds(FIELD_PLANE - [0.25 * 7, 0])
    errors = [
        np.abs(followed(each, blinded).field[..., 0] - truth)[hidden].mean() for each in (skies, skies[-1:])
    ]
    assert errors[0] < 0.6 * errors[1]


def test_the_suns_own_colour_is_not_taken_for_cloud():
    glare = sun_angles(SUN).repeat(2, 0).repeat(2, 1)[..., None] < 0.07
    skies = [
        replace(sky, rgb=np.where(glare, np.uint8(255), sky.rgb))
        for sky in drifting_skies((0.2, 0), range(4))
    ]
    clouds = followed(skies)
    assert clouds.field[sun_angles(SUN) < 0.05, 2].max() < clouds.view.tones[..., 1].max() - 0.25


def test_each_frame_is_read_once_and_another_history_starts_afresh():
    skies, read = drifting_skies((0.1, 0.1), range(6)), []

    def counting(features):
        read.append(features)
        return read_opacity(features)

    clouds = follow(followed(skies[:4], counting), skies, counting, AT_CAMERA)
    assert len(read) == 6
    np.testing.assert_equal(clouds.field, followed(skies).field)
    np.testing.assert_equal(follow(clouds, skies[:3], counting, AT_CAMERA).field, followed(skies[:3]).field)


@pytest.mark.parametrize("height_m", [900, 3500])
def test_the_meter_of_a_distant_plant_reveals_the_cloud_height(height_m):
    wind, plant_m, minutes = np.array([0.15, 0.05]), np.array([[1200.0, 500]]), np.arange(30)
    clouds = followed(drifting_skies(wind, minutes), footprint_m=plant_m)
    instants = minutes[:, None, None] - np.array([1, 3, 5])[:, None] / 6
    opacity = random_clouds(to_plane(SUN) + plant_m / height_m - wind * instants)
    index = np.r_[np.full(90, np.nan), light_share(opacity, SUN[2]).mean(1)]
    agreement = compare_with_meter(clouds.shadows, wind, 60.0 * minutes[-1], index)
    heights_m = draw_heights_m(agreement.chances, 32, np.random.default_rng(0))
    assert np.median(heights_m) == pytest.approx(height_m, rel=0.2)

    unknown = compare_with_meter(clouds.shadows, wind, 60.0 * minutes[-1], index * np.nan)
    assert unknown.chances.max() < 3 / len(HEIGHTS_M) < agreement.chances.max()


def test_dirt_on_the_dome_does_not_hold_the_clouds_back():
    specks = cv2.dilate((np.random.default_rng(1).random((128, 128)) < 0.1).astype(np.uint8), np.ones((2, 2)))
    skies = [
        replace(sky, rgb=(sky.rgb * (1 - 0.5 * specks[..., None])).astype(np.uint8))
        for sky in drifting_skies((0.2, 0.1), range(15), lambda points: 0.12 * random_clouds(points))
    ]
    assert followed(skies).motion.mean_flow == pytest.approx((0.2, 0.1), abs=0.03)
