"""What a calibration found, in words and as a picture."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sunahead.calibration.calibrate import Calibration, fitted_site
from sunahead.calibration.mask import hidden_share
from sunahead.calibration.plant_fit import PlantFit, fits_geometry
from sunahead.calibration.survey import solar_days
from sunahead.config.site import Site
from sunahead.files.power import PowerSeries
from sunahead.imaging.lens import to_pixels
from sunahead.observations import to_datetime
from sunahead.solar.plant import Plant
from sunahead.solar.sun import DAY_S, direction_of, sun_direction

POOR_RESIDUAL_DEG = 2.5
SUSPECT_LEAN_DEG = 8.0  # to the east or west; an hour's error passes for about 12
SEASON_S = 60 * DAY_S


def summary(site: Site, found: Calibration, had_power: bool, keep_mask: bool, keep_plant: bool) -> list[str]:
    """Return a line for each part of the calibration, then any warnings."""
    survey, fit, lens = found.survey, found.track.fit, found.track.fit.lens
    lean = f"tilted {lens.tilt_deg:.1f} degrees to azimuth {lens.tilt_azimuth_deg:.0f}"
    hidden = f"hides {hidden_share(found.sky, lens, 5):.1%} of the sky above 5 degrees"
    hidden = hidden if found.has_mask else "unchanged: needs three hours of sun"
    lines = [
        f"Sun       on its track in {fit.agrees.sum()} of {survey.looked_at} frames",
        f"Residual  {_residual(found)}",
        f"Lens      {lens.projection}, north at {lens.north_deg:.1f} +/- {fit.north_error_deg:.1f} degrees, "
        f"{'mirrored' if lens.mirrored else 'not mirrored'}, {lean if lens.tilt_deg else 'level'}"
        + (f", {lens.aspect:.2f} times as wide as high" if lens.aspect != 1 else ""),
        f"Mask      {'unchanged' if keep_mask else hidden}",
        f"Clock     {_clock(site, found, had_power)}",
    ]
    if site.plant:
        lines.append(f"Plant     {'unchanged' if keep_plant else _plant(found.plant, had_power)}")
    if fit.is_provisional:
        lines.append(
            f"Note: the lens is provisional: the sun was followed over only {fit.track_deg:.0f} degrees. Its "
            f"radius is good to about {fit.radius_error:.0%}. A running device goes on refining it."
        )
    if survey.skipped:
        lines.append(f"Warning: frames skipped: {len(survey.skipped)}. First: {survey.skipped[0]}")
    if found.days_astray:
        lines.append(
            f"Warning: on {', '.join(found.days_astray)} the sun took another track, so the camera or its "
            "clock has moved. Calibrate on the frames since the last change."
        )
    if fit.mirror_in_doubt:
        lines.append(
            "Warning: a mirrored lens fits this track almost as well. Check N and S in the picture of the "
            "fit against a compass, and calibrate again with frames from several weeks."
        )
    if not found.clock and abs(lens.tilt_deg * np.sin(np.radians(lens.tilt_azimuth_deg))) > SUSPECT_LEAN_DEG:
        lines.append(
            "Warning: a level camera whose stamps are an hour out draws much the same track, with another "
            "north. If the camera is level, check its zone and summer time, or give --power on a cloudy day."
        )
    lines += _season_note(found.plant)
    if _residual_deg(found) > POOR_RESIDUAL_DEG:
        lines.append("Warning: the fit is poor. Clean the dome, shorten the exposure and record a clear day.")
    return lines


def plant_summary(fit: PlantFit) -> list[str]:
    return [f"Plant     {_plant(fit, had_power=True)}", *_season_note(fit)]


def picture_of_plant(site: Site, fit: PlantFit, power: PowerSeries) -> bytes:
    figure = Figure(figsize=(7, 7), layout="constrained")
    _draw_plant(figure.subplots(), site, site.model_copy(update={"plant": fit.plant}), fit.times_s, power)
    return _png(figure)


def picture_of_fit(site: Site, found: Calibration, power: PowerSeries | None) -> bytes:
    """Return a PNG: the sky with mask, horizon and sun, and the plant's clearest day if it was fitted."""
    figure = Figure(figsize=(13 if found.plant else 7, 7), layout="constrained")
    axes = figure.subplots(1, 2 if found.plant else 1, squeeze=False)[0]
    fitted = fitted_site(site, found.track, found.plant)
    _draw_sky(axes[0], fitted, found)
    if found.plant and power:
        _draw_plant(axes[1], site, fitted, found.plant.times_s, power)
    return _png(figure)


def _png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=110)
    return stream.getvalue()


def _season_note(fit: PlantFit | None) -> list[str]:
    if fit and np.ptp(fit.times_s) < SEASON_S and fits_geometry(fit.plant):
        return ["Note: one season shows the array's tilt to about 10 degrees. Recalibrate in the next."]
    return []


def _residual_deg(found: Calibration) -> float:
    return 90 * found.track.fit.residual_px / (found.track.fit.lens.horizon_radius * found.survey.height)


def _residual(found: Calibration) -> str:
    size = f"{found.survey.width} x {found.survey.height}"
    return f"{found.track.fit.residual_px:.1f} px at {size}, or {_residual_deg(found):.1f} degrees (median)"


def _clock(site: Site, found: Calibration, had_power: bool) -> str:
    ahead_s = found.track.ahead_s
    offset = f"{abs(ahead_s):.0f} s {'ahead' if ahead_s > 0 else 'behind'}"
    advice = ". Check the camera's time zone" if abs(ahead_s) > 1500 else ""
    if found.clock:
        return f"the camera is {offset + ' by' if ahead_s else 'in step with'} the meter's clock{advice}"
    if ahead_s != site.camera.clock_ahead_s:
        return f"the camera is {offset} by the sun, which shows whole hours only{advice}"
    return "unchanged: " + ("no passing clouds matched the power" if had_power else "needs --power")


def _plant(fit: PlantFit | None, had_power: bool) -> str:
    if fit is None:
        reason = "no cloudless morning and afternoon fit a plant of this rating"
        return f"unchanged: {reason if had_power else 'needs --power'}"
    plant = fit.plant
    limit = f", AC limit {plant.ac_limit_kw:g} kW" if plant.ac_limit_kw else ""
    return (
        f"tilt {plant.tilt_deg:.1f} degrees, azimuth {plant.azimuth_deg:.1f}, performance ratio "
        f"{plant.performance_ratio:.2f}{limit}; residual {fit.error_kw:.2g} kW (median)"
    )


def _draw_sky(axes: Axes, site: Site, found: Calibration) -> None:
    survey, fit = found.survey, found.track.fit

    def place(directions: np.ndarray) -> np.ndarray:
        return to_pixels(fit.lens, directions, survey.width, survey.height).T

    sky = found.sky | (not found.has_mask)
    axes.imshow(np.where(sky[..., None], found.backdrop, found.backdrop // 2 + np.array([110, 0, 0])))
    axes.autoscale(False)
    axes.plot(*place(direction_of(90, np.arange(361))), "c--", linewidth=1, label="horizon")
    for azimuth_deg, letter in zip((0, 90, 180, 270), "NESW", strict=True):
        x, y = place(direction_of(78, azimuth_deg))
        axes.text(x, y, letter, color="cyan", size=16, ha="center", va="center", clip_on=True)
    for number, day in enumerate(
        np.unique(solar_days(site, survey.times_s[fit.agrees] - found.track.ahead_s))
    ):
        suns = sun_direction(site.site, (day - site.site.longitude / 360) * DAY_S + np.arange(0, DAY_S, 300))
        label = None if number else "fitted track"
        axes.plot(*place(suns[suns[:, 2] > 0]), color="lime", linewidth=0.8, label=label)
    axes.plot(*survey.pixels[fit.agrees].T, ".", color="orange", markersize=3, label="sun seen")
    axes.plot(*survey.pixels[~fit.agrees].T, "x", color="magenta", markersize=3, label="spot not used")
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, frameon=False)
    axes.set(title=f"Residual {_residual(found)}. Red is masked.", xticks=[], yticks=[])


def _draw_plant(axes: Axes, before: Site, after: Site, clear_s: np.ndarray, power: PowerSeries) -> None:
    days, counts = np.unique(solar_days(after, clear_s), return_counts=True)
    day = days[counts.argmax()]
    midnight_s = (day - after.site.longitude / 360) * DAY_S
    shown, seconds = solar_days(after, power.times_s) == day, np.arange(0, DAY_S, 120)
    axes.plot(
        (power.times_s[shown] - midnight_s) / 3600, power.values[shown], color="orange", label="measured"
    )
    for site, style, label in ((before, "k:", "clear sky, as given"), (after, "g", "clear sky, fitted")):
        axes.plot(seconds / 3600, Plant(site).clear_sky(midnight_s + seconds), style, label=label)
    axes.legend(frameon=False)
    title = f"The clearest day, {to_datetime(day * DAY_S):%Y-%m-%d}"
    axes.set(title=title, xlabel="Mean solar time (h)", ylabel="Power (kW)", xlim=(3, 21))
