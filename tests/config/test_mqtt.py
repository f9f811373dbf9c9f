from pathlib import Path

import pytest

from sunahead.config.loading import parse_site
from sunahead.config.mqtt import MqttSettings
from sunahead.errors import SunaheadError


def parsed(section):
    text = f"version: 1\nsite: {{name: a, latitude: 0, longitude: 0}}\nmqtt: {section}\n"
    return parse_site(text, Path("site.yaml")).mqtt


@pytest.mark.parametrize(
    ("url", "address", "tls"),
    [
        ("mqtt://broker.example", ("broker.example", 1883), False),
        ("MQTTS://broker.example/", ("broker.example", 8883), True),
        ("127.0.0.1:1884", ("127.0.0.1", 1884), False),
        ("mqtt://[::1]:5", ("::1", 5), False),
    ],
)
def test_broker_addresses(url, address, tls):
    settings = MqttSettings.from_url(url)
    assert (settings.address, settings.uses_tls) == (address, tls)


@pytest.mark.parametrize(
    "url", ["", "http://a", "mqtt://a:0", "mqtt://a:x", "mqtt://a b", "mqtt://a/b", "mqtt://a..b"]
)
def test_a_bad_address_is_refused_with_an_example(url):
    with pytest.raises(SunaheadError, match="mqtt://HOST:PORT"):
        MqttSettings.from_url(url)


def test_the_environment_completes_a_url(monkeypatch):
    monkeypatch.setenv("SUNAHEAD_MQTT_PASSWORD", "from-the-environment")
    monkeypatch.setenv("SUNAHEAD_MQTT_CA_FILE", "ca.pem")
    settings = MqttSettings.from_url("mqtts://me%40lab@broker.example")
    assert (settings.username, settings.password.read()) == ("me@lab", "from-the-environment")
    assert settings.tls.ca_file == Path("ca.pem")


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: MqttSettings.from_url("mqtt://me:hunter2@broker.example"),
        lambda: parsed("{broker: 'mqtt://me:hunter2@broker.example'}"),
        lambda: parsed("{username: me, password: hunter2}"),
    ],
)
def test_a_password_written_out_is_refused_and_not_repeated(attempt):
    with pytest.raises(SunaheadError, match="password") as error:
        attempt()
    assert "hunter2" not in str(error.value)


def test_the_embedded_broker_leaves_loopback_only_with_credentials():
    assert parsed("{}").embedded_host == parsed("{username: me}").embedded_host == "127.0.0.1"
    with pytest.raises(SunaheadError, match="username and password"):
        parsed("{embedded: {listen: 0.0.0.0}}")
    settings = parsed("{username: me, password: {env: A}}")
    assert (settings.embedded_host, settings.address) == ("0.0.0.0", ("127.0.0.1", 1883))


def test_a_certificate_is_never_ignored_for_a_plain_connection():
    with pytest.raises(SunaheadError, match="mqtts://"):
        parsed("{broker: 'mqtt://broker.example', tls: {ca_file: ca.pem}}")


def test_the_protocol_as_people_write_it():
    assert [parsed(f"{{broker: a, protocol: {text}}}").protocol for text in ("5", "5.0", "3.1.1")] == [
        "5",
        "5",
        "3.1.1",
    ]
