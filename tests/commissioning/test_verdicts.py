import numpy as np
import pytest

from sunahead.commissioning.verdicts import describe_sun, judge_disk, judge_exposure, judge_reading
from sunahead.observations import Frame, Reading
from support.cameras import sky_picture
from support.devices import NOON, at, site_with

SKY, MIDNIGHT = sky_picture(), at(12 * 3600)
WHITE, GLARING = np.full_like(SKY, 255), SKY.copy()
GLARING[20:32, 20:32] = 255


@pytest.mark.parametrize(
    ("time", "images", "status", "said"),
    [
        (NOON, [SKY], "ok", "0.0% is burnt out"),
        (NOON, [GLARING], "ok", "9.0% is burnt out"),
        (NOON, [WHITE, SKY // 4], "ok", "0.0% is burnt out"),
        (NOON, [GLARING, WHITE], "fail", "neutral-density"),
        (NOON, [WHITE], "fail", "100% of the sky is burnt out"),
        (NOON, [SKY // 40, SKY // 10], "fail", "lens cap"),
        (NOON, [SKY // 5], "warn", "Unless it is overcast"),
        (NOON, [SKY[..., [1, 1, 1]]], "warn", "night mode"),
        (MIDNIGHT, [SKY // 40], "skip", "again"),
        (MIDNIGHT, [SKY], "warn", "longitude"),
    ],
)
def test_exposure(time, images, status, said):
    verdict = judge_exposure(site_with(), Frame(time, tuple(images)))
    assert verdict[0] == status and said in verdict[1]


@pytest.mark.parametrize(
    ("reading", "age_s", "status", "said"),
    [
        (Reading(NOON, 42), 10, "ok", "42 kW"),
        (Reading(MIDNIGHT, -0.1), 0, "ok", "would give 0 if the modules were level"),
        (Reading(NOON, 42), 3600, "fail", "60 minutes old"),
        (Reading(NOON, 0.042), 0, "warn", "meter.unit"),
        (Reading(NOON, 42, curtailed=True), 0, "warn", "curtailed"),
        (Reading(MIDNIGHT, 42), 0, "warn", "longitude"),
    ],
)
def test_reading(reading, age_s, status, said):
    verdict = judge_reading(site_with(), reading, reading.time.timestamp() + age_s)
    assert verdict[0] == status and said in verdict[1]


def test_disk(tmp_path):
    (tmp_path / "file").touch()
    assert judge_disk(tmp_path / "not" / "yet", 0, "KEY")[0] == "ok"
    for folder, needed_gb, said in [
        (tmp_path, 1e9, "GB free and needs"),
        (tmp_path / "file" / "x", 0, "Cannot write"),
    ]:
        status, message = judge_disk(folder, needed_gb, "KEY")
        assert status == "fail" and said in message and "KEY" in message
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_the_sun_is_described_as_it_is_seen():
    assert describe_sun(site_with(), at(25 * 60).timestamp()).endswith("76 degrees high in the south.")
    assert describe_sun(site_with(), at(-4 * 3600).timestamp()).endswith("in the east.")
    assert "below the horizon" in describe_sun(site_with(), MIDNIGHT.timestamp())
