from dataclasses import replace
from datetime import timedelta

import cv2
import numpy as np
import pytest

from sunahead import load_site
from sunahead.files.frames import find_frames, read_frame
from sunahead.forecasting.camera_checks import CameraWatch
from sunahead.forecasting.flags import Flag
from sunahead.imaging.rectify import Rectifier
from sunahead.simulator.site import SimulatedSite, demo_site
from support.forecasting import MORNING, minute, noise_sky, run, toy_forecaster, wavy_reading
from support.recordings import TONES


@pytest.fixture(scope="module")
def simulated():
    """Two hours of rectified frames, five minutes apart, for each kind of sky."""
    rectify = Rectifier(demo_site())
    worlds = {sky: SimulatedSite(demo_site(), 3, sky, size_px=128) for sky in ("clear", "broken", "overcast")}
    return {sky: [rectify(world.frame(minute(m))) for m in range(0, 120, 5)] for sky, world in worlds.items()}


def real_skies(real_data, day):
    site = load_site(real_data / "stanford" / "site.yaml")
    rectify, files = Rectifier(site), find_frames(real_data / "stanford" / "train" / "images" / day, site)
    return [rectify(read_frame(each, site)) for each in files[::2]]


def views_of(skies):
    watch = CameraWatch(demo_site())
    return [watch.inspect(skies[max(n - 11, 0) : n + 1], sky.time_s) for n, sky in enumerate(skies)]


def altered(skies, change):
    return [replace(sky, rgb=change(sky.rgb.copy()) * sky.visible[..., None]) for sky in skies]


def turned(rgb, degrees=25):
    return cv2.warpAffine(rgb, cv2.getRotationMatrix2D((63.5, 63.5), degrees, 1), (128, 128))


def shifted(rgb):
    return cv2.warpAffine(
        rgb, np.float32([[1, 0, 7], [0, 1, -3]]), (128, 128), borderMode=cv2.BORDER_REPLICATE
    )


def spattered(rgb):
    for x, y in np.random.default_rng(0).integers(30, 98, (14, 2)).tolist():
        cv2.circle(rgb, (x, y), 3, (70, 65, 60), -1)
    return rgb


def with_leaf(rgb):
    return cv2.ellipse(rgb, (60, 40), (22, 12), 30, 0, 360, (15, 25, 10), -1)


def half_covered(rgb):
    rgb[:, :66] //= 8
    return rgb


def hooded(rgb):
    return rgb // 12


def sensor_noise(rgb):
    return np.random.default_rng(rgb.sum()).integers(0, 9, rgb.shape, np.uint8)


@pytest.mark.parametrize("tone", TONES)
@pytest.mark.parametrize("sky", ["clear", "broken", "overcast"])
def test_a_healthy_camera_raises_nothing_whatever_its_levels(simulated, sky, tone):
    assert {view.flags for view in views_of(altered(simulated[sky], TONES[tone]))} == {frozenset()}


@pytest.mark.parametrize("tone", ["dim", "contrasty", "tinted"])
def test_a_cover_is_caught_whatever_the_camera_s_levels(simulated, tone):
    skies = altered(altered(simulated["broken"][:1], TONES[tone]), half_covered)
    assert views_of(skies)[0].flags == {Flag.CAMERA_OBSTRUCTED}


def test_a_cover_is_caught_where_the_camera_s_black_is_grey(simulated):
    skies = simulated["broken"][:1] + altered(simulated["broken"][1:2], half_covered)
    assert views_of(altered(skies, TONES["flat"]))[1].flags == {Flag.CAMERA_OBSTRUCTED}


def test_a_grey_shade_that_falls_over_half_a_blue_sky_is_caught(simulated):
    def cloud_beside_blue(rgb):
        rgb[:, :66], rgb[:, 66:] = (60, 110, 200), (230, 230, 230)
        return rgb

    skies = altered(simulated["clear"][:2], cloud_beside_blue)
    assert views_of(altered(skies[:1], half_covered))[0].flags == set()  # alone, it might be a deep blue sky
    assert views_of(skies[:1] + altered(skies[1:], half_covered))[1].flags == {Flag.CAMERA_OBSTRUCTED}


@pytest.mark.parametrize("channels", [[1, 0.8, 0.5], None], ids=["tinted", "grey"])
def test_the_real_sky_of_a_contrasty_camera_is_no_cover(real_data, channels):
    def contrasty(rgb):
        rgb = rgb if channels else rgb.mean(-1, keepdims=True)
        return (160 * (rgb / 255) ** 2.2 * (channels or [1, 1, 1])).astype(np.uint8)

    views = views_of(altered(real_skies(real_data, "2017-08-19"), contrasty))
    assert np.mean([Flag.CAMERA_OBSTRUCTED in view.flags for view in views]) < 0.02


@pytest.mark.parametrize("level", [15, 255])
def test_a_mast_that_reaches_in_from_the_horizon_is_no_dirt(simulated, level):
    skies = altered(simulated["clear"], lambda rgb: cv2.line(rgb, (64, 0), (64, 64), (level,) * 3, 4))
    assert views_of(skies)[-1].flags == set()


def test_a_camera_that_starts_with_its_cap_on_is_obstructed(simulated):
    assert views_of(altered(simulated["clear"][:1], sensor_noise))[0].flags == {Flag.CAMERA_OBSTRUCTED}


@pytest.mark.parametrize(
    ("sky", "change", "flag"),
    [
        ("clear", turned, Flag.CAMERA_MOVED),
        ("clear", shifted, Flag.CAMERA_MOVED),
        ("broken", spattered, Flag.LENS_DIRTY),
        ("overcast", with_leaf, Flag.LENS_DIRTY),
    ],
)
def test_a_warning_withholds_no_frame_and_ends_when_the_fault_is_mended(simulated, sky, change, flag):
    skies = altered(simulated[sky][:20], change) + simulated[sky][20:]
    views = views_of(skies)
    assert (views[0].flags, views[19].flags, views[-1].flags) == (set(), {flag}, set())
    assert views[19].skies == tuple(skies[8:20])


@pytest.mark.parametrize("change", [np.zeros_like, lambda rgb: np.full_like(rgb, 255), half_covered, hooded])
def test_an_obstructed_camera_is_flagged_at_once_and_its_frames_are_withheld(simulated, change):
    skies = simulated["broken"][:2] + altered(simulated["broken"][2:6], change) + simulated["broken"][6:7]
    views = views_of(skies)
    assert [view.flags for view in views] == [set()] * 2 + [{Flag.CAMERA_OBSTRUCTED}] * 4 + [set()]
    assert [len(view.skies) for view in views] == [1, 2, 2, 2, 0, 0, 3]


def test_a_frozen_picture_is_as_old_as_its_first_showing_despite_a_burnt_in_clock():
    forecaster, first, forecasts = toy_forecaster(), noise_sky(MORNING), []
    for number in range(12):
        rgb = first.rgb.copy()
        rgb[60:66, 60:72] = number
        forecaster.add_sky(replace(first, time_s=minute(number).timestamp(), rgb=rgb))
        forecasts += run(forecaster, [number], camera=False)
    assert ["camera_frozen" in each.flags for each in forecasts] == [False] * 2 + [True] * 10
    assert [each.mode for each in forecasts] == ["camera+meter"] * 11 + ["meter"]
    assert run(forecaster, [12])[0].flags == ()


def test_a_repeat_that_the_camera_driver_withheld_is_flagged():
    forecaster = toy_forecaster()
    run(forecaster, [0])
    forecaster.skip_frame(minute(1), Flag.CAMERA_FROZEN)
    assert "camera_frozen" in run(forecaster, [1], camera=False)[0].flags


def test_black_frames_at_dawn_are_no_fault():
    sky = noise_sky(minute(-275))
    assert 0 < sky.sun[2] < 0.08
    assert views_of(altered([sky], np.zeros_like))[0].flags == {Flag.SUN_LOW}


def test_a_fast_camera_is_thinned_and_its_latest_frame_kept():
    forecaster = toy_forecaster()
    for second in range(-119, 1):
        forecaster.add_sky(noise_sky(MORNING + timedelta(seconds=second)))
    forecaster.add_reading(wavy_reading(MORNING))
    forecaster.forecast(MORNING)
    ages_s = [MORNING.timestamp() - sky.time_s for sky in forecaster.latest.history.skies]
    assert ages_s == list(range(110, -1, -10))


@pytest.mark.parametrize(
    ("day", "change", "expected"),
    [
        ("2017-03-15", None, set()),
        ("2017-03-15", turned, {Flag.CAMERA_MOVED}),
        ("2017-07-06", None, {Flag.LENS_DIRTY}),  # specks and a cobweb glitter all day
    ],
)
def test_on_real_days(real_data, day, change, expected):
    skies = real_skies(real_data, day)
    views = views_of(altered(skies, change) if change else skies)
    assert set().union(*(view.flags for view in views)) - {Flag.SUN_LOW} == expected
