"""A user's program, written against the first release: its Python API, its commands and its topics.

It runs in a folder with that release's site file and recordings. Its argument is a broker's port on loopback.
"""

import csv
import json
import queue
import subprocess
import sys
from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
from PIL import Image

from sunahead import Forecast, Forecaster, Frame, Reading, Site, SunaheadError, load_site

NOW = datetime(2026, 4, 21, 12, 32, tzinfo=timezone.utc)


def use_the_api(model):
    """Return the forecast for NOW."""
    site = load_site("site.yaml")
    assert isinstance(site, Site)
    assert (site.site.name, site.plant.dc_kw, site.camera.lens.north_deg) == ("demo", 500, 20)
    forecaster = Forecaster(site, model=model, seed=3)
    for path in sorted(Path("frames").glob("20260421*.jpg")):
        time = datetime.strptime(path.stem, "%Y%m%dT%H%M%S%z")
        picture = np.asarray(Image.open(path).convert("RGB"))
        assert forecaster.add_frame(Frame(time, (picture,), exposures_s=None)) is True
    for row in csv.DictReader(Path("power.csv").read_text().splitlines()):
        reading = Reading(datetime.fromisoformat(row["time"]), float(row["power_kw"]), curtailed=False)
        assert forecaster.add_reading(reading) is True
    assert forecaster.add_reading(Reading(NOW - timedelta(days=1), float("nan"))) is False

    forecast = forecaster.forecast(NOW)
    assert isinstance(forecast, Forecast)
    assert (forecast.site, forecast.sequence, forecast.unit) == ("demo", 1, "kW")
    assert (forecast.mode, forecast.issued_at) == ("camera+meter", NOW)
    assert forecast.valid_until == NOW + timedelta(minutes=3)
    assert isinstance(forecast.flags, tuple) and isinstance(forecast.model, str)
    horizon, ramp = forecast.horizons[14], forecast.ramps[0]
    assert (horizon.minutes, horizon.time) == (15, NOW + timedelta(minutes=15))
    power_kw = dict(zip(forecast.quantile_levels, horizon.quantiles, strict=True))
    assert 0 <= power_kw[0.05] <= horizon.mean <= power_kw[0.95] <= 480 and horizon.clear_sky > 300
    assert (ramp.within_minutes, ramp.threshold) == (5, 50)
    assert 0 <= ramp.down_probability <= 1 and 0 <= ramp.up_probability <= 1 and ramp.drop_p95 >= 0
    assert json.loads(forecast.to_json()) == forecast.to_dict() and forecast.to_dict()["schema"] == 1

    json.dumps(forecaster.scores())
    Forecaster(site, model).load_state(forecaster.dump_state())
    forecaster.forget_history()
    assert forecaster.forecast(NOW + timedelta(minutes=1)).mode == "climatology"
    try:
        load_site("absent.yaml")
    except SunaheadError:
        return forecast
    raise AssertionError("a missing site file went unnoticed")


def sunahead(line):
    return subprocess.check_output([sys.executable, "-m", "sunahead", *line.split()], text=True)


def use_the_commands_and_topics(port):
    heard, subscribed = queue.Queue(), queue.Queue()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("sunahead/+/forecast", qos=1)
    client.on_subscribe = lambda *_: subscribed.put(True)
    client.on_message = lambda _, __, message: heard.put((message.topic, json.loads(message.payload)))
    client.connect("127.0.0.1", port)
    client.loop_start()
    subscribed.get(timeout=60)
    sunahead(
        "replay --site site.yaml --images frames --power power.csv --out forecasts.jsonl --every 30 "
        f"--seed 1 --model lab.bundle --broker mqtt://127.0.0.1:{port}"
    )
    written = [json.loads(line) for line in Path("forecasts.jsonl").read_text().splitlines()]
    topic, message = heard.get(timeout=60)
    assert topic == "sunahead/demo/forecast" and message in written
    client.disconnect()
    client.loop_stop()
    assert any(forecast["mode"] == "camera+meter" for forecast in written)
    return json.loads(sunahead("score forecasts.jsonl --site site.yaml --power power.csv --json"))


if __name__ == "__main__":
    use_the_api(None)
    use_the_commands_and_topics(int(sys.argv[1]))
