import base64
import shutil
import socket
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from sunahead import Forecaster, SunaheadError
from sunahead.config.page import PageSettings
from sunahead.imaging.grid import GRID_DIRECTIONS
from sunahead.imaging.lens import to_pixels
from sunahead.sampling.history import Pictures
from sunahead.simulator.site import SimulatedSite, demo_site
from sunahead.solar.sun import direction_of, sun_direction
from sunahead.statuspage.pictures import annotated_frame
from sunahead.statuspage.server import MAX_CONNECTIONS, StatusPage
from support.forecasting import minute, run, toy_forecaster
from support.mqtt import wait_until

SITE = demo_site().model_copy(update={"page": PageSettings(port=0)})
STATUS = {"heartbeat": 7, "version": "0.1.0", "problems": [], "broker": {"connected": True, "fault": None}}


class Clock:
    now_s = 0.0


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def page(clock):
    with closing(StatusPage(SITE, lambda: clock.now_s)) as page:
        yield page


def ask(page, path, method="GET"):
    with requests.Session() as session:
        session.trust_env = False
        return session.request(method, page.url + path, timeout=30)


def show(page, forecaster, minutes, status=STATUS, **inputs):
    for number in minutes:
        forecast = run(forecaster, [number], **inputs)[0]
        page.update(forecaster, forecast, status)
    return forecast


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
    def samples():
        families = text_string_to_metric_families(ask(page, "metrics").text)
        found = [sample for family in families for sample in family.samples]
        assert all(sample.labels.pop("site") == "demo" for sample in found)
        return {(each.name.removeprefix("sunahead_"), *each.labels.values()): each.value for each in found}

    assert samples() == {("healthy",): 0}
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
    assert expected.items() <= samples().items()


def test_future_skies_are_decoded_only_while_someone_looks(page, clock):
    forecaster, decoded = toy_forecaster(), []
    sample = forecaster.model.sampler.sample

    def pictures(count):
        decoded.append(count)
        return Pictures((1, 2, 5, 10, 15), np.zeros((count, 5, 16, 16, 3), np.uint8))

    forecaster.model.sampler.sample = lambda *given: replace(sample(*given), pictures=pictures)
    show(page, forecaster, [0])
    ask(page, "metrics")
    page.attend()
    assert (decoded, ask(page, "state.json").json()["futures"]) == ([], None)
    page.attend()
    page.attend()
    assert (decoded, ask(page, "state.json").json()["futures"]["leads"]) == ([4], [2, 5, 10, 15])
    clock.now_s = 60
    show(page, forecaster, [1])
    assert decoded == [4]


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
        return phone.find_elements("css selector", "#futures img")

    world, forecaster = SimulatedSite(SITE, 9, "broken"), Forecaster(SITE)
    with closing(StatusPage(SITE)) as page:
        show(page, forecaster, range(-60, -4), camera=False, meter=world.reading)
        for number in range(-4, 1):
            forecaster.add_frame(frame := world.frame(minute(number)))
        page.show_frame(frame)
        show(page, forecaster, range(-4, 1), camera=False, meter=world.reading)
        phone.get(page.url)
        wait_until(futures_shown)
        assert (text("site"), text("verdict")) == ("demo", "Healthy")
        assert text("summary").startswith("2025-05-20 12:00 CEST · camera+meter · ")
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
