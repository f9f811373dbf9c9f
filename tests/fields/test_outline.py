import json

import numpy as np
import pytest

from sunahead import SunaheadError, load_site
from sunahead.solar.footprint import footprint_m

SITE = "version: 1\nsite: {name: a, latitude: 60, longitude: 10}\nplant:\n  dc_kw: 9000\n  %s\n"


def square(east_m, north_m, side_m):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]]) * side_m + [east_m, north_m]
    return (corners / [111_195 / 2, 111_195] + [10, 60]).tolist()


def site_with(tmp_path, line, geojson=None, encoding="utf-8"):
    (tmp_path / "plant.geojson").write_text(json.dumps(geojson), encoding)
    (tmp_path / "site.yaml").write_text(SITE % line)
    return load_site(tmp_path / "site.yaml")


def test_without_an_outline_the_plant_is_at_the_camera(tmp_path):
    assert footprint_m(site_with(tmp_path, "tilt_deg: 20")).tolist() == [[0, 0]]


def test_points_cover_an_outline_evenly(tmp_path):
    points = footprint_m(site_with(tmp_path, "outline_m: [[0, 0], [1600, 0], [1600, 1600], [0, 1600]]"))
    assert sorted(map(tuple, points.round(-2))) == [
        (x, y) for x in range(200, 1600, 400) for y in range(200, 1600, 400)
    ]


@pytest.mark.parametrize(
    ("corners", "middle"), [("[[300, -40]]", [300, -40]), ("[[0, 0], [800, 0]]", [400, 0])]
)
def test_a_point_or_a_line_is_an_outline_too(tmp_path, corners, middle):
    assert footprint_m(site_with(tmp_path, f"outline_m: {corners}")).mean(0) == pytest.approx(middle, abs=5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_separate_blocks_of_a_geojson_file_count_by_their_areas(tmp_path, encoding):
    blocks = [square(0, 0, 400), square(2000, 0, 400), square(2000, 1500, 400), square(-900, 900, 400)]
    features = [{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [b]}} for b in blocks]
    features.append({"type": "Feature", "geometry": {"type": "Point", "coordinates": [10, 60]}})
    collection = {"type": "FeatureCollection", "features": features}
    site = site_with(tmp_path, "outline_file: plant.geojson", collection, encoding)
    assert footprint_m(site).mean(0) == pytest.approx([975, 800], abs=40)


@pytest.mark.parametrize(
    ("geojson", "cause"),
    [
        ({"type": "Polygon", "coordinates": [[c[::-1] for c in square(0, 0, 400)]]}, "longitude, latitude"),
        ({"type": "LineString", "coordinates": square(0, 0, 400)}, "no Polygon"),
        ([1, 2], "not GeoJSON"),
    ],
)
def test_a_wrong_outline_file_is_named_with_its_cause(tmp_path, geojson, cause):
    with pytest.raises(SunaheadError, match=cause):
        site_with(tmp_path, "outline_file: plant.geojson", geojson)
