import json
from contextlib import suppress
from datetime import datetime, timezone
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunahead.config.meter import path_steps
from sunahead.errors import SunaheadError
from sunahead.meters.payload import MAX_PAYLOAD_BYTES, as_flag, as_number, as_time, parse, pick
from support.devices import NOON

MADRID = ZoneInfo("Europe/Madrid")
DOCUMENTS = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["a", "0"]), inner),
)


def number_in(payload, path=""):
    return as_number(pick(parse(payload), path))


@pytest.mark.parametrize(
    ("payload", "path"),
    [
        (b"12.5", ""),
        (b" +12.50\r\n\0\0", ""),
        (b"\xef\xbb\xbf1.25e1", "$"),
        (b"12,5", ""),
        (b"12.5" + bytes(60), ""),
        ("12.5".encode("utf-16"), ""),
        ('{"name": "Süd", "p": 12.5}'.encode("cp1252"), "p"),
        (b'"12.5"', ""),
        (b'{"power": "12.5"}', "power"),
        (b'{"inverters": [{"W": 1}, {"W": 12.5}]}', "$.inverters[1].W"),
        (b'{"inverters": [1, 12.5]}', "inverters.1"),
        (b'{"data": {"P.ac": 12.5}, "note": "' + b"[" * 99 + b'"}', 'data["P.ac"]'),
        ('{"Leistung Süd": 12.5}'.encode(), "Leistung Süd"),
    ],
)
def test_a_number_is_found_however_it_is_written(payload, path):
    assert number_in(payload, path) == 12.5


@pytest.mark.parametrize(
    ("payload", "path", "cause"),
    [
        (b"", "", "in place of a number"),
        (b"offline", "", '"offline" in place of a number'),
        (b"1,250", "", "in place of a number"),
        (b"true", "", "true in place of a number"),
        (b'{"p": null}', "p", "null in place of a number"),
        (b'{"p": 1}', "", r"keys \['p'\] in place of a number"),
        (b'{"p": 1}', "power", r"no 'power' in an object with the keys \['p'\]"),
        (b"[1]", "[1]", "no '1' in"),
        (b"1\xff5", "", "in place of a number"),
        (b'{"p": 1,}', "p", "not valid JSON"),
        (b"[" * 33 + b"]" * 33, "", "nests more than 32"),
        (b"[" * 60000, "", "nests more than 32"),
        (b"1" * (MAX_PAYLOAD_BYTES + 1), "", "over 64 kB"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_anything_else_is_refused_with_its_cause(payload, path, cause):
    with pytest.raises(SunaheadError, match=cause):
        number_in(payload, path)


@pytest.mark.parametrize("path", ["a..b", "a[", "a[-1]", "a[*]"])
def test_a_malformed_path_is_refused(path):
    with pytest.raises(ValueError, match="keys and positions"):
        path_steps(path)


def test_flags_are_words_or_numbers():
    flags = [as_flag(parse(payload)) for payload in (b"true", b"ON", b"1", b'"yes"', b"False", b"0", b"off")]
    assert flags == [True] * 4 + [False] * 3
    with pytest.raises(SunaheadError, match="true or false"):
        as_flag(parse(b"maybe"))


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-06-21T12:00:00Z",
        "2026-06-21T12:00:00.000000000Z",
        "2026-06-21T05:00:00-0700",
        "2026-06-21 14:00",
        NOON.timestamp(),
        NOON.timestamp() * 1000,
        str(int(NOON.timestamp())),
    ],
)
def test_times_are_iso_8601_or_counts_since_1970(stamp):
    assert as_time(stamp, MADRID, NOON) == NOON


@pytest.mark.parametrize("hour", [0, 1])
def test_the_hour_that_autumn_repeats_means_the_present_one(hour):
    now = datetime(2026, 10, 25, hour, 30, tzinfo=timezone.utc)
    assert as_time("2026-10-25T02:30:00", MADRID, now) == now


@given(st.floats(allow_nan=False), st.lists(st.integers(0, 2) | st.text("ab. ü", min_size=1), max_size=6))
def test_a_number_comes_back_from_any_place(number, steps):
    document = number
    for step in reversed(steps):
        document = [0] * step + [document] if isinstance(step, int) else {step: document}
    path = "".join(f"[{step}]" if isinstance(step, int) else f"['{step}']" for step in steps)
    assert number_in(json.dumps(document).encode(), path) == number


@given(
    st.binary(max_size=40)
    | DOCUMENTS.map(lambda document: json.dumps(document).encode())
    | st.from_regex(rb"\d{4}-\d\d-\d\dT\d\d:\d\d[-+:.Z\d]{0,12}", fullmatch=True),
    st.sampled_from(["", "a", "[0]", "a[0].a"]),
)
def test_any_payload_is_read_or_refused_with_a_message(payload, path):
    for read, kind in [(as_number, float), (as_flag, bool), (lambda it: as_time(it, MADRID, NOON), datetime)]:
        with suppress(SunaheadError):
            assert isinstance(read(pick(parse(payload), path)), kind)
