import io
import json
import logging

import pytest

from sunahead.config.secret import Secret
from sunahead.service.logs import Lines, Throttle


def logger_for(stream, as_json):
    handler = logging.StreamHandler(stream)
    handler.setFormatter(Lines(as_json))
    handler.addFilter(Throttle())
    logger = logging.Logger("test")
    logger.addHandler(handler)
    return logger


@pytest.mark.parametrize("as_json", [True, False])
def test_a_password_is_hidden_wherever_it_turns_up(monkeypatch, as_json):
    monkeypatch.setenv("TEST_PASSWORD", 'hunter"2 é\\')
    password, stream = Secret(env="TEST_PASSWORD").read(), io.StringIO()
    try:
        raise ValueError(password, "rtsp://a:hunter%222%20%C3%A9%5C@camera")
    except ValueError as error:
        logger_for(stream, as_json).exception(
            "%s %r\x1b[2J", password, error, extra={"data": {"part": password}}
        )
    assert "hunter" not in stream.getvalue()
    assert "\x1b" not in stream.getvalue()
    assert "ValueError" in stream.getvalue()


def test_lines_are_json_and_a_flood_is_cut_short():
    stream = io.StringIO()
    logger = logger_for(stream, as_json=True)
    for _ in range(1000):
        logger.warning("two\nlines", extra={"data": {"flags": ["curtailed"]}})
    logger.error("another place")
    lines = [json.loads(line) for line in stream.getvalue().splitlines()]
    assert 21 <= len(lines) <= 41
    assert lines[0].pop("time").endswith("Z")
    assert lines[0] == {"level": "warning", "logger": "test", "message": "two\nlines", "flags": ["curtailed"]}
    assert lines[-1]["message"] == "another place"
