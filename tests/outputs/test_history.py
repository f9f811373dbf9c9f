"""What a historian gets, from a real mosquitto."""

import errno
import json

from sunahead.outputs import history
from sunahead.outputs.sent import SentForecasts
from support.disk import failing_disk
from support.forecasting import minute
from support.mqtt import Mosquitto, wait_until
from support.publishing import LONG_FORECAST, Sender, minutes_heard

HISTORY, REQUEST, REPLY = (f"sunahead/demo/history{leaf}" for leaf in ("", "/request", "/reply"))


def ask(sender, historian, request):
    before = len(historian.on(REPLY))
    historian.publish(REQUEST, json.dumps(request) if isinstance(request, dict) else request)
    return sender.attend_until(lambda: historian.json(REPLY)[before:])[0]


def span(first, last):
    return {"from": minute(first).isoformat(), "until": minute(last).isoformat()}


def test_history_waits_for_a_historian_that_returns_after_the_device(tmp_path, mosquitto):
    mosquitto.stop()
    with Sender(tmp_path, mosquitto, connect=False) as sender:
        sender.issue(*range(10))
        mosquitto.start()
        sender.wait_connected()
        sender.issue(10, 11)
        assert (len(sender.backlog), sender.publisher.fault) == (10, None)
        historian = mosquitto.listen(HISTORY)
        sender.issue(12)
        sender.attend_until(lambda: len(sender.backlog) == 0)
        historian.wait(HISTORY, 10)
    assert minutes_heard(historian, "history") == list(range(10))


def test_a_site_without_a_historian_is_tried_with_one_message_and_ever_less_often(
    tmp_path, mosquitto, monkeypatch
):
    monkeypatch.setattr(history, "EAGER_TRIES", 3)
    tries, publish = [], history.History._publish
    monkeypatch.setattr(
        history.History, "_publish", lambda *given: tries.append(sender.now_s) or publish(*given)
    )
    with Sender(tmp_path, mosquitto) as sender:
        for _ in range(5):
            sender.backlog.add(b"{}")
        sender.issue(*range(20))
    assert tries == [minute(number).timestamp() for number in (0, 0, 0, 0, 0, 1, 2, 17)]


def test_a_historian_asks_again_for_a_range_also_after_a_restart(tmp_path, mosquitto):
    live = mosquitto.listen("sunahead/demo/forecast")
    with Sender(tmp_path, mosquitto) as sender:
        sender.issue(*range(40, 72))
    with Sender(tmp_path, mosquitto) as sender:
        sender.issue(72, 73)
        historian = mosquitto.listen("sunahead/demo/history/#")
        reply = ask(sender, historian, span(45, 72) | {"id": "gap-7"})
        assert reply == {"schema": 1, "id": "gap-7", "count": 28, "error": None}
        assert [m.payload for m in historian.on(HISTORY)] == [m.payload for m in live.messages[5:33]]
        assert ask(sender, historian, {"from": "2025-05-20T13:12:00+02:00"})["count"] == 2
        assert ask(sender, historian, span(-500, -400))["count"] == 0


def test_a_bad_request_is_told_why(tmp_path, mosquitto):
    mosquitto.publish(REQUEST, json.dumps(span(0, 1) | {"id": "retained"}), retain=True)
    with Sender(tmp_path, mosquitto) as sender:
        sender.issue(0)
        deaf = mosquitto.listen(REPLY)
        assert "Subscribe to sunahead/demo/history" in ask(sender, deaf, span(0, 1))["error"]
        assert "lies before" in ask(sender, deaf, span(1, 0))["error"]
        for request in ({"from": "2025-05-20T10:00:00"}, {}, b"[" * 100_000, b"\xff"):
            assert "cannot be read" in ask(sender, deaf, request)["error"]
        for number in range(history.MAX_REQUESTS + 1):
            deaf.publish(REQUEST, json.dumps(span(5, 6) | {"id": number}))
        wait_until(lambda: "are waiting" in deaf.json(REPLY)[-1]["error"])
        assert "retained" not in [reply["id"] for reply in deaf.json(REPLY)]


def test_a_forecast_over_the_brokers_limit_is_named_and_kept_and_blocks_nothing(tmp_path):
    with (
        Mosquitto(tmp_path / "broker", lines=["max_packet_size 8000"]) as broker,
        Sender(tmp_path, broker) as sender,
    ):
        historian = broker.listen()
        sender.issue(0, like=LONG_FORECAST)
        assert "shorten forecast.horizons_min" in sender.publisher.fault
        sender.backlog.add(b'{"issued_at": "2025-05-20T10:01:00Z"}')
        sender.issue(2, 3)
        historian.wait(HISTORY)
        assert (minutes_heard(historian, "history"), len(sender.backlog)) == ([1], 1)
        assert (sender.publisher.fault, sender.publisher.connection.connections) == (None, 1)


def stored(number):
    return json.dumps({"issued_at": minute(number).isoformat()}).encode()


def everything(sent):
    return list(sent.between(0, 4e9))


def test_the_oldest_sent_forecasts_give_way_and_damage_costs_one_file(tmp_path):
    sent = SentForecasts(tmp_path)
    for number in range(60):
        sent.add(stored(number), 3 * 4096)
    assert everything(SentForecasts(tmp_path)) == list(map(stored, range(15, 60)))
    min(tmp_path.iterdir()).write_bytes(b"\x1f\x8b")
    assert everything(sent) == list(map(stored, range(30, 60)))
    sent.add(stored(60), 0)
    sent.save(0)
    assert (everything(sent), list(tmp_path.iterdir())) == ([], [])


def test_sent_forecasts_wait_for_a_full_disk_and_come_back_in_order_and_once(tmp_path):
    sent = SentForecasts(tmp_path)
    with failing_disk(tmp_path, errno.ENOSPC):
        for number in reversed(range(50, 70)):
            sent.add(stored(number), 10**6)
    sent.save(10**6)
    sent.add(stored(55), 10**6)
    sent.save(10**6)
    assert everything(SentForecasts(tmp_path)) == list(map(stored, range(50, 70)))
