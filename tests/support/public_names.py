"""Every name that a user's program can rely on, as a set of lines. It runs on the first release too."""

import json
import re
from datetime import timedelta
from typing import get_args
from urllib.request import Request, urlopen

import typer
from pydantic import BaseModel
from sparkplub_b_packets.core.sparkplug_b_pb2 import Payload

from sunahead.cli import build_app
from sunahead.config.site import Site
from support.mqtt import free_port, wait_until
from support.service import NOON, Rig


def public_names(folder, broker):
    commands = _commands(typer.main.get_command(build_app()), "sunahead")
    return {*commands, *_settings(Site, "site-file "), *_of_the_service(folder, broker)}


def key_paths(value, path):
    """Yield the path of each key in a JSON value."""
    for item in value if isinstance(value, list) else ():
        yield from key_paths(item, path)
    for key, item in value.items() if isinstance(value, dict) else ():
        yield f"{path}.{key}"
        yield from key_paths(item, f"{path}.{key}")


def _commands(command, path):
    yield path
    for place, argument in enumerate(each for each in command.params if each.param_type_name == "argument"):
        yield f"{path} argument {place} of {argument.nargs}"
    for option in (each for each in command.params if each.param_type_name == "option"):
        for name in (*option.opts, *option.secondary_opts):
            yield f"{path} {name}" if option.is_flag else f"{path} {name} VALUE"
    for name, inner in getattr(command, "commands", {}).items():
        yield from _commands(inner, f"{path} {name}")


def _settings(annotation, path):
    for inner in get_args(annotation):
        yield from _settings(inner, path)
    if not get_args(annotation) and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield path + name
            yield from _settings(field.annotation, f"{path}{name}.")


def _of_the_service(folder, broker):
    port = free_port()
    sections = {
        "mqtt": {"flat_topics": True},
        "page": {"enabled": True, "port": port},
        "archive": {"min_free_gb": 0},
        "sparkplug": {},
    }
    with Rig(folder, broker, start=NOON + timedelta(minutes=1), **sections) as rig:
        rig.run(2)
        rig.tick_until(lambda: rig.listener.on("spBv1.0/+/NBIRTH/+"))
        wait_until(lambda: rig.listener.on(rig.topic("flat/valid_until")))
        rig.run()
        for route in ("/", "/state.json", "/healthz", "/metrics"):
            # Only a collector is given the two metrics whose old names promtool objects to.
            headers = {"Accept": "text/plain;version=0.0.4"} if route == "/metrics" else {}
            with urlopen(Request(f"http://127.0.0.1:{port}{route}", headers=headers), timeout=60) as response:
                yield f"route {route} {response.headers.get_content_type()}"
                for name in re.findall(r"^# TYPE (.*)", response.read().decode(), re.MULTILINE):
                    yield f"metric {name}"
        for message in rig.listener.on("sunahead/#"):
            yield f"topic {message.topic}"
            yield from key_paths(json.loads(message.payload), f"topic {message.topic} ")
        birth = rig.listener.on("spBv1.0/+/NBIRTH/+")[0]
        yield f"topic {birth.topic}"
        for metric in Payload.FromString(birth.payload).metrics:
            yield f"sparkplug {metric.name} {metric.datatype}"
