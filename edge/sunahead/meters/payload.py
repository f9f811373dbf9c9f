"""Reading numbers, flags and times out of a meter's MQTT messages."""

import json
import re
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from sunahead.config.meter import path_steps
from sunahead.errors import SunaheadError
from sunahead.observations import to_datetime, to_seconds
from sunahead.text_files import unicode_encoding

MAX_PAYLOAD_BYTES = 64 * 1024
MAX_NESTING = 32
FLAG_WORDS = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}
_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]|\\.)*"?|[\[\]{}]')
# 12,5 can only be a decimal comma. 1,250 could be thousands, so it is refused.
_DECIMAL_COMMA = re.compile(r"[-+]?(0,\d+|\d+,(\d{1,2}|\d{4,}))")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d.{0,20}")


def parse(payload: bytes) -> Any:
    """Return the message's JSON, or its text if it is a bare word or number."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise SunaheadError(f"it is over {MAX_PAYLOAD_BYTES // 1024} kB. Publish the power on its own topic")
    # A byte of another code page can only spoil a name. Some controllers pad a message with zeros.
    text = payload.decode(unicode_encoding(payload.rstrip(b"\0")), "replace").rstrip("\0").strip()
    depth = 0
    for token in _STRING_OR_BRACKET.findall(text):
        depth += (token in "[{") - (token in "]}")
        if depth > MAX_NESTING:
            raise SunaheadError(f"it nests more than {MAX_NESTING} deep. Publish the power on its own topic")
    try:
        return json.loads(text, parse_int=float)
    except (ValueError, RecursionError) as error:
        if "{" in text:
            raise SunaheadError(f"it is not valid JSON ({error}). Correct what publishes it") from None
        return text


def pick(document: Any, path: str) -> Any:
    """Return what stands at a JSON path."""
    for step in path_steps(path):
        if isinstance(document, dict) and step in document:
            document = document[step]
        elif isinstance(document, list) and step.isdecimal() and int(step) < len(document):
            document = document[int(step)]
        else:
            raise SunaheadError(f"it has no {step!r} in {_describe(document)}. Check the path {path!r}")
    return document


def as_number(item: Any) -> float:
    if isinstance(item, float):
        return item
    if isinstance(item, str) and "_" not in item:
        try:
            return float(item.replace(",", ".") if _DECIMAL_COMMA.fullmatch(item.strip()) else item)
        except ValueError:
            pass
    raise SunaheadError(f"it has {_describe(item)} in place of a number. Check meter.mqtt.json_path")


def as_flag(item: Any) -> bool:
    word = str(item).strip().lower()
    if word in FLAG_WORDS:
        return FLAG_WORDS[word]
    if re.fullmatch(r"\d+(\.0)?", word):
        return float(word) != 0
    raise SunaheadError(
        f"it has {_describe(item)} in place of true or false. Check meter.mqtt.curtailed_path"
    )


def as_time(item: Any, zone: ZoneInfo, now: datetime) -> datetime:
    """Return the time of ISO 8601 text, in `zone` if it has no offset, or of a count since 1970."""
    try:
        if isinstance(item, str) and _ISO_TIME.fullmatch(item):
            # Python 3.10 reads neither Z nor nanoseconds.
            time = pd.Timestamp(item).to_pydatetime(warn=False)
            # The hour that autumn repeats has two meanings; a live message means the nearer.
            meanings = [time] if time.tzinfo else [time.replace(tzinfo=zone, fold=fold) for fold in (0, 1)]
            candidates_s = [to_seconds(meaning) for meaning in meanings]
        else:
            candidates_s = [as_number(item) / per_second for per_second in (1, 1e3, 1e6, 1e9)]
        return to_datetime(min(candidates_s, key=lambda time_s: abs(time_s - to_seconds(now))))
    except (SunaheadError, ValueError, OverflowError, OSError):
        raise SunaheadError(
            f"it has {_describe(item)} in place of an ISO 8601 time. Check meter.mqtt.time_path"
        ) from None


def _describe(item: Any) -> str:
    text = f"an object with the keys {list(item)}" if isinstance(item, dict) else json.dumps(item)
    return text if len(text) <= 120 else text[:120] + "..."
