"""A small site to attach cameras and meters to."""

from datetime import datetime, timedelta, timezone

from sunahead.config.site import Site

NOON = datetime(2026, 6, 21, 12, 0, tzinfo=timezone.utc)


def at(seconds):
    return NOON + timedelta(seconds=seconds)


def site_with(**sections):
    location = {"name": "roof", "latitude": 37.4, "longitude": -5.9, "timezone": "Europe/Madrid"}
    return Site.model_validate({"version": 1, "site": location, "plant": {"dc_kw": 100}, **sections})


def only_fault(source):
    (fault,) = source.faults.take()
    return fault


def longitude_at(solar_hour):
    """Return where it is about this hour of the day right now, for commands that read the real clock."""
    now = datetime.now(timezone.utc)
    return round((15 * (solar_hour - now.hour - now.minute / 60) + 180) % 360 - 180, 2)
