"""Every output says so when a forecast must not be used."""

import pytest
from sparkplub_b_packets.core.sparkplug_b_pb2 import Payload

from sunahead.forecasting.message import Ramp
from sunahead.forecasting.trust import quality_of
from support.forecasting import minute
from support.publishing import FORECAST, Sender

LIKELY_DROP = (Ramp(5, 50.0, 0.9, 0.0, 90.0),)
UNGROUNDED = [{"mode": "climatology"}, {"flags": ("clock_unsynchronised",)}]


def metrics_of(message):
    return {metric.name: metric for metric in Payload.FromString(message.payload).metrics}


def quality(metric):
    value = dict(zip(metric.properties.keys, metric.properties.values, strict=True)).get("Quality")
    assert value is None or (value.type, value.WhichOneof("value")) == (3, "int_value")
    return value and value.int_value


@pytest.mark.parametrize(
    ("age_s", "expected"), [(-31, "stale"), (-30, "good"), (179, "good"), (180, "stale")]
)
def test_a_forecast_is_good_from_its_issue_until_it_expires(age_s, expected):
    assert quality_of(FORECAST, minute(0).timestamp() + age_s) == expected


@pytest.mark.parametrize("fault", UNGROUNDED)
def test_a_forecast_without_input_or_clock_raises_no_alert_and_is_no_all_clear(tmp_path, mosquitto, fault):
    listener = mosquitto.listen()
    with Sender(tmp_path, mosquitto) as sender:
        sender.issue(0, ramps=LIKELY_DROP)
        sender.issue(1, 2, ramps=LIKELY_DROP, **fault)
        sender.issue(3, 4, ramps=(Ramp(5, 50.0, 0.5, 0.0, 90.0),))
    listener.wait("sunahead/demo/status")
    story = [(len(each["alerts"]), each["usable"]) for each in listener.json("sunahead/demo/alert")]
    assert story == [(1, True), (0, False), (0, True)]


@pytest.mark.parametrize("fault", UNGROUNDED)
def test_single_values_are_marked_bad_then_good_then_stale(tmp_path, mosquitto, fault):
    host = mosquitto.listen()
    with Sender(tmp_path, mosquitto, sparkplug={}, mqtt={"flat_topics": True}) as sender:
        sender.issue(0, **fault)
        sender.issue(1)
        sender.now_s += 180
        sender.settle()
    birth, good, stale = map(metrics_of, host.wait("+/+/NBIRTH/+") + host.wait("+/+/NDATA/+", 2))
    values = [name for name in birth if name.startswith(("power/", "block/", "ramp/", "set_point/"))]
    for metrics, code in [(birth, 0), (good, 192), (stale, 500)]:  # though no value has changed
        assert {quality(metrics[name]) for name in [*values, "present", "availability"]} == {code}
        assert (metrics["usable"].boolean_value, quality(metrics["usable"])) == (code == 192, None)
    assert [message.payload for message in host.wait("+/+/flat/usable", 3)] == [b"0", b"1", b"0"]
    assert len(host.on("+/+/flat/set_point/power")) == 2


def test_an_unknown_present_is_null_and_never_an_old_number(tmp_path, mosquitto):
    host = mosquitto.listen()
    with Sender(tmp_path, mosquitto, sparkplug={}, mqtt={"flat_topics": True}) as sender:
        sender.issue(0, present=None)
        sender.issue(1, present=12.5)
    unknown, known = (metrics_of(host.wait(f"+/+/{kind}/+")[0])["present"] for kind in ("NBIRTH", "NDATA"))
    assert (unknown.datatype, unknown.is_null, unknown.WhichOneof("value"), quality(unknown)) == (
        10,
        1,
        None,
        0,
    )
    assert (known.is_null, known.double_value, quality(known)) == (False, 12.5, 192)
    assert [message.payload for message in host.wait("+/+/flat/present_known", 2)] == [b"0", b"1"]
    assert [message.payload for message in host.on("+/+/flat/present")] == [b"12.5"]
