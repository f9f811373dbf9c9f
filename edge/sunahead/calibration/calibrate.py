"""The steps of a calibration in their order, and what they change in the site file."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sunahead.calibration.clock_offset import ClockOffset, find_clock_offset
from sunahead.calibration.mask import PICTURES, find_sky
from sunahead.calibration.orientation import CONTRADICTION_DEG, planes_apart_deg
from sunahead.calibration.plant_fit import PlantFit, fit_plant, fits_geometry, usual_orientation
from sunahead.calibration.sun_track import Track, days_astray, first_track, fit_track, upright_track
from sunahead.calibration.survey import Survey, read_picture, spread, survey_frames
from sunahead.config.document import Keys
from sunahead.config.lens import Lens
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.frames import FrameFiles
from sunahead.files.power import PowerSeries
from sunahead.solar.sun import sun_direction

# Shadows reach the array up to this much earlier or later than the camera, so less is no clock error.
CLOCK_RESOLUTION_S = 40


@dataclass(frozen=True, eq=False)
class Calibration:
    survey: Survey
    track: Track
    sky: np.ndarray  # [height, width] bool
    backdrop: np.ndarray  # [height, width, 3] uint8, the median daylight picture
    days_astray: list[str]
    clock: ClockOffset | None  # None without power, or without clouds to match
    plant: PlantFit | None  # None without power, or without cloudless hours

    @property
    def has_mask(self) -> bool:
        """Over a short recording, clouds and the sun's glare stand as still as the skyline does."""
        return not self.track.fit.is_provisional


def calibrate(
    site: Site, frames: Sequence[FrameFiles], power: PowerSeries | None = None, keep_plant: bool = False
) -> Calibration:
    """Fit what the recordings show. The site's own lens and mask are not used.

    Raises SunaheadError if the sun was seen too little.
    """
    survey = survey_frames(frames, site)
    track = first_track(survey, site)
    pictures = _daylight_pictures(survey, site, track)
    sky = find_sky(pictures, survey.pixels[track.fit.agrees])
    track = upright_track(track, sky, survey, site)
    clock = plant = None
    if power is not None:
        plant = _fit_plant(power, site) if site.plant and not keep_plant else None
        clock = find_clock_offset(frames, power, fitted_site(site, track, plant))
    if clock and (ahead_s := clock.ahead_s * (abs(clock.ahead_s) > CLOCK_RESOLUTION_S)) != track.ahead_s:
        track = fit_track(survey, site, ahead_s)
    backdrop = np.median(pictures, 0).astype(np.uint8)
    return Calibration(survey, track, sky, backdrop, days_astray(track, survey, site), clock, plant)


def calibrate_plant(site: Site, power: PowerSeries) -> PlantFit:
    """Fit the plant without any frames, or raise SunaheadError."""
    if site.plant is None:
        raise SunaheadError("The site has no plant, so there is nothing to fit without --images.")
    if (fit := _fit_plant(power, site)) is None:
        raise SunaheadError(
            f"No cloudless morning and afternoon fit a plant of {site.plant.total_dc_kw:g} kW. "
            "Check plant.dc_kw and the readings' unit and zone, or give more days."
        )
    return fit


def fitted_site(site: Site, track: Track, plant: PlantFit | None) -> Site:
    camera = site.camera.model_copy(update={"lens": track.fit.lens, "clock_ahead_s": track.ahead_s})
    return site.model_copy(update={"camera": camera, "plant": plant.plant if plant else site.plant})


def new_values(site: Site, found: Calibration) -> dict[Keys, Any]:
    """Return the site file's values that a calibration sets, apart from the mask's path."""
    fit, before = found.track.fit, site.camera.lens or Lens()
    lens = fit.lens.model_dump(mode="json")
    lens["uncertainty_deg"] = round(fit.north_error_deg, 1) if fit.is_provisional else None
    for name in ("aspect", "tilt_deg", "tilt_azimuth_deg", "uncertainty_deg"):  # most cameras need none
        if lens[name] == getattr(before, name) == getattr(Lens(), name):
            del lens[name]
    values: dict[Keys, Any] = {("camera", "lens", name): value for name, value in lens.items()}
    if "aspect" in lens or "uncertainty_deg" in lens:  # a reader of version 1 does not know these keys
        values["version",] = 2
    if found.clock or found.track.ahead_s != site.camera.clock_ahead_s:
        values["camera", "clock_ahead_s"] = round(found.track.ahead_s)
    return values | plant_values(site, found.plant)


def plant_values(site: Site, fit: PlantFit | None) -> dict[Keys, Any]:
    values: dict[Keys, Any] = {}
    if fit and site.plant:
        for name in ("tilt_deg", "azimuth_deg", "ac_limit_kw"):
            if getattr(fit.plant, name) != getattr(site.plant, name):
                values["plant", name] = round(getattr(fit.plant, name), 1 if "deg" in name else 3)
        for number, array in enumerate(fit.plant.arrays):
            place = ("plant", "more_arrays", number - 1) if number else ("plant",)
            values[(*place, "performance_ratio")] = round(array.performance_ratio, 3)
    return values


def _fit_plant(power: PowerSeries, site: Site) -> PlantFit | None:
    """A fit that ends far from the site file's azimuth was held back by it, so it is made again."""
    fit, given = fit_plant(power, site), site.plant
    assert given is not None
    if not fits_geometry(given) or (fit and planes_apart_deg(fit.plant, given) < CONTRADICTION_DEG):
        return fit
    neutral = given.model_copy(update={"azimuth_deg": usual_orientation(site.site.latitude)[1]})
    return fit if neutral == given else fit_plant(power, site.model_copy(update={"plant": neutral})) or fit


def _daylight_pictures(survey: Survey, site: Site, track: Track) -> list[np.ndarray]:
    """Return pictures from the hours of high sun, when the skyline shows best."""
    times_s = np.array([files.time.timestamp() for files in survey.daylight]) - track.ahead_s
    up = sun_direction(site.site, times_s)[:, 2]
    bright = [files for files, high in zip(survey.daylight, up >= up.max() / 3, strict=True) if high]
    return [read_picture(files, site) for files in spread(bright, PICTURES)]
