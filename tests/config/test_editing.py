import pytest
import yaml

from sunahead.config.editing import moved_paths, with_values
from sunahead.config.loading import parse_site

VALUES = {("camera", "lens", "centre"): [0.4, 0.6], ("camera", "mask"): "my: mask.png"}


def test_comments_and_order_are_kept():
    before = (
        "# top\nplant:\n  dc_kw: 5   # rated\n  tilt_deg: 1  # guess\n\n# the camera\ncamera:\n  # none yet\n"
    )
    after = with_values(before, {("plant", "tilt_deg"): 22.5, ("plant", "azimuth_deg"): 190, **VALUES})
    assert after == (
        "# top\nplant:\n  dc_kw: 5   # rated\n  tilt_deg: 22.5  # guess\n  azimuth_deg: 190\n\n# the camera\n"
        "camera:\n  lens:\n    centre: [0.4, 0.6]\n  mask: 'my: mask.png'\n  # none yet\n"
    )


@pytest.mark.parametrize(
    "camera",
    [
        "",
        "camera: null\n",
        "camera: {}\n",
        "camera: {mask: old.png, lens: {}}\n",
        "camera:\n    mask:\n    lens:\n",
        "camera:\n  lens:\n    centre:\n    - 0.1\n    - 0.2\n  mask: old.png",
        "camera:\r\n  mask: old.png\r\n",
    ],
)
def test_any_layout_takes_the_values(camera):
    after = with_values("a: 1  # kept\n" + camera, VALUES)
    assert yaml.safe_load(after) == {
        "a": 1,
        "camera": {"lens": {"centre": [0.4, 0.6]}, "mask": "my: mask.png"},
    }
    assert "# kept" in after


def test_a_shared_value_changes_in_one_place_only():
    after = with_values("a: &same {tilt: 1}\nb: *same\n", {("b", "tilt"): 2})
    assert yaml.safe_load(after) == {"a": {"tilt": 1}, "b": {"tilt": 2}}


def test_relative_paths_follow_a_copy_to_another_folder(tmp_path):
    text = "version: 1\nsite: {name: a, latitude: 0, longitude: 0}\ncamera: {mask: m.png}\n"
    text += "forecast: {model: /m}\n"
    site = parse_site(text, tmp_path / "site.yaml")
    assert moved_paths(text, site, tmp_path) == {}
    assert moved_paths(text, site, tmp_path / "other") == {("camera", "mask"): str(tmp_path / "m.png")}
