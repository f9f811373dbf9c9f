import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sunahead.config.lens import Lens
from sunahead.errors import SunaheadError
from sunahead.imaging.decode import decode_image
from sunahead.imaging.hdr import develop, merge
from sunahead.imaging.lens import pixel_directions
from sunahead.imaging.response import estimate_log_ratios, match_values, recover_response
from sunahead.observations import Frame
from sunahead.solar.sun import direction_of
from support.devices import NOON

EXPOSURES_S = (1e-4, 4e-4, 16e-4, 64e-4)
CURVES = {
    "gamma": lambda light: light ** (1 / 2.2),
    "linear": lambda light: light,
    "srgb": lambda light: np.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055),
    "s-curve": lambda light: 1.25 * light**0.8 / (0.25 + light**0.8),
}


def expose(radiance, curve="gamma", exposures_s=EXPOSURES_S, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.7, (len(exposures_s), *radiance.shape))
    levels = [255 * CURVES[curve](np.minimum(radiance * exposure_s, 1)) for exposure_s in exposures_s]
    return tuple(np.rint(levels + noise).clip(0, 255).astype(np.uint8))


def simulated_radiance(sky, sun_zenith_deg=35):
    """Return a fisheye's view, with a median of 100, of a sky shaped like the CIE's standard skies."""
    directions = pixel_directions(Lens(), 128, 128)
    up = directions[..., 2:]
    if sky == "overcast":
        light = (1 + 2 * up) * np.ones(3)
    else:
        angle = np.arccos(np.clip(directions @ direction_of(sun_zenith_deg, 160), -1, 1))[..., None]
        gradation = 1 - np.exp(-0.32 / np.maximum(up, 0.01))
        light = (0.91 + 10 * np.exp(-3 * angle) + 0.45 * np.cos(angle) ** 2) * gradation * [0.6, 1, 1.6]
        light += 300 * np.exp(-angle / 0.03)  # the sun and the lens's glare
    if sky == "broken":
        light += 3 * cv2.resize(np.random.default_rng(0).random((12, 12)) ** 4, (128, 128))[..., None]
    return np.where(up > 0, light, 0) / np.median(light[32:96, 32:96]) * 100


@pytest.fixture(scope="module")
def radiance():
    return simulated_radiance("broken")


@pytest.mark.parametrize("curve", CURVES)
def test_the_response_is_recovered(radiance, curve):
    response = recover_response(match_values(expose(radiance, curve)), np.log([4, 4, 4]))
    light = np.geomspace(1e-4, 1, 2000)
    truth = np.interp(np.arange(256), 255 * CURVES[curve](light), np.log(light))
    assert np.ptp((response - truth)[25:240]) < 0.16  # the gamma curve alone is off by 1.0 for the s-curve


@pytest.mark.parametrize("curve", CURVES)
def test_merging_gives_back_the_radiance(radiance, curve):
    measurable = (radiance > 30) & (radiance < 8000)
    error = np.log(merge(expose(radiance, curve), EXPOSURES_S)[measurable] / radiance[measurable])
    assert np.percentile(np.abs(error - np.median(error)), 95) < 0.06


def test_unknown_exposure_ratios_are_estimated(radiance):
    images = expose(radiance, exposures_s=(1e-4, 2e-4, 1e-3, 3e-3))
    assert np.exp(estimate_log_ratios(match_values(images))) == pytest.approx([2, 5, 3], rel=0.03)


def test_the_order_of_a_bracket_does_not_matter(radiance):
    images = expose(radiance)
    for forward, backward in [(None, None), (EXPOSURES_S, EXPOSURES_S[::-1])]:
        assert (develop(Frame(NOON, images, forward)) == develop(Frame(NOON, images[::-1], backward))).all()


@pytest.mark.parametrize(
    ("curve", "exposures_s"), [("srgb", EXPOSURES_S), ("s-curve", EXPOSURES_S), ("gamma", (5e-5, 5e-4, 5e-3))]
)
def test_one_sky_looks_the_same_through_any_camera_and_bracket(radiance, curve, exposures_s):
    usual = develop(Frame(NOON, expose(radiance), EXPOSURES_S)).astype(int)
    other = develop(Frame(NOON, expose(radiance, curve, exposures_s, seed=1), exposures_s))
    assert np.abs(other - usual)[24:104, 24:104].mean() < 2


def test_a_clear_sky_does_not_flicker_from_minute_to_minute():
    frames = [
        Frame(NOON, expose(simulated_radiance("clear", 35 + n / 4), seed=n), EXPOSURES_S) for n in range(3)
    ]
    assert np.ptp([develop(frame)[24:104, 24:104].mean() for frame in frames]) < 1


@pytest.mark.parametrize(("sky", "lowest", "highest"), [("clear", 80, 135), ("overcast", 140, 180)])
def test_a_merged_sky_is_as_bright_as_a_sky_cameras_jpeg(sky, lowest, highest):
    picture = develop(Frame(NOON, expose(simulated_radiance(sky)), EXPOSURES_S))
    assert lowest < np.median(picture[32:96, 32:96]) < highest


def test_a_real_bracket_without_times_keeps_the_suns_surroundings(real_data):
    images = tuple(decode_image(path.read_bytes()) for path in sorted(real_data.glob("hdr-bracket/*.png")))
    picture = develop(Frame(NOON, images))
    sun = cv2.minMaxLoc(cv2.blur(images[0][..., 1], (3, 3)))[3]
    distance = np.hypot(*(np.indices(picture.shape[:2])[::-1] - np.reshape(sun, (2, 1, 1))))
    ring = (distance > 12) & (distance < 24)
    assert (images[10][ring] == 255).mean() > 0.9  # the exposure that suits the rest of the sky
    assert (picture[ring] == 255).mean() < 0.01
    assert picture[sun[::-1]].min() == 255
    red, _, blue = picture[150, 150]
    assert 60 < blue < 160 and red < 0.7 * blue
    assert np.abs(develop(Frame(NOON, images[3::3])).astype(int) - picture).mean() < 2


@pytest.mark.parametrize("size", [(1024, 1024), (1014, 762), (777, 555)])
def test_reducing_before_merging_matches_reducing_after(radiance, size):
    frame = Frame(NOON, tuple(cv2.resize(image, size) for image in expose(radiance)), EXPOSURES_S)
    before = develop(frame, 100)
    after = cv2.resize(develop(frame, 300), before.shape[1::-1], interpolation=cv2.INTER_AREA)
    assert before.shape[0] == 100
    assert np.abs(before.astype(int) - after)[20:80, 20:80].mean() < 2.5


PICTURE = np.zeros((32, 32, 3), np.uint8)


@pytest.mark.parametrize(
    ("images", "exposures_s", "cause"),
    [
        ((), None, "0 pictures"),
        ((PICTURE,) * 33, None, "33 pictures"),
        ((PICTURE[..., 0],), None, "uint8 RGB"),
        ((PICTURE.astype(float),), None, "uint8 RGB"),
        ((PICTURE, PICTURE[:20]), None, "differ in size"),
        ((PICTURE[:1, :1],), None, "1 x 1"),
        ((np.zeros((16, 4000, 3), np.uint8),), None, "4000 x 16"),
        ((PICTURE, PICTURE), (1e-3,), "exposure time"),
        ((PICTURE, PICTURE), (0, 1e-3), "exposure time"),
        ((PICTURE, PICTURE), (np.nan, 1e-3), "exposure time"),
    ],
)
def test_a_frame_that_cannot_show_a_sky_is_refused(images, exposures_s, cause):
    with pytest.raises(SunaheadError, match=cause):
        develop(Frame(NOON, images, exposures_s))


@pytest.mark.filterwarnings("error")
@given(st.lists(arrays(np.uint8, (16, 20, 3)), min_size=2, max_size=5), st.data())
def test_any_bracket_develops_without_a_numerical_fault(images, data):
    times = st.tuples(*[st.floats(1e-9, 1e6)] * len(images))
    picture = develop(Frame(NOON, tuple(images), data.draw(st.none() | times)))
    assert picture.shape == (16, 20, 3) and picture.dtype == np.uint8


def test_a_black_bracket_stays_dark():
    assert develop(Frame(NOON, (PICTURE,) * 4, EXPOSURES_S)).max() < 20
