"""Measure `calibrate` on the Stanford recordings, against the lens and clock offsets that come with them.

    python benchmarks/calibration_accuracy.py FOLDER [views] [days] [clock]

FOLDER holds site.yaml, camera-clock.csv, train/ and test/. Calibration is given no lens and no orientation.
  views  all training days, as recorded and as other cameras would have seen them
  days   each training day alone, with the camera's faulty stamps restored
  clock  the same for the test day 2017-09-22
"""

import argparse
import csv
import tempfile
from datetime import timedelta
from pathlib import Path

import cv2
import numpy as np

from sunahead.calibration.calibrate import Calibration, calibrate
from sunahead.config.camera import CameraSettings
from sunahead.config.loading import load_site
from sunahead.config.plant import PlantSettings
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.frames import FrameFiles, find_frames
from sunahead.files.power import PowerSeries, read_power
from sunahead.imaging.lens import to_pixels
from sunahead.solar.sun import sun_direction

SIDE_PX = 212
SAME = np.eye(2, 3)
# Each view is an affine map of the recorded pixels, and the size of the new picture.
VIEWS = {
    "as recorded": (SAME, (212, 212)),
    "rotated 137 degrees": (cv2.getRotationMatrix2D((105.5, 105.5), -137, 1), (212, 212)),
    "mirrored": (np.array([[-1.0, 0, 211], [0, 1, 0]]), (212, 212)),
    "shifted in 340 x 240": (np.array([[1.0, 0, 97], [0, 1, 21]]), (340, 240)),
    "enlarged to 848 x 848": (np.array([[4.0, 0, 1.5], [0, 4, 1.5]]), (848, 848)),
}


def unknown(site: Site) -> Site:
    assert site.plant is not None
    return site.model_copy(
        update={"camera": CameraSettings(), "plant": PlantSettings(dc_kw=site.plant.dc_kw)}
    )


def lens_errors(found: Calibration, site: Site, frames: list[FrameFiles], view: tuple) -> str:
    """Return, in recorded pixels, the distance from the sun seen and from the reference lens, and north's."""
    (matrix, size), lens, reference = view, found.track.fit.lens, site.camera.lens
    assert reference is not None
    scale = np.sqrt(abs(np.linalg.det(matrix[:, :2])))
    suns = sun_direction(site.site, [files.time.timestamp() for files in frames])
    suns = suns[suns[:, 2] > np.sin(np.radians(5))]
    expected = to_pixels(reference, suns, SIDE_PX, SIDE_PX) @ matrix[:, :2].T + matrix[:, 2]
    apart_px = np.median(np.linalg.norm(to_pixels(lens, suns, *size) - expected, axis=1)) / scale
    fit, factor = found.track.fit, size[1] / found.survey.height / scale
    every_spot_px = np.median(fit.errors_px[np.isfinite(fit.errors_px)])  # lit clouds included
    x, y = matrix[:, :2] @ [np.sin(np.radians(reference.north_deg)), -np.cos(np.radians(reference.north_deg))]
    north_deg = (lens.north_deg - np.degrees(np.arctan2(x, -y)) + 180) % 360 - 180
    return (
        f"residual {fit.residual_px * factor:.1f} px ({every_spot_px * factor:.1f} over every spot), "
        f"from reference {apart_px:.1f} px, north {north_deg:+.1f} deg"
    )


def measure_views(folder: Path, site: Site) -> None:
    frames = find_frames(folder / "train" / "images", site)[::3]
    for name, view in VIEWS.items():
        with tempfile.TemporaryDirectory() as scratch:
            for files in frames:
                picture = cv2.warpAffine(cv2.imread(str(files.paths[0])), *view)
                cv2.imwrite(str(Path(scratch, files.paths[0].name)), picture)
            found = calibrate(unknown(site), find_frames(Path(scratch), site))
        print(f"{name:22} {lens_errors(found, site, frames, view)}")


def measure_days(folder: Path, site: Site, part: str, pattern: str) -> None:
    power = read_power(folder / part / "power.csv", site)
    offsets_s = dict(csv.reader((folder / "camera-clock.csv").read_text().splitlines()))
    for day in sorted((folder / part / "images").glob(pattern)):
        frames, ahead = find_frames(day, site), timedelta(seconds=int(offsets_s[day.name]))
        today = np.abs(power.times_s - frames[len(frames) // 2].time.timestamp()) < 40000
        readings = PowerSeries(power.times_s[today], power.values[today], power.curtailed[today])
        try:
            found = calibrate(unknown(site), [FrameFiles(f.time + ahead, f.paths) for f in frames], readings)
        except SunaheadError as error:
            print(f"{day.name} refused: {error}")
            continue
        clock = f"clock {offsets_s[day.name]} s, found {found.track.ahead_s:.0f} s"
        clock += f" (lead {found.clock.lead:.1f})" if found.clock else " (no match with power)"
        plant = found.plant and f"{found.plant.plant.tilt_deg:.0f}/{found.plant.plant.azimuth_deg:.0f}"
        print(f"{day.name} {lens_errors(found, site, frames, VIEWS['as recorded'])}; {clock}; array {plant}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=["views", "days", "clock"])
    arguments = parser.parse_args()
    site = load_site(arguments.folder / "site.yaml")
    if "views" in arguments.parts:
        measure_views(arguments.folder, site)
    if "days" in arguments.parts:
        measure_days(arguments.folder, site, "train", "*")
    if "clock" in arguments.parts:
        measure_days(arguments.folder, site, "test", "2017-09-22")


if __name__ == "__main__":
    main()
