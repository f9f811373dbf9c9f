import base64
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace

import cv2
import numpy as np
import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from sunahead import Forecaster, SunaheadError
from sunahead.config.page import PageSettings
from sunahead.imaging.grid import GRID_DIRECTIONS
from sunahead.imaging.lens import to_pixels
from sunahead.sampling.history import Pictures, ShadeMap
from sunahead.simulator.site import SimulatedSite, demo_site
from sunahead.solar.sun import direction_of, sun_direction
from sunahead.statuspage.futures import shade_view
from sunahead.statuspage.pictures import annotated_frame
from sunahead.statuspage.server import MAX_CONNECTIONS, StatusPage
from support.forecasting import minute, run, toy_forecaster
from support.mqtt import wait_until
from support.service import Rig

SITE = demo_site().model_copy(update={"page": PageSettings(port=0)})
STATUS = {"heartbeat": 7, "version": "0.1.0", "problems": [], "broker": {"connected": True, "fault": None}}
CALIBRATION = {
    "values": {
        "north_deg": {"value": 15.9, "uncertainty": 0.9, "source": "learned"},
        "projection": {"value": "equisolid", "uncertainty": None, "source": "site_file"},
        "clock_ahead_s": {"value": None, "uncertainty": None, "source": "unknown"},
    },
    "remedies": {"plant_mismatch": "The readings fit a tilt of 25."},
}


class Clock:
    now_s = 0.0


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def page(clock, monkeypatch):
    monkeypatch.setattr("sunahead.statuspage.server.DRAWING_WAIT_S", 20)
    with closing(StatusPage(SITE, lambda: clock.now_s)) as page:
        yield page


def ask(page, path, method="GET", **headers):
    with requests.Session() as session:
        session.trust_env = False
        return session.request(method, page.url + path, headers=headers, timeout=30)


def show(page, forecaster, minutes, status=STATUS, **inputs):
    for number in minutes:
        forecast = run(forecaster, [number], **inputs)[0]
        page.update(forecaster, forecast, status)
    return forecast


def samples(page, query="", **headers):
    families = text_string_to_metric_families(ask(page, f"metrics{query}", **headers).text)
    found = [sample for family in families for sample in family.samples]
    assert all(sample.labels.pop("site") == "demo" for sample in found)
    return {(each.name.removeprefix("sunahead_"), *each.labels.values()): each.value for each in found}


def test_it_listens_on_loopback_and_only_reads(page):
    assert page.url.startswith("http://127.0.0.1:")
    assert [ask(page, "", method).status_code for method in ("GET", "HEAD", "POST", "PUT")] == [
        200,
        200,
        405,
        405,
    ]
    assert ask(page, "server.py").status_code == 404


def test_a_taken_port_names_the_setting(page):
    taken = PageSettings(port=int(page.url.split(":")[2].strip("/")))
    with pytest.raises(SunaheadError, match=r"page\.port"):
        StatusPage(SITE.model_copy(update={"page": taken}))


def test_healthz_fails_before_the_first_forecast_on_a_problem_and_when_forecasts_stop(page, clock):
    def health():
        answer = ask(page, "healthz")
        return answer.status_code, answer.json()["problems"]

    assert health() == (503, ["No forecast yet."])
    show(page, toy_forecaster(), [0], STATUS | {"problems": ["broker: refused"]})
    assert health() == (503, ["broker: refused"])
    show(page, toy_forecaster(), [0])
    clock.now_s = 180
    assert health() == (200, [])
    clock.now_s = 181
    assert health() == (503, ["No forecast for 3 minutes."])


def test_prometheus_own_parser_reads_the_metrics(page):
    assert samples(page) == {("healthy",): 0}
    forecast = show(page, toy_forecaster(), range(3), camera=False)
    expected = {
        ("healthy",): 1,
        ("mode", "meter"): 1,
        ("mode", "night"): 0,
        ("flag", "camera_stale"): 1,
        ("flag", "curtailed"): 0,
        ("forecast_timestamp_seconds",): minute(2).timestamp(),
        ("forecast_quantile", "kW", "15", "0.5"): forecast.horizons[14].quantiles[3],
        ("ramp_probability", "5", "down"): forecast.ramps[0].down_probability,
        ("score_cases", "1"): 2,
        ("status_heartbeat",): 7,
        ("status_broker_connected",): 1,
    }
    assert expected.items() <= samples(page).items()


def test_the_new_keys_are_among_the_metrics(page):
    forecast = show(page, toy_forecaster(), range(3))
    block = [block for block in forecast.blocks if block.minutes == 15][1]
    assert {
        ("forecast_usable",): 1,
        ("present", "kW"): forecast.present,
        ("availability_ratio",): 1,
        ("set_point", "kW"): forecast.set_point.power,
        ("set_point_ramp_limit", "kW"): 48,
        ("set_point_risk_ratio",): 0.05,
        ("block_start_timestamp_seconds", "15", "1"): minute(15).timestamp(),
        ("block_mean", "kW", "15", "1"): block.mean,
        ("block_quantile", "kW", "15", "1", "0.05"): block.quantiles[0],
    }.items() <= samples(page).items()
    show(page, toy_forecaster(), [0], camera=False, meter=None)
    assert (samples(page)["forecast_usable",], ("present", "kW") in samples(page)) == (0, False)


def test_promtool_passes_the_services_metrics_and_the_old_names_can_be_had(tmp_path, mosquitto):
    promtool = shutil.which("promtool") or pytest.skip("needs promtool")
    sections = {"page": {"enabled": True, "port": 0}, "sparkplug": {}, "archive": {"min_free_gb": 0}}
    with Rig(tmp_path, mosquitto, **sections) as rig:
        rig.run(3)
        page = rig.service.page
        text, new, old = ask(page, "metrics").text, samples(page), samples(page, "?old_names=1")
    checked = subprocess.run([promtool, "check", "metrics"], input=text, capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")
    assert set(old) >= {*new, ("status_uptime_s",), ("status_cycle_s",)}
    assert new["status_uptime_seconds",] == old["status_uptime_s",] == 120


@pytest.mark.parametrize(
    "accepted", ["application/openmetrics-text;version=1.0.0,*/*;q=0.1", "text/plain;version=0.0.4"]
)
def test_an_existing_scrape_keeps_the_old_names(page, accepted):
    show(page, toy_forecaster(), [0], STATUS | {"uptime_s": 9}, camera=False)
    scraped = samples(page, Accept=accepted)
    assert scraped["status_uptime_s",] == scraped["status_uptime_seconds",] == 9
    assert ("status_uptime_s",) not in samples(page)


def painting_forecaster(decoded):
    """Each future's sky is a grey that tells its number. The ground to the north-east is in shade."""
    forecaster = toy_forecaster()
    sample = forecaster.model.sampler.sample

    def pictures(count):
        decoded.append(count)
        greys = 20 * np.arange(count, dtype=np.uint8)[:, None, None, None, None]
        return Pictures((1, 2, 5, 10, 15), np.tile(greys, (1, 5, 16, 16, 3)))

    def shade():
        chance = np.zeros((3, 32, 32))
        chance[:, :16, 16:] = 1
        return ShadeMap((1, 5, 15), chance, 1000.0)

    forecaster.model.sampler.sample = lambda *given: replace(sample(*given), pictures=pictures, shade=shade)
    return forecaster


def first_load(page):
    """Return what the first request gets, while the forecasting thread goes about its ticks."""
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(ask, page, "state.json")
        wait_until(lambda: page.attend() or answer.done())
    return answer.result().json()


def decode(data_url):
    return cv2.imdecode(np.frombuffer(base64.b64decode(data_url.partition(",")[2]), np.uint8), 1)[..., ::-1]


def test_futures_come_with_the_first_load_and_are_drawn_only_while_someone_looks(page, clock):
    forecaster = painting_forecaster(decoded := [])
    show(page, forecaster, [0])
    ask(page, "metrics")
    page.attend()
    assert decoded == []
    assert first_load(page)["futures"]["leads"] == [2, 5, 10, 15]
    drawings = len(decoded)
    first_load(page)
    clock.now_s = 60
    show(page, forecaster, [1])
    assert len(decoded) == drawings


def test_each_sky_stands_beside_its_own_power_and_they_span_the_range(page):
    show(page, forecaster := painting_forecaster([]), [0])
    rows, power = first_load(page)["futures"]["rows"], forecaster.futures().power[:12, :20]
    numbers = [round(decode(row["pictures"][0]).mean() / 20) for row in rows]
    assert np.allclose([row["power"] for row in rows], power[numbers], atol=1e-3)
    assert (len(set(numbers)), numbers[0], numbers[-1]) == (4, power.sum(1).argmax(), power.sum(1).argmin())


def test_a_stalled_forecasting_thread_delays_only_the_futures(page, monkeypatch):
    monkeypatch.setattr("sunahead.statuspage.server.DRAWING_WAIT_S", 0)
    show(page, painting_forecaster([]), [0])
    state = ask(page, "state.json").json()
    assert (state["drawing"], state["futures"], state["mode"]) == (True, None, "camera+meter")


@pytest.mark.parametrize(
    ("outline_m", "chance"),
    [
        ([(200, 200), (600, 200), (600, 600)], 1),
        ([(200, -200), (600, -200), (600, -600)], 0),
        ([(-400, 200), (400, 200), (400, 600), (-400, 600)], 0.5),
        ([(300, 300)], 1),
        ([(5000, 0), (6000, 0), (6000, 100)], None),
    ],
)
def test_the_map_has_north_up_and_east_right_and_gives_the_plants_share(outline_m, chance):
    forecaster = painting_forecaster([])
    run(forecaster, [0])
    site = SITE.model_copy(update={"plant": SITE.plant.model_copy(update={"outline_m": outline_m})})
    view = shade_view(forecaster.latest.futures.shade(), site)
    assert [each["lead"] for each in view["maps"]] == [1, 5, 15]
    assert view["maps"][0]["on_plant"] == pytest.approx(chance, abs=0.02)
    assert sorted(map(tuple, view["outline"])) == sorted(
        (east / 1000, north / 1000) for east, north in outline_m
    )
    picture = decode(view["maps"][0]["picture"]).mean(axis=2)
    assert picture[30, 100] < 100 < min(picture[30, 30], picture[100, 100])


def test_the_ring_is_round_the_sun_and_the_tint_on_what_is_masked():
    time_s, lens = minute(0).timestamp(), SITE.camera.lens
    picture = annotated_frame(
        np.full((300, 400, 3), 90, np.uint8), time_s, GRID_DIRECTIONS[..., 0] > -0.3, SITE
    )
    directions = np.array([sun_direction(SITE.site, time_s), direction_of(60, 270)])
    (x, y), (west_x, west_y) = to_pixels(lens, directions, 400, 300).round().astype(int)
    assert picture[y, x].tolist() == [90, 90, 90]
    assert picture[y, x + 12].tolist() == picture[y - 12, x].tolist() == [255, 140, 0]
    assert picture[west_y, west_x].tolist() == [111, 69, 90]


def test_no_ring_is_drawn_before_the_lens_is_known():
    site = SITE.model_copy(update={"camera": SITE.camera.model_copy(update={"lens": None})})
    grey, visible = np.full((300, 400, 3), 90, np.uint8), GRID_DIRECTIONS[..., 2] > 0
    assert annotated_frame(grey, minute(0).timestamp(), visible, site).max() < 200


def test_calibration_is_shown_with_its_uncertainty_and_its_own_remedy(page):
    forecaster = toy_forecaster()
    forecaster.calibration.status = lambda: CALIBRATION
    page.update(forecaster, replace(forecaster.forecast(minute(0)), flags=("plant_mismatch",)), STATUS)
    assert ask(page, "state.json").json()["flags"] == [["plant_mismatch", "The readings fit a tilt of 25."]]
    assert {key: value for key, value in samples(page).items() if key[0].startswith("calibration")} == {
        ("calibration_value", "north_deg", "learned"): 15.9,
        ("calibration_uncertainty", "north_deg", "learned"): 0.9,
    }


def test_idle_connections_are_bounded_and_their_places_come_back(page):
    address = ("127.0.0.1", int(page.url.split(":")[2].strip("/")))
    with ExitStack() as stack:
        held = [
            stack.enter_context(socket.create_connection(address, 30)) for _ in range(MAX_CONNECTIONS + 1)
        ]
        assert held[-1].recv(1) == b""

    def answers():
        try:
            return ask(page, "").ok
        except requests.ConnectionError:
            return False

    wait_until(answers)


@pytest.fixture
def phone():
    """Headless Chromium with a phone's screen and no way to reach any other host."""
    from selenium import webdriver

    browser, driver = (
        shutil.which("chromium") or shutil.which("chromium-browser"),
        shutil.which("chromedriver"),
    )
    if not (browser and driver):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in ("headless=new", "no-sandbox", "disable-gpu", "disable-dev-shm-usage", "no-proxy-server"):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.add_experimental_option("mobileEmulation", {"deviceMetrics": {"width": 375, "height": 700}})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def test_the_page_on_a_phone(phone, tmp_path):
    def text(name):
        return phone.find_element("id", name).text

    def futures_shown():
        page.attend()
        assert "None at present" not in text("no-futures")
        return phone.find_elements("css selector", "#futures img")

    world, forecaster = SimulatedSite(SITE, 9, "broken"), Forecaster(SITE)
    with closing(StatusPage(SITE)) as page:
        show(page, forecaster, range(-60, -4), camera=False, meter=world.reading)
        for number in range(-4, 1):
            forecaster.add_frame(frame := world.frame(minute(number)))
        page.show_frame(frame)
        forecast = show(page, forecaster, range(-4, 1), camera=False, meter=world.reading)
        phone.get(page.url)
        wait_until(futures_shown)
        assert (text("site"), text("verdict")) == ("demo", "Healthy")
        assert text("summary").startswith("2025-05-20 12:00 CEST · camera+meter · ")
        assert f"set point {float(f'{forecast.set_point.power:.3g}'):g} kW" in text("control")
        assert "12:00 to 12:15" in text("blocks")
        paths = {each.get_attribute("d") for each in phone.find_elements("css selector", "#futures .own")}
        assert len(paths) == 4
        assert "broker connected yes" in text("health")
        wait_until(
            lambda: phone.execute_script("return [...document.images].every(each => each.naturalWidth)")
        )
        assert phone.execute_script("return document.documentElement.scrollWidth") <= 375
        box = "const b = document.querySelector(arguments[0]).getBBox(); return [b.x, b.width, b.height]"
        (past_x, past_width, _), (fan_x, fan_width, fan_height) = (
            phone.execute_script(box, f"#chart .{name}") for name in ("measured", "outer")
        )
        assert 0 < fan_x - (past_x + past_width) < 5
        assert min(past_width, fan_width) > 100 and fan_height > 10
        whole_page = phone.execute_cdp_cmd("Page.captureScreenshot", {"captureBeyondViewport": True})
        (tmp_path / "phone.png").write_bytes(base64.b64decode(whole_page["data"]))  # for a person to look at

        painter = painting_forecaster([])
        painter.calibration.status = lambda: CALIBRATION
        show(page, painter, [0])
        wait_until(lambda: page.attend() or len(phone.find_elements("css selector", "#maps .plant")) == 3)
        assert phone.execute_script(box, "#maps image")[1:] == [2, 2]
        assert "2 km across" in text("shade")
        assert text("calibration").splitlines()[1:] == [
            "north_deg 15.9 ± 0.9 learned",
            "projection equisolid site file",
            "clock_ahead_s not yet found unknown",
        ]

        show(
            page,
            forecaster,
            [200],
            STATUS | {"problems": ["camera: <b>said</b> no"]},
            camera=False,
            meter=None,
        )
        wait_until(lambda: text("verdict") == "Fault")
        assert "camera: <b>said</b> no\ncamera_stale No recent frame." in text("notices")
        assert text("no-frame") == "No recent frame."
        assert phone.get_log("browser") == []
    wait_until(lambda: "does not answer" in text("notices"))
