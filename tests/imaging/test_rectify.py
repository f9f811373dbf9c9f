import cv2
import numpy as np
import pytest

from sunahead.config.lens import Lens
from sunahead.errors import SunaheadError
from sunahead.imaging.grid import GRID_DIRECTIONS, GRID_PX
from sunahead.imaging.lens import pixel_directions
from sunahead.imaging.rectify import Rectifier
from sunahead.observations import Frame
from support.cameras import encode, sky_picture
from support.devices import NOON, site_with


def rectify(*images, exposures_s=None, **camera):
    return Rectifier(site_with(camera=camera))(Frame(NOON, images, exposures_s))


@pytest.mark.parametrize(
    "lens",
    [
        Lens(),
        Lens(north_deg=130, mirrored=True, centre=(0.45, 0.52), horizon_radius=0.42),
        Lens(projection="equisolid", tilt_deg=4, tilt_azimuth_deg=70, horizon_radius=0.45),
    ],
)
def test_every_lens_gives_the_same_north_up_grid(lens):
    def colour_by_direction(directions):
        return np.rint(128 + 120 * directions).astype(np.uint8)

    sky = rectify(colour_by_direction(pixel_directions(lens, 400, 300)), lens=lens)
    error = np.abs(sky.rgb.astype(int) - colour_by_direction(GRID_DIRECTIONS))
    assert error[sky.visible].max() <= 2
    assert sky.visible.mean() == pytest.approx(np.pi / 4 * (85 / 90) ** 2, abs=0.01)
    assert not sky.rgb[~sky.visible].any()


def test_a_single_picture_keeps_its_pixel_values():
    picture = np.random.default_rng(0).integers(0, 256, (GRID_PX, GRID_PX, 3), np.uint8)
    sky = rectify(picture)
    assert (sky.rgb[sky.visible] == picture[sky.visible]).all()


def test_detail_finer_than_the_grid_is_averaged():
    stripes = np.zeros((640, 640, 3), np.uint8)
    stripes[::5] = 250
    sky = rectify(stripes)
    assert set(sky.rgb[sky.visible].ravel()) == {50}


def test_a_bracket_is_merged():
    sky = rectify(sky_picture() // 3, sky_picture(), exposures_s=(1e-4, 11e-4))
    red, green, blue = sky.rgb[sky.visible].mean(0)
    assert 100 < red < green < blue < 200


def test_the_cameras_clock_offset_is_taken_off():
    assert rectify(sky_picture(), clock_ahead_s=90).time_s == NOON.timestamp() - 90


@pytest.mark.parametrize("mask_px", [50, 200, 1000])
def test_the_mask_turns_with_the_lens_at_any_size(tmp_path, mask_px):
    mask = np.full((mask_px, mask_px), 255, np.uint8)
    mask[: mask_px // 2] = 0  # the top of the picture, which this lens points south
    cv2.imwrite(str(tmp_path / "mask.png"), mask, [cv2.IMWRITE_PNG_BILEVEL, 1])
    sky = rectify(sky_picture(size_px=200), mask=tmp_path / "mask.png", lens={"north_deg": 180})
    assert sky.visible[10:63, 64].all() and not sky.visible[65:].any()
    assert not sky.rgb[65:].any()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot be read: No such file"),
        (b"not a picture", "cannot be read: Not a picture"),
        (encode(np.full((48, 64, 3), 255, np.uint8)), "other proportions"),
        (encode(np.zeros((64, 64, 3), np.uint8)), "leave no sky"),
    ],
    ids=["missing", "rubbish", "proportions", "black"],
)
def test_a_mask_that_cannot_be_right_is_refused(tmp_path, content, cause):
    if content:
        (tmp_path / "mask.png").write_bytes(content)
    with pytest.raises(SunaheadError, match=cause):
        rectify(sky_picture(), mask=tmp_path / "mask.png")


def test_tables_are_built_once_for_each_size_of_picture():
    rectifier = Rectifier(site_with())
    first, other, again = (rectifier(Frame(NOON, (sky_picture(size_px=size),))) for size in (64, 100, 64))
    assert first.visible is again.visible is not other.visible
