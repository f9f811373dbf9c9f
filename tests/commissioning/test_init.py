import pytest

from sunahead.commissioning import answers
from sunahead.config.loading import load_site
from sunahead.errors import SunaheadError
from support.commands import run_command

PLACE = ("--latitude", "37.4", "--longitude", "-5.9", "--dc-kw", "500")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(*options, typed=None):
    result = run_command("init", *options, typed=typed)
    assert result.exit_code == 0, result.output
    return load_site("site.yaml"), result.output


def test_three_options_give_a_commented_file_without_a_question(tmp_path):
    site, output = init(*PLACE)
    assert (site.site.latitude, site.site.longitude, site.plant.dc_kw) == (37.4, -5.9, 500)
    assert site.plant.model_fields_set == {"dc_kw"}  # the device finds the rest
    assert site.camera.source is site.meter.source is site.mqtt.broker is None
    assert "Latitude" not in output
    assert "  # Degrees east; west is negative.\n  longitude: -5.9\n" in (tmp_path / "site.yaml").read_text()


def test_questions_are_asked_again_until_the_answer_will_do(tmp_path):
    replies = [
        "my roof",
        "no",
        "133",
        "33,9 S",
        "18°25'E",
        "Cape Town",
        "Africa/Johannesburg",
        "1,250",
        "1250",
    ]
    replies += ["rtsp://admin@127.0.0.1/live", " s3cret #1", "modbus://127.0.0.1", "sunspec://127.0.0.1", ""]
    site, output = init(typed="\n".join(replies) + "\n")
    assert output.count("That will not do") == 5
    assert (site.site.name, site.site.latitude, site.site.longitude) == ("no", -33.9, 18.416667)
    assert site.plant.dc_kw == 1250
    assert (site.camera.rtsp.username, site.camera.rtsp.password.read()) == ("admin", " s3cret #1")
    assert "s3cret" not in (tmp_path / "site.yaml").read_text()
    assert (tmp_path / "camera.password").stat().st_mode & 0o777 == 0o640
    assert site.meter.sunspec.port == 502 and site.archive.max_gb == 1


@pytest.mark.parametrize(
    ("option", "text", "expected"),
    [
        ("camera", "picamera2", {"picamera2": {}}),
        ("camera", "Argus", {"argus": {}}),
        ("camera", "/dev/video2", {"v4l2": {"device": "/dev/video2"}}),
        ("camera", "folder:/srv/sky: #1", {"folder": {"path": "/srv/sky: #1"}}),
        ("camera", "https://[::1]:8443/a.jpg?size=2", {"http": {"url": "https://[::1]:8443/a.jpg?size=2"}}),
        (
            "meter",
            "sunspec://127.0.0.1:1502?device_ids=1,2&scale=-1",
            {"sunspec": {"host": "127.0.0.1", "port": 1502, "device_ids": [1, 2]}, "scale": -1},
        ),
        (
            "meter",
            "modbus://127.0.0.1?address=100&type=int32&unit=W",
            {"modbus": {"host": "127.0.0.1", "port": 502, "address": 100, "type": "int32"}, "unit": "W"},
        ),
        (
            "meter",
            "mqtt:plant/süd?json_path=ac[0].p",
            {"mqtt": {"topic": "plant/süd", "json_path": "ac[0].p"}},
        ),
        ("meter", "csv:/srv/log.csv?unit=kW", {"csv": {"path": "/srv/log.csv"}, "unit": "kW"}),
    ],
)
def test_every_camera_and_meter_can_be_named(option, text, expected):
    site, _ = init(*PLACE, f"--{option}", text)
    assert getattr(site, option).model_dump(mode="json", exclude_unset=True) == expected


def test_trackers_limits_logins_and_a_site_without_a_plant(tmp_path):
    (tmp_path / "secret").write_text("pw\n")
    login = ("--broker", "mqtts://roof@127.0.0.1", "--broker-password-file", "secret")
    site, _ = init(*PLACE, "--tracker", "--ac-limit-kw", "450", "--altitude-m", "-20", *login)
    assert site.plant.tracker and (site.plant.tilt_deg, site.plant.ac_limit_kw) == (0, 450)
    assert (site.mqtt.username, site.mqtt.password.read(), site.mqtt.address[1]) == ("roof", "pw", 8883)
    assert init(*PLACE, "--dc-kw", "0", "--force")[0].plant is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--latitude", "37.4"), "give --longitude"),
        ((*PLACE, "--latitude", "95"), "--latitude: .* 90"),
        ((*PLACE, "--latitude", ""), "--latitude: write degrees"),
        ((*PLACE, "--dc-kw", "5 MW"), "--dc-kw: write a plain number"),
        ((*PLACE, "--dc-kw", "nan"), "--dc-kw"),
        ((*PLACE, "--timezone", "Madrid"), "--timezone: .*IANA"),
        ((*PLACE, "--camera", "webcam"), "--camera: write one of"),
        ((*PLACE, "--camera", "http://me:hunter2@127.0.0.1/"), "leave the password out"),
        ((*PLACE, "--camera", "http://me@127.0.0.1/"), "give --camera-password-file"),
        ((*PLACE, "--meter", "sunspec://127.0.0.1?unit_id=3"), "unknown key meter.sunspec.unit_id"),
        ((*PLACE, "--meter", "sunspec://127.0.0.1:abc"), "--meter: the port must be a number"),
        ((*PLACE, "--meter", "modbus://127.0.0.1"), "--meter: meter.modbus.address is missing"),
        ((*PLACE, "--name", "my roof"), "--name: .* letters, digits"),
        ((*PLACE, "--meter", "mqtt://127.0.0.1/topic"), "--meter: write one of"),
        ((*PLACE, "--meter", "mqtt:plant/#"), "topic"),
        ((*PLACE, "--meter", "csv:log.csv"), "needs unit"),
        ((*PLACE, "--meter", "mqtt:p?unit=W/m2"), "W/m2"),
    ],
)
def test_a_bad_option_is_named_and_nothing_is_written(tmp_path, options, cause):
    with pytest.raises(SunaheadError, match=cause) as error:
        run_command("init", *options)
    assert "hunter2" not in str(error.value)
    assert not list(tmp_path.iterdir())


def test_an_existing_file_is_replaced_only_on_request_and_then_kept(tmp_path):
    (tmp_path / "site.yaml").write_text("mine")
    with pytest.raises(SunaheadError, match="--force"):
        init(*PLACE)
    init(*PLACE, "--force")
    assert (tmp_path / "site.yaml.old").read_text() == "mine"


@pytest.mark.parametrize(
    ("longitude", "zone", "warned"),
    [
        ("122.17", "America/Los_Angeles", True),
        ("122.17W", "America/Los_Angeles", False),
        ("172W", "Pacific/Apia", False),
    ],
)
def test_a_longitude_far_from_its_time_zone_is_pointed_out(longitude, zone, warned):
    assert ("Warning" in init(*PLACE, "--longitude", longitude, "--timezone", zone)[1]) is warned


@pytest.mark.parametrize(
    ("latitude", "azimuth_deg", "warned"),
    [
        ("37", "0", True),
        ("37", "340", True),
        ("37", "90", False),
        ("-33", "180", True),
        ("-33", "0", False),
        ("5", "0", False),
    ],
)
def test_an_array_that_faces_the_pole_is_questioned(latitude, azimuth_deg, warned):
    output = init(*PLACE, "--latitude", latitude, "--tilt-deg", "25", "--azimuth-deg", azimuth_deg)[1]
    assert ("face away from the sun" in output) is warned


@pytest.mark.parametrize(
    "text", ["-122.17", "\u2212122,17", "122.17 w", "W 122° 10.2'", "122°10'12\"W", "-122 10 12"]
)
def test_degrees_are_read_as_phones_and_maps_show_them(text):
    assert answers.longitude(text) == -122.17


@pytest.mark.parametrize("text", ["-122.17 W", "122.17 N", "122°70'", "37.4, -5.9", "1e2"])
def test_degrees_that_could_mean_two_things_are_refused(text):
    with pytest.raises(ValueError, match="write degrees"):
        answers.longitude(text)
