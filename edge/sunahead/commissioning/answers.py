"""From what an installer types to parts of a site file. Each function raises ValueError with the remedy."""

import re
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from sunahead.home import expand_home

NONE = ("", "none", "no")
CAMERAS = "picamera2, argus, /dev/video0, http://[USER@]HOST/PATH, rtsp://..., folder:PATH or none"
METERS = "sunspec://HOST, modbus://HOST?address=N, mqtt:TOPIC, csv:PATH or none"
_NUMBER = r"(\d+(?:\.\d*)?)"
_ANGLE = re.compile(
    rf"([-+]?){_NUMBER}(?:[°º ]+(?:{_NUMBER}(?:['\u2032\u2019 ]+(?:{_NUMBER}[\"\u2033\u201d']*)?)?)?)?"
)


def number(text: str) -> float:
    """Accepts a decimal comma, unless it could as well separate thousands."""
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"write {text.replace(',', '')} or {text.replace(',', '.')}, whichever is meant")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError("write a plain number such as 12.5, with no unit") from None


def latitude(text: str) -> float:
    return _degrees(text, "NS")


def longitude(text: str) -> float:
    return _degrees(text, "EW")


def _degrees(text: str, hemispheres: str) -> float:
    """Read 37.43, -122,17, 122.17 W or 37°25'37"N."""
    text = text.upper().replace(",", ".").replace("\u2212", "-")
    letters = re.findall(f"[{hemispheres}]", text)
    match = _ANGLE.fullmatch(text.strip(f"{hemispheres} "))
    if (
        not match
        or len(letters) + bool(match[1]) > 1
        or max(float(part or 0) for part in match.groups()[2:]) >= 60
    ):
        raise ValueError(f"write degrees such as 37.43, with - or {hemispheres[1]} where they are negative")
    size = sum(float(part or 0) / 60**place for place, part in enumerate(match.groups()[1:]))
    return round(-size if match[1] == "-" or letters == [hemispheres[1]] else size, 6)


def camera(text: str) -> dict[str, Any]:
    """Return the `camera` section. A user in an address becomes `username`."""
    scheme, _, rest = text.partition(":")
    scheme = scheme.lower()
    if text.lower() in NONE:
        return {}
    if scheme in ("picamera2", "argus", "v4l2") and not rest:
        return {scheme: {}}
    if text.startswith("/dev/"):
        return {"v4l2": {"device": text}}
    if scheme == "folder" and rest:
        return {"folder": {"path": _absolute(rest)}}
    if scheme in ("http", "https", "rtsp", "rtsps"):
        url, login = without_user(text)
        return {scheme[:4]: {"url": url, **login}}
    raise ValueError(f"write one of {CAMERAS}")


def meter(text: str) -> dict[str, Any]:
    """Return the `meter` section. Keys after ? go to the source, or for unit and scale to the section."""
    if text.lower() in NONE:
        return {}
    target, _, query = text.partition("?")
    scheme, _, rest = target.partition(":")
    scheme, keys = scheme.lower(), {key: _typed(key, value) for key, value in parse_qsl(query)}
    section: dict[str, Any] = {key: keys.pop(key) for key in ("unit", "scale") if key in keys}
    source: dict[str, Any]
    if scheme in ("sunspec", "modbus") and (parts := urlsplit(target)).hostname and not parts.path.strip("/"):
        try:
            source = {"host": parts.hostname, "port": parts.port or 502}
        except ValueError:
            raise ValueError(f"the port must be a number up to 65535, as in {scheme}://HOST:502") from None
    elif scheme == "mqtt" and rest and not rest.startswith("//"):
        source = {"topic": rest}
    elif scheme == "csv" and rest:
        source = {"path": _absolute(rest)}
    else:
        raise ValueError(f"write one of {METERS}")
    return {scheme: source | keys, **section}


def broker(text: str) -> dict[str, Any]:
    """Return the `mqtt` section."""
    if text.lower() in (*NONE, "embedded"):
        return {}
    url, login = without_user(text if "://" in text else f"mqtt://{text}")
    return {"broker": url, **login}


def without_user(url: str) -> tuple[str, dict[str, str]]:
    parts = urlsplit(url)
    if parts.password is not None:
        raise ValueError("leave the password out of the address, where others could see it: write USER@HOST")
    login = {"username": unquote(parts.username)} if parts.username else {}
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl(), login


def _absolute(path: str) -> str:
    return str(expand_home(path).absolute())


def _typed(key: str, value: str) -> Any:
    if key == "device_ids":
        return [_typed("", part) for part in value.split(",")]
    if key == "scale":
        return number(value)
    return int(value) if value.isdecimal() and not key.endswith(("_path", "_topic")) else value
