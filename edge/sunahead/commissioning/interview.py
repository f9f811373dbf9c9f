"""Gathering a site's values from options, and from questions where options are missing."""

import getpass
import os
import re
import socket
import sys
from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from sunahead.calibration.orientation import faces_the_pole
from sunahead.commissioning import answers
from sunahead.config.loading import VERSION
from sunahead.config.meter import check_unit
from sunahead.config.problems import explain
from sunahead.config.secret import Secret
from sunahead.config.site import Location, Site
from sunahead.errors import SunaheadError

REQUIRED = ("latitude", "longitude", "dc_kw")
NEVER_ASKED = {"altitude_m": "site", "ac_limit_kw": "plant", "tilt_deg": "plant", "azimuth_deg": "plant"}
ARCHIVE_GB = 1  # weeks of frames for `replay`, at a rate of writing that an SD card bears

Reader = Callable[[str], dict[str, Any]]  # from an answer to the keys it sets, by section


class Interview:
    """`given` maps option names to their text. With all of REQUIRED given, no question is asked."""

    def __init__(self, given: Mapping[str, str | None], folder: Path) -> None:
        self._given, self._folder = given, folder
        self._asking = any(given[name] is None for name in REQUIRED)
        self.values: dict[str, Any] = {
            "version": VERSION,
            "site": {"name": "site", "latitude": 0, "longitude": 0},
        }
        self.passwords: dict[Path, str] = {}  # those typed in, by the file that is to hold each

    def run(self) -> None:
        self._get("name", "Name of the site", _host_name(), _into("site", "name", str))
        self._get("latitude", "Latitude", None, _into("site", "latitude", answers.latitude))
        self._get("longitude", "Longitude (- is west)", None, _into("site", "longitude", answers.longitude))
        self._get("timezone", "Time zone", _system_zone(), _into("site", "timezone", str))
        self._get("dc_kw", "Rating of the modules in kW (0 for a pyranometer alone)", None, self._plant)
        for name, section in NEVER_ASKED.items():
            if self._given[name] is not None:
                self._get(name, "", None, _into(section, name, answers.number))
        self._get("camera", f"Camera: {answers.CAMERAS}", "none", self._camera)
        self._get("meter", f"Meter: {answers.METERS}", "none", self._meter)
        self._get("broker", "Broker: mqtt[s]://[USER@]HOST[:PORT] or embedded", "embedded", self._broker)
        if "camera" in self.values:
            self.values["archive"] = {"max_gb": ARCHIVE_GB}

    def _get(self, name: str, question: str, default: str | None, read: Reader) -> None:
        """Add what `read` makes of an option or an answer. A bad answer is asked for again."""
        option, given = f"--{name.replace('_', '-')}", self._given[name]
        while True:
            asking = given is None and self._asking
            text = _ask(question, default, option) if asking else given or default or ""
            try:
                merged = dict(self.values)
                for section, keys in read(text.strip()).items():
                    merged |= {section: merged.get(section, {}) | keys} if keys else {}
                Site.model_validate(merged)
            except (ValueError, SunaheadError) as error:
                if not asking:
                    raise SunaheadError(f"{option}: {_reason(error)}") from None
                print(f"  That will not do: {_reason(error)}")
            else:
                self.values = merged
                return

    def _plant(self, text: str) -> dict[str, Any]:
        """A fixed array's orientation is left out unless it is given, so that the device finds it."""
        dc_kw = answers.number(text)
        mount = {"tilt_deg": 0, "azimuth_deg": 180, "tracker": {}} if self._given["tracker"] else {}
        return {"plant": {"dc_kw": dc_kw, **mount} if dc_kw else {}}

    def _camera(self, text: str) -> dict[str, Any]:
        section = answers.camera(text)
        for source in section.values():
            self._add_password("camera", source)
        return {"camera": section}

    def _meter(self, text: str) -> dict[str, Any]:
        section = answers.meter(text)
        check_unit("W" if "sunspec" in section else section.get("unit"), "plant" in self.values)
        return {"meter": section}

    def _broker(self, text: str) -> dict[str, Any]:
        self._add_password("broker", section := answers.broker(text))
        return {"mqtt": section}

    def _add_password(self, what: str, section: dict[str, Any]) -> None:
        path = self._folder / f"{what}.password"
        self.passwords.pop(path, None)  # from an answer that was refused
        if (file := self._given[f"{what}_password_file"]) is not None:
            section["password"] = {"file": str(Path(file).absolute())}
            Secret.model_validate(section["password"]).read()
        elif "username" in section or "{password}" in section.get("url", ""):
            if not (self._asking or sys.stdin.isatty()):
                raise ValueError(f"a user needs a password; give --{what}-password-file")
            password = _ask(f"Password at the {what}", None, f"--{what}-password-file", hidden=True)
            self.passwords[path], section["password"] = password, {"file": path.name}


def zone_warning(location: Location) -> str | None:
    """A longitude with the wrong sign is the commonest mistake, and the time zone gives it away."""
    offset = datetime.now(location.zone).utcoffset()
    hours_apart = (
        abs((offset.total_seconds() / 3600 - location.longitude / 15 + 12) % 24 - 12) if offset else 0
    )
    if hours_apart < 3.5:
        return None
    return (
        f"Warning: longitude {location.longitude:g} is {hours_apart:.0f} hours from {location.timezone}. "
        "West is negative."
    )


def azimuth_warning(site: Site) -> str | None:
    """PVGIS and many design tools count azimuth from south, and a 0 copied from them faces north here."""
    if site.plant is None or not faces_the_pole(site.plant, site.site.latitude):
        return None
    return (
        f"Warning: do the modules really face away from the sun? Azimuth {site.plant.azimuth_deg:g} counts "
        "clockwise from north, so south is 180. If you counted from south, as PVGIS does, write "
        f"{(site.plant.azimuth_deg + 180) % 360:g}. Or leave it out, and the device finds it."
    )


def _into(section: str, key: str, convert: Callable[[str], object]) -> Reader:
    return lambda text: {section: {key: convert(text)}}


def _ask(question: str, default: str | None, option: str, hidden: bool = False) -> str:
    prompt = f"{question} [{default}]: " if default else f"{question}: "
    try:
        while not (
            answer := (getpass.getpass if hidden and sys.stdin.isatty() else input)(prompt) or default
        ):
            pass
    except EOFError:
        if default:
            return default
        raise SunaheadError(f"No answer was given. Answer the question, or give {option}.") from None
    return answer


def _reason(error: Exception) -> str:
    return explain(error.errors()[0]) if isinstance(error, ValidationError) else f"{str(error).rstrip('.')}."


def _host_name() -> str:
    return re.sub(r"[^A-Za-z0-9]+", "-", socket.gethostname().partition(".")[0]).strip("-")[:64] or "site"


def _system_zone() -> str:
    return os.path.realpath("/etc/localtime").partition("/zoneinfo/")[2] or "UTC"
