import json
import re
import socket
import subprocess
import threading
from itertools import groupby
from urllib.request import urlopen

import pytest

from sunahead.commands.demo import command
from sunahead.config.mqtt import MqttSettings
from sunahead.demo import session
from sunahead.demo.screen import Screen
from sunahead.errors import SunaheadError
from support.forecasting import check_message
from support.mqtt import TIMEOUT_S, free_port, installed, wait_until


@pytest.fixture(autouse=True)
def pytest_keeps_the_log(monkeypatch):
    monkeypatch.setattr("sunahead.service.logs.start_logging", lambda *_: None)


def test_it_ends_by_itself_and_says_simulated_when_the_usual_port_is_taken(capsys, monkeypatch, caplog):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        usual = {"embedded": {"port": taken.getsockname()[1]}}
        monkeypatch.setattr(session, "MqttSettings", lambda **given: MqttSettings(**given or usual))
        command(minutes=3)
    shown = capsys.readouterr().out
    assert "The sky, the plant and the clock are simulated" in shown
    assert f":{usual['embedded']['port']} " not in shown
    assert re.findall(r"^(\d\d:\d\d) .*%$", shown, re.MULTILINE) == ["12:00", "12:01", "12:02"]
    assert max(map(len, shown.splitlines())) <= 80
    assert not caplog.records


def test_mosquitto_sub_receives_messages_that_match_the_schema(mosquitto, capsys, tmp_path):
    mosquitto.publish("sunahead/demo/forecast", "left by an earlier demo", retain=True)
    listening = [
        installed("mosquitto_sub"),
        "-h",
        "127.0.0.1",
        "-p",
        str(mosquitto.port),
        "-t",
        "sunahead/demo/forecast",
    ]
    with subprocess.Popen(
        [*listening, "-C", "3", "-W", "120"], stdout=subprocess.PIPE, text=True
    ) as subscriber:
        assert subscriber.stdout.readline() == "left by an earlier demo\n"
        command(minutes=2, broker=mosquitto.url)
        forecasts = [json.loads(line) for line in subscriber.stdout]
    shown = capsys.readouterr().out
    assert re.findall(r"^\d\d:\d\d +(\d+) +\d+ +(\d+).*\| +\d+ +(\d+)", shown, re.MULTILINE) == [
        tuple(f"{kw:.0f}" for kw in (f["present"], f["horizons"][4]["quantiles"][3], f["set_point"]["power"]))
        for f in forecasts
    ]
    block = next(block for block in forecasts[0]["blocks"] if block["minutes"] == 15)
    assert re.findall(r"^block +\d+ +(\d+) .* until 12:15", shown, re.MULTILINE) == [
        f"{block['quantiles'][3]:.0f}"
    ]
    assert [(forecast["sequence"], forecast["mode"]) for forecast in forecasts] == [
        (1, "camera+meter"),
        (2, "camera+meter"),
    ]
    for forecast in forecasts:
        check_message(forecast, limit=480)


def test_live_serves_the_page_until_it_is_stopped(mosquitto, monkeypatch):
    stop, port = threading.Event(), free_port()
    monkeypatch.setattr(session, "_page_port", lambda: port)
    shown = threading.Event()
    monkeypatch.setattr(
        Screen, "show", lambda screen, _: shown.set() or setattr(screen, "shown", screen.shown + 1)
    )
    demo = threading.Thread(target=session.run_demo, args=[None, 1.0, mosquitto.settings, True, stop])
    demo.start()
    try:
        assert shown.wait(TIMEOUT_S)
        assert wait_until(lambda: json.load(urlopen(f"http://127.0.0.1:{port}/healthz"))["healthy"])
    finally:
        stop.set()
        demo.join(TIMEOUT_S)
    assert not demo.is_alive()


def test_it_rides_out_a_restart_of_its_broker(mosquitto, monkeypatch):
    stop, story, show = threading.Event(), [], Screen.show

    def arrived(screen, forecast):
        show(screen, forecast)
        story.append("arrived")
        stop.set() if "missed" in story else mosquitto.stop()

    def missed(*_):
        if "missed" not in story:
            mosquitto.start()
        story.append("missed")

    monkeypatch.setattr(Screen, "show", arrived)
    monkeypatch.setattr(Screen, "miss", missed)
    session.run_demo(100, 600.0, mosquitto.settings, False, stop)
    assert [step for step, _ in groupby(story)] == ["arrived", "missed", "arrived"]


def test_mistakes_are_explained():
    with pytest.raises(SunaheadError, match="Cannot reach the broker"):
        command(broker=f"mqtt://127.0.0.1:{free_port()}")
    for speed in (0, -1, float("nan")):
        with pytest.raises(SunaheadError, match="--speed"):
            command(speed=speed)
