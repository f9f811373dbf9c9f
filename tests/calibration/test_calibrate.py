from dataclasses import replace
from datetime import timedelta

import cv2
import numpy as np
import pytest

from sunahead.calibration.calibrate import calibrate, new_values
from sunahead.calibration.lens_fit import fit_lens
from sunahead.calibration.report import summary
from sunahead.calibration.sun_spot import find_sun
from sunahead.config.camera import CameraSettings
from sunahead.config.lens import Lens
from sunahead.config.loading import load_site
from sunahead.errors import SunaheadError
from sunahead.files.frames import find_frames
from sunahead.files.power import read_power
from sunahead.imaging.lens import pixel_directions, to_pixels
from sunahead.solar.sun import direction_of, sun_direction
from support.recordings import SIDE_PX, TONES, record, site_at

LENS = Lens(centre=(0.52, 0.47), horizon_radius=0.44, north_deg=230)
WHOLE_SKY = pixel_directions(Lens(), 24, 24).reshape(-1, 3)
WHOLE_SKY = WHOLE_SKY[WHOLE_SKY[:, 2] > 0.17]


def sky_error_px(found, lens=LENS):
    """The median error over the whole sky, not only along the track that was fitted."""
    placed, true = (to_pixels(each, WHOLE_SKY, SIDE_PX, SIDE_PX) for each in (found.track.fit.lens, lens))
    return np.median(np.linalg.norm(placed - true, axis=1))


def stamped(frames, ahead_s):
    return [replace(files, time=files.time + timedelta(seconds=ahead_s)) for files in frames]


@pytest.fixture(scope="module")
def clear(tmp_path_factory):
    return record(tmp_path_factory.mktemp("clear"), site_at(lens=LENS))


@pytest.fixture(scope="module")
def cloudy(tmp_path_factory):
    return record(tmp_path_factory.mktemp("cloudy"), site_at(lens=LENS), "broken", (7, 17), 200)


@pytest.mark.parametrize(
    ("latitude", "changes"),
    [
        (40, {}),
        (-33, {"projection": "equisolid", "mirrored": True}),
        (52, {"projection": "stereographic", "tilt_deg": 12, "tilt_azimuth_deg": 100}),
        (30, {"projection": "orthographic", "north_deg": 5}),
    ],
)
def test_one_day_gives_the_lens_whatever_the_site_file_says(tmp_path, latitude, changes):
    lens = LENS.model_copy(update=changes)
    frames = record(tmp_path, site_at(latitude, lens)).frames
    found = calibrate(site_at(latitude, Lens(north_deg=90, horizon_radius=2)), frames)
    fitted = found.track.fit.lens
    assert (fitted.projection, fitted.mirrored) == (lens.projection, lens.mirrored)
    assert fitted.north_deg == pytest.approx(lens.north_deg, abs=2)
    assert fitted.tilt_deg == pytest.approx(lens.tilt_deg, abs=2)
    assert sky_error_px(found, lens) < 1
    assert found.track.ahead_s == 0


def test_a_large_wide_picture_with_a_black_sun_a_caption_and_a_lamp(tmp_path):
    truth = site_at(lens=LENS)

    def alter(picture, time_s):
        wide = np.zeros((720, 1280, 3), np.uint8)
        wide[40:680, 400:1040] = cv2.resize(picture, (640, 640))
        x, y = to_pixels(LENS, sun_direction(truth.site, time_s), 640, 640)
        cv2.circle(wide, (round(x) + 400, round(y) + 40), 8, (0, 0, 0), -1)
        cv2.putText(wide, f"CAM 1 {time_s:.0f}", (10, 40), cv2.FONT_HERSHEY_SIMPLEX, 1, (255, 255, 255), 2)
        return cv2.circle(wide, (150, 500), 7, (255, 255, 255), -1)

    found = calibrate(site_at(), record(tmp_path, truth, alter=alter).frames)
    expected = to_pixels(LENS, WHOLE_SKY, 640, 640) + np.array([400, 40])
    errors = np.linalg.norm(to_pixels(found.track.fit.lens, WHOLE_SKY, 1280, 720) - expected, axis=1)
    assert np.median(errors) < 5
    assert found.sky.shape[1] / found.sky.shape[0] == pytest.approx(16 / 9, abs=0.01)


@pytest.mark.parametrize("on_label", [False, True])
def test_a_bold_caption_that_is_whiter_than_the_sun_does_not_hide_it(clear, on_label):
    picture = TONES["contrasty"](cv2.resize(cv2.imread(str(clear.frames[20].paths[0])), (256, 256)))
    expected = find_sun(picture)
    if on_label:
        picture[14:36, 30:190] = 255
    cv2.putText(picture, "CAM 1 12:00:00", (34, 31), 0, 0.6, (0 if on_label else 255,) * 3, 3 - 2 * on_label)
    assert expected is not None
    assert find_sun(picture) == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize(("sky", "tone"), [("clear", "plain"), ("broken", "plain"), ("broken", "contrasty")])
def test_the_mask_hides_a_white_wall_a_tree_and_a_mast_but_not_the_sky_behind_it(tmp_path, sky, tone):
    def alter(picture, _):
        picture[100:, 70:100] = (205, 200, 190)
        picture[:, 40:42] = 45
        return TONES[tone](cv2.circle(picture, (118, 50), 12, (20, 40, 20), -1))

    found = calibrate(site_at(), record(tmp_path, site_at(lens=LENS), sky, every_s=600, alter=alter).frames)
    drawn = alter(np.zeros((SIDE_PX, SIDE_PX, 3), np.uint8), 0).any(-1)
    near = cv2.dilate(drawn.astype(np.uint8), np.ones((7, 7))) > 0
    up = pixel_directions(LENS, SIDE_PX, SIDE_PX)[..., 2]
    assert found.sky[drawn | (up < 0)].mean() < 0.005
    assert found.sky[(up > 0.25) & ~near].mean() > 0.97


@pytest.mark.parametrize("ahead_s", [-3600, 3600, -8 * 3600])
def test_a_clock_that_is_hours_out_is_not_taken_for_a_leaning_camera(clear, ahead_s):
    found = calibrate(site_at(), stamped(clear.frames, ahead_s))
    assert found.track.ahead_s == ahead_s
    assert sky_error_px(found) < 1


@pytest.mark.parametrize("ahead_s", [0, 370, -3420])
def test_passing_clouds_give_the_clock_offset(cloudy, ahead_s):
    found = calibrate(site_at(), stamped(cloudy.frames, ahead_s), cloudy.power)
    assert found.clock.ahead_s == pytest.approx(ahead_s, abs=60)
    assert found.track.ahead_s == pytest.approx(ahead_s, abs=60)
    assert sky_error_px(found) < 1


def test_power_that_has_nothing_to_do_with_the_frames_leaves_the_clock(cloudy):
    site = site_at().model_copy(update={"camera": CameraSettings(clock_ahead_s=120)})
    found = calibrate(site, cloudy.frames, replace(cloudy.power, values=cloudy.power.values[::-1]))
    assert (found.clock, found.track.ahead_s) == (None, 120)


def test_an_overcast_day_is_refused(tmp_path):
    with pytest.raises(SunaheadError, match=r"The sun was seen.*more sunshine"):
        calibrate(site_at(), record(tmp_path, site_at(lens=LENS), "overcast").frames)


@pytest.mark.parametrize("tone", TONES)
def test_half_an_hour_of_any_camera_gives_a_provisional_lens_with_its_uncertainty(tmp_path, tone):
    truth = site_at(lens=LENS)
    frames = record(
        tmp_path, truth, hours=(9, 9.5), every_s=240, alter=lambda rgb, _: TONES[tone](rgb)
    ).frames
    found = calibrate(site_at(), frames)
    uncertainty_deg = new_values(site_at(), found)["camera", "lens", "uncertainty_deg"]
    assert abs(found.track.fit.lens.north_deg - LENS.north_deg) < uncertainty_deg < 6
    assert not found.has_mask


def test_pixels_that_are_not_square_on_a_sensor_that_cuts_the_disc(tmp_path):
    def alter(picture, _):
        return cv2.resize(picture, (160, SIDE_PX))[12:-20]

    lens = calibrate(
        site_at(), record(tmp_path, site_at(lens=LENS), alter=alter, every_s=1800).frames
    ).track.fit.lens
    expected = (to_pixels(LENS, WHOLE_SKY, SIDE_PX, SIDE_PX) + 0.5) * [1.25, 1] - [0.5, 12.5]
    assert lens.aspect == pytest.approx(1.25, abs=0.03)
    assert np.median(np.linalg.norm(to_pixels(lens, WHOLE_SKY, 160, 96) - expected, axis=1)) < 1.5


def test_frames_with_shuffled_times_are_refused(clear):
    frames = clear.frames
    order = np.random.default_rng(0).permutation(len(frames))
    with pytest.raises(SunaheadError, match="seen too little"):
        calibrate(site_at(), [replace(a, paths=frames[b].paths) for a, b in zip(frames, order, strict=True)])


def test_a_day_on_which_the_camera_was_turned_is_named(tmp_path, clear):
    turned = record(tmp_path, site_at(lens=LENS.model_copy(update={"north_deg": 290})), hours=(8, 16))
    found = calibrate(site_at(), clear.frames + stamped(turned.frames, 86400))
    assert "on 2024-04-21 the sun took another track" in summary(site_at(), found, False, False, False)[-1]


def test_a_straight_track_through_the_zenith_leaves_mirroring_in_doubt():
    suns = direction_of(np.linspace(-70, 70, 30), 90)
    assert fit_lens(suns, to_pixels(LENS, suns, SIDE_PX, SIDE_PX), (SIDE_PX, SIDE_PX)).mirror_in_doubt


@pytest.mark.parametrize("camera", ["fehmarn-4", "orlando-b"])
def test_real_cameras_get_north_from_an_hour_or_less(real_data, camera):
    site = load_site(real_data / "cameras" / camera / "site.yaml")
    fit = calibrate(site, find_frames(real_data / "cameras" / camera / "images", site)[::2]).track.fit
    assert fit.is_provisional
    assert fit.lens.north_deg == pytest.approx(site.camera.lens.north_deg, abs=5)


def test_a_lean_that_may_be_summer_time_is_questioned(real_data):
    site = load_site(real_data / "cameras" / "gold-tree" / "site.yaml")
    found = calibrate(site, find_frames(real_data / "cameras" / "gold-tree" / "images", site))
    assert "an hour out" in summary(site, found, False, False, False)[-1]


def test_the_stanford_lens_from_mirrored_and_turned_frames(real_data, tmp_path):
    site = load_site(real_data / "stanford" / "site.yaml")
    frames = find_frames(real_data / "stanford" / "train" / "images", site)[::8]
    for files in frames:
        cv2.imwrite(str(tmp_path / files.paths[0].name), cv2.imread(str(files.paths[0])).transpose(1, 0, 2))
    fit = calibrate(site, find_frames(tmp_path, site)).track.fit
    suns = sun_direction(site.site, [files.time.timestamp() for files in frames])
    suns = suns[suns[:, 2] > 0.1]
    misses = to_pixels(fit.lens, suns, 212, 212) - to_pixels(site.camera.lens, suns, 212, 212)[:, ::-1]
    assert fit.lens.mirrored
    assert fit.lens.north_deg == pytest.approx(270 - 15.6, abs=2)
    assert np.median(np.linalg.norm(misses, axis=1)) < 2


def test_the_faulty_stanford_clock_of_a_training_day(real_data):
    site = load_site(real_data / "stanford" / "site.yaml")
    frames = find_frames(real_data / "stanford" / "train" / "images" / "2018-02-18", site)
    power = read_power(real_data / "stanford" / "train" / "power.csv", site)
    found = calibrate(site, stamped(frames, 210), power, keep_plant=True)
    assert found.track.ahead_s == pytest.approx(210, abs=90)
