"""Compare a site that calibrates itself with the calibrated one, and with the meter alone, on the same days.

    python benchmarks/self_calibration.py SITE.yaml FOLDER [--turn 137] [--every 10] [--days 2017-03-1*]

FOLDER holds images/, with a folder for each day, and power.csv. The self-calibrating site is given only the
position and the rating, and its frames are turned. CRPS is the mean over 5, 10 and 15 minutes ahead.
"""

import argparse
from collections import Counter, defaultdict
from pathlib import Path

import cv2
import numpy as np

from sunahead import Forecaster, Frame, Site, load_site, metrics
from sunahead.config.camera import CameraSettings
from sunahead.config.plant import PlantSettings
from sunahead.files.frames import FrameFiles, find_frames, read_frame
from sunahead.files.power import PowerSeries, read_power
from sunahead.minutes import minute_means
from sunahead.observations import Reading, to_datetime
from sunahead.solar.sun import sun_direction

LEADS_MIN = (5, 10, 15)
LOWEST_SUN = np.cos(np.radians(metrics.MAX_ZENITH_DEG))


def turned(frame: Frame, degrees: float) -> Frame:
    """Turn a picture clockwise about its middle, on a larger canvas so that nothing is cut off."""
    picture = np.pad(frame.images[0], ((16, 16), (16, 16), (0, 0)))
    height, width = picture.shape[:2]
    matrix = cv2.getRotationMatrix2D((width / 2 - 0.5, height / 2 - 0.5), -degrees, 1)
    return Frame(frame.time, (cv2.warpAffine(picture, matrix, (width, height)),))


def run_day(
    forecasters: dict[str, Forecaster],
    frames: list[FrameFiles],
    power: PowerSeries,
    turn_deg: float,
    every_min: int,
) -> tuple[dict[str, list[float]], dict[str, Counter[str]]]:
    """Return each forecaster's CRPS on the same cases, and how many of its forecasts had each flag."""
    site, stamps_s = forecasters["calibrated"].site, np.array([files.time.timestamp() for files in frames])
    scores, flags = defaultdict(list), defaultdict(Counter)
    for at_s in np.arange(stamps_s[0] // 60 * 60, stamps_s[-1], 60 * every_min):
        for number in np.flatnonzero((stamps_s > at_s - 60 * every_min) & (stamps_s <= at_s)):
            frame = read_frame(frames[number], site)
            forecasters["calibrated"].add_frame(frame)
            forecasters["self-calibrated"].add_frame(turned(frame, turn_deg))
        new = (power.times_s > at_s - 60 * every_min) & (power.times_s <= at_s)
        ends_s = at_s + 60.0 * np.array(LEADS_MIN)
        truth = minute_means(power.times_s, power.values, ends_s)
        counts = ~np.isnan(truth) & (sun_direction(site.site, ends_s)[:, 2] > LOWEST_SUN)
        for name, forecaster in forecasters.items():
            for time_s, value in zip(power.times_s[new], power.values[new], strict=True):
                forecaster.add_reading(Reading(to_datetime(time_s), value))
            forecast = forecaster.forecast(to_datetime(at_s))
            quantiles = np.array([each.quantiles for each in forecast.horizons if each.minutes in LEADS_MIN])
            scores[name] += metrics.crps(forecast.quantile_levels, quantiles, truth)[counts].tolist()
            flags[name].update(
                flag for flag in forecast.flags if flag.startswith(("camera", "lens", "plant"))
            )
    return scores, flags


def without_calibration(site: Site) -> Site:
    assert site.plant is not None
    return site.model_copy(
        update={"camera": CameraSettings(), "plant": PlantSettings(dc_kw=site.plant.dc_kw)}
    )


def line(scores: dict[str, list[float]]) -> str:
    return ", ".join(f"{name} {np.mean(values):.4f}" for name, values in scores.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("site", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--turn", type=float, default=137, help="degrees")
    parser.add_argument("--every", type=int, default=10, help="minutes between forecasts")
    parser.add_argument("--days", nargs="+", default=["*"], help="patterns for the days' folders")
    arguments = parser.parse_args()
    site = load_site(arguments.site)
    power, bare = read_power(arguments.folder / "power.csv", site), without_calibration(site)
    model = Forecaster(site).model
    sites = {"calibrated": site, "self-calibrated": bare, "meter alone": bare}
    forecasters = {name: Forecaster(each, model) for name, each in sites.items()}
    days = sorted({day for pattern in arguments.days for day in (arguments.folder / "images").glob(pattern)})
    later = defaultdict(list)
    for number, day in enumerate(days):
        scores, flags = run_day(forecasters, find_frames(day, site), power, arguments.turn, arguments.every)
        values = forecasters["self-calibrated"].calibration.status()["values"]
        found = {
            name: values[name]["value"] for name in ("north_deg", "tilt_deg", "azimuth_deg", "clock_ahead_s")
        }
        print(
            day.name,
            line(scores),
            found,
            {name: dict(each) for name, each in flags.items() if each},
            flush=True,
        )
        for name in scores if number else ():
            later[name] += scores[name]
    print("From the second day:", line(later))


if __name__ == "__main__":
    main()
