"""Judging a frame, a reading and a disk. Each verdict that is not ok names its remedy."""

import math
import shutil
import tempfile
from pathlib import Path
from typing import Literal

import numpy as np

from sunahead.cameras.pictures import middle
from sunahead.config.camera import AttachedCamera
from sunahead.config.site import Site
from sunahead.observations import Frame, Reading, to_seconds
from sunahead.solar.plant import Plant
from sunahead.solar.sun import sun_direction, zenith_deg_of

Status = Literal["ok", "warn", "fail", "skip"]
Verdict = tuple[Status, str]

DAYLIGHT_DEG, DARK_DEG = 10, -12  # sun's elevation
# Shares of the middle of the picture. The sun's disc and its glare alone clip about 1 %.
MAX_CLIPPED_IN_BRACKET, MAX_CLIPPED_IN_PICTURE = 0.03, 0.25
# Of 255. A video camera's black is 16, and some cameras show an overcast sky below 30.
BLACK_MEDIAN, DIM_MEDIAN = 20, 30
MAX_READING_AGE_S = 300
PLACE = "Check site.latitude, site.longitude (west is negative) and the clock."


def sun_elevation_deg(site: Site, time_s: float) -> float:
    return 90 - float(zenith_deg_of(sun_direction(site.site, time_s)))


def describe_sun(site: Site, time_s: float) -> str:
    """For the installer to compare with the sky, which shows up a wrong place or time."""
    if (elevation := sun_elevation_deg(site, time_s)) < 0:
        return "The sun should be below the horizon."
    east, north, _ = sun_direction(site.site, time_s)
    points = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")
    point = points[round(math.degrees(math.atan2(east, north)) / 45) % 8]
    return f"The sun should stand {elevation:.0f} degrees high in the {point}."


def judge_exposure(site: Site, frame: Frame) -> Verdict:
    skies = sorted(map(middle, frame.images), key=np.mean)
    clipped, median = float((skies[0].max(-1) >= 250).mean()), float(np.median(skies[-1]))
    elevation = sun_elevation_deg(site, to_seconds(frame.time) - site.camera.clock_ahead_s)
    if elevation < DARK_DEG and np.median(skies[0]) > 100:
        return "warn", f"The picture is bright, though it should be night. {PLACE}"
    if elevation < DAYLIGHT_DEG:
        return "skip", f"Run this again with the sun over {DAYLIGHT_DEG} degrees high."
    driven = isinstance(site.camera.source, AttachedCamera) and site.camera.source.exposures_us
    setting = "exposures_us" if driven else "the exposure in the camera's own settings"
    if clipped > (MAX_CLIPPED_IN_BRACKET if len(skies) > 1 else MAX_CLIPPED_IN_PICTURE):
        return "fail", (
            f"{clipped:.0%} of the sky is burnt out, which hides the clouds near the sun. "
            f"Shorten {setting}, or fit a neutral-density filter."
        )
    if median < BLACK_MEDIAN:
        return "fail", (
            f"The sky is nearly black, at {median:.0f} of 255. Take the lens cap off, or lengthen {setting}. "
            f"If it is night: {PLACE}"
        )
    if median < DIM_MEDIAN:
        return "warn", f"The sky is dim, at {median:.0f} of 255. Unless it is overcast, lengthen {setting}."
    if all((sky == sky[..., :1]).all() for sky in skies):
        return "warn", "The picture has no colour. Switch the camera's night mode off."
    return "ok", f"The sky's median is {median:.0f} of 255, and {clipped:.1%} is burnt out."


def judge_reading(site: Site, reading: Reading, now_s: float) -> Verdict:
    plant, time_s = Plant(site), to_seconds(reading.time)
    clear_sky, elevation = float(plant.clear_sky(time_s)), sun_elevation_deg(site, time_s)
    tilt_unknown = site.plant and not site.plant.tracker and "tilt_deg" not in site.plant.model_fields_set
    assumed = " if the modules were level" if tilt_unknown else ""
    text = f"{reading.value:.4g} {plant.unit}, where a clear sky would give {clear_sky:.4g}{assumed}."
    if now_s - time_s > MAX_READING_AGE_S:
        return "fail", (
            f"The newest reading is {(now_s - time_s) / 60:.0f} minutes old. "
            "Have the meter report at least once a minute, and check its clock and time zone."
        )
    if elevation < -2 and reading.value > 0.05 * plant.rating:
        return "warn", f"{text} Check that the meter measures the solar plant alone. {PLACE}"
    if reading.curtailed:
        return "warn", f"{text} The plant is curtailed. If it should not be, check the meter's flag."
    if elevation > DAYLIGHT_DEG and reading.value < 0.01 * clear_sky:
        return "warn", f"{text} Check that the plant is running, and meter.unit and meter.scale."
    return "ok", text


def judge_disk(folder: Path, needed_gb: float, setting: str) -> Verdict:
    """A folder that does not exist yet is judged by the one it will be made in."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=existing) as probe:
            probe.write(b"sunahead")
        free_gb = shutil.disk_usage(existing).free / 1e9
    except OSError as error:
        return "fail", f"Cannot write to {folder}: {error.strerror}. Check its owner and disk, or {setting}."
    if free_gb < needed_gb:
        return (
            "fail",
            f"{folder} has {free_gb:.1f} GB free and needs {needed_gb:g}. Free some, or change {setting}.",
        )
    return "ok", f"{folder} has {free_gb:.1f} GB free."
