"""A real mosquitto on loopback, and a subscriber that shares no code with the product."""

import getpass
import json
import shutil
import socket
import subprocess
import threading
import time

import paho.mqtt.client as paho
import pytest

from sunahead.config.mqtt import MqttSettings

TIMEOUT_S = 60


def installed(program):
    """Return the path of one of mosquitto's programs, or skip the test."""
    return shutil.which(program) or shutil.which(program, path="/usr/sbin") or pytest.skip(f"needs {program}")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, timeout_s=TIMEOUT_S):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition did not come true in time"
        time.sleep(0.02)
    return result


class Mosquitto:
    """`users` maps names to passwords; `lines` are added to mosquitto.conf. It can stop and start again."""

    def __init__(self, folder, users=None, lines=()):
        self.program = installed("mosquitto")
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port = folder, free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.settings = MqttSettings(broker=self.url)
        self.process, self._listeners = None, []
        self.configure(users, lines)

    def configure(self, users=None, lines=()):
        """Takes effect at the next start."""
        config = [f"user {getpass.getuser()}", "set_tcp_nodelay true", f"listener {self.port} 127.0.0.1"]
        if users:
            passwords = self.folder / "passwords"
            passwords.write_text("".join(f"{name}:{password}\n" for name, password in users.items()))
            subprocess.run([installed("mosquitto_passwd"), "-U", passwords], check=True, capture_output=True)
            config.append(f"password_file {passwords}")
        config += [f"allow_anonymous {'false' if users else 'true'}", *lines]
        (self.folder / "mosquitto.conf").write_text("\n".join(config) + "\n")

    def start(self):
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen([self.program, "-c", self.folder / "mosquitto.conf"], stderr=log)
        wait_until(self._accepts)
        return self

    def stop(self):
        """Kill it, as a power cut would."""
        while self._listeners:
            self._listeners.pop().close()
        if self.process:
            self.process.kill()
            self.process.wait()

    def listen(self, topic_filter="#", **options):
        """Return a subscribed Listener, which ends when the broker stops."""
        self._listeners.append(Listener(self.port, topic_filter, **options))
        return self._listeners[-1]

    def publish(self, topic, payload, retain=False, **options):
        with Listener(self.port, "nothing", **options) as sender:
            sender.publish(topic, payload, retain)

    def _accepts(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()


class Listener:
    """Collects paho messages in `messages`."""

    def __init__(self, port, topic_filter="#", login=None, tls=None, protocol=paho.MQTTv311):
        self.messages = []
        subscribed = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=protocol)
        if login:
            self.client.username_pw_set(*login)
        if tls:
            self.client.tls_set(**tls)
        self.client.on_connect = lambda client, *_: client.subscribe(topic_filter, qos=1)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _client, _data, message: self.messages.append(message)
        self.client.connect("127.0.0.1", port)
        self.client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.loop_start()
        assert subscribed.wait(TIMEOUT_S)

    def on(self, topic_filter):
        return [
            message for message in list(self.messages) if paho.topic_matches_sub(topic_filter, message.topic)
        ]

    def json(self, topic_filter):
        return [json.loads(message.payload) for message in self.on(topic_filter) if message.payload]

    def wait(self, topic_filter, count=1):
        """Return the matching messages once there are `count` of them."""
        wait_until(lambda: len(self.on(topic_filter)) >= count)
        return self.on(topic_filter)

    def publish(self, topic, payload, retain=False):
        self.client.publish(topic, payload, qos=1, retain=retain).wait_for_publish(TIMEOUT_S)

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()
