"""What self-calibration has found and what it doubts, for the status message and page."""

from typing import Any

from sunahead.calibration.camera_tracker import CameraTracker
from sunahead.calibration.clock_hours import HOUR_S
from sunahead.calibration.mask import hidden_share
from sunahead.calibration.plant_fit import fits_geometry
from sunahead.calibration.plant_tracker import PlantTracker
from sunahead.config.site import Site

Values = dict[str, dict[str, Any]]
CLOCK_FLAGGED_S = 180


def _value(value: Any, source: str, uncertainty: float | None = None, digits: int = 1) -> dict[str, Any]:
    return {
        "value": round(value, digits) if isinstance(value, float) else value,
        "uncertainty": None if uncertainty is None else round(uncertainty, digits),
        "source": source,
    }


def camera_values(site: Site, camera: CameraTracker) -> Values:
    state, lens, estimate = camera.state, camera.lenses.lens, camera.state.estimate
    if lens is None:
        values = {"north_deg": _value(None, "unknown")}
    else:
        source = "site_file" if estimate is None else "provisional" if estimate.is_provisional else "learned"
        north_error = estimate.north_error_deg if estimate else None
        centre_error = estimate.centre_error * lens.horizon_radius if estimate else None
        radius_error = estimate.radius_error * lens.horizon_radius if estimate else None
        values = {
            "north_deg": _value(float(lens.north_deg), source, north_error),
            "centre_x": _value(lens.centre[0], source, centre_error, 3),
            "centre_y": _value(lens.centre[1], source, centre_error, 3),
            "horizon_radius": _value(lens.horizon_radius, source, radius_error, 3),
            "projection": _value(lens.projection, source),
            "mirrored": _value(
                lens.mirrored, "provisional" if estimate and estimate.mirror_in_doubt else source
            ),
            "camera_tilt_deg": _value(float(lens.tilt_deg), source),
        }
    if lens and (mask := camera.mask()) is not None:
        values["masked_share"] = _value(hidden_share(mask > 127, lens, 5), "learned", digits=3)
    else:
        values["masked_share"] = _value(None, "site_file" if site.camera.mask else "unknown")
    if camera.ahead_s == site.camera.clock_ahead_s:
        values["clock_ahead_s"] = _value(float(camera.ahead_s), "site_file" if camera.ahead_s else "assumed")
    else:
        values["clock_ahead_s"] = _value(float(camera.ahead_s), "learned", state.ahead_error_s)
    return values


def plant_values(site: Site, tracker: PlantTracker) -> Values:
    given, plant, estimate = site.plant, tracker.plant, tracker.state.estimate
    assert given is not None
    errors = estimate.errors if estimate and estimate.errors else None
    spreads = (errors[0], errors[1], errors[2] * given.performance_ratio) if errors else (None,) * 3
    values = {}
    for name, spread, digits in zip(
        ("tilt_deg", "azimuth_deg", "performance_ratio"), spreads, (1, 1, 3), strict=True
    ):
        value = float(getattr(plant, name))
        if name in given.model_fields_set and value == getattr(given, name):
            values[name] = _value(value, "site_file", digits=digits)
        else:
            values[name] = _value(value, "learned" if errors else "assumed", spread, digits)
    if given.ac_limit_kw or not plant.ac_limit_kw:
        values["ac_limit_kw"] = _value(
            given.ac_limit_kw, "site_file" if given.ac_limit_kw else "unknown", digits=3
        )
    else:
        spread_kw = max(
            tracker.state.plateaus_kw[-1] - tracker.state.plateaus_kw[0], 0.005 * plant.ac_limit_kw
        )
        values["ac_limit_kw"] = _value(plant.ac_limit_kw, "learned", spread_kw, 3)
    return values


def lens_remedy(site: Site, camera: CameraTracker) -> str | None:
    if (
        site.camera.lens is None
        or site.camera.lens.uncertainty_deg is not None
        or camera.state.estimate is None
    ):
        return None
    return (
        f"The sun puts north at {camera.state.estimate.lens.north_deg:.0f} degrees, and camera.lens at "
        f"{site.camera.lens.north_deg % 360:.0f}. The sun's lens is in use. Check the mount, then "
        "delete camera.lens and camera.mask from the site file."
    )


def clock_remedy(camera: CameraTracker) -> str | None:
    if abs(error_s := camera.clock_error_s) < CLOCK_FLAGGED_S:
        return None
    size = (
        f"{abs(error_s) / HOUR_S:.1f} hours"
        if abs(error_s) >= HOUR_S / 2
        else f"{abs(error_s) / 60:.0f} minutes"
    )
    found = f"The frames are stamped {size} {'ahead' if error_s > 0 else 'behind'}."
    if camera.lenses.is_device_stamped:
        return f"{found} Check the device's clock, and site.longitude, in which west is negative."
    return (
        f"{found} Set the camera's clock, or set camera.clock_ahead_s to {camera.lenses.ahead_s:.0f}. For "
        "recordings that are named in another zone, give --frame-timezone."
    )


def plant_remedy(site: Site, tracker: PlantTracker, at_s: float) -> str | None:
    given, plant = site.plant, tracker.plant
    assert given is not None
    if tracker.is_underrated(at_s):
        also = ", tilt_deg and azimuth_deg" if fits_geometry(given) else ""
        return (
            f"The meter reads more than modules of {given.total_dc_kw:g} kW can give. "
            f"Check plant.dc_kw{also}, and the meter's unit and clock."
        )
    if tracker.state.is_misoriented:
        return (
            f"The readings fit modules tilted {plant.tilt_deg:.0f} degrees to azimuth "
            f"{plant.azimuth_deg:.0f}, which is in use. Correct plant.tilt_deg and plant.azimuth_deg, or "
            "delete them. Azimuth counts clockwise from north: south is 180."
        )
    if tracker.is_overrated:
        return (
            f"The meter has never read more than {tracker.state.best_share:.1%} of what modules of "
            f"{given.total_dc_kw:g} kW give under a clear sky. Check plant.dc_kw, and the meter's unit."
        )
    return None
