"""Run `calibrate` and the obstruction check on recordings from real cameras, against their own rough lenses.

    python benchmarks/any_camera.py SITE.yaml IMAGES [SITE.yaml IMAGES ...] [--frames 150] [--tones]

`--tones` repeats it with the frames made dim, contrasty, tinted and flat.
"""

import argparse
import tempfile
from pathlib import Path

import cv2
import numpy as np

from sunahead import SunaheadError, load_site
from sunahead.calibration.calibrate import calibrate
from sunahead.calibration.mask import hidden_share
from sunahead.calibration.survey import spread
from sunahead.config.site import Site
from sunahead.files.frames import FrameFiles, find_frames, read_frame
from sunahead.forecasting.camera_checks import DAYLIGHT
from sunahead.forecasting.obstruction import ObstructionWatch
from sunahead.imaging.rectify import Rectifier

TONES = {
    "dim": lambda bgr: 0.15 * bgr,
    "contrasty": lambda bgr: 160 * (bgr / 255) ** 2.2,
    "tinted": lambda bgr: bgr * np.array([0.4, 0.7, 1]),
    "flat": lambda bgr: 100 + 0.25 * bgr,
}


def measure(site: Site, frames: list[FrameFiles]) -> str:
    assert site.camera.lens is not None
    rectify, watch = Rectifier(site), ObstructionWatch()
    skies = (rectify(read_frame(files, site)) for files in frames)
    flagged = [watch.is_obstructed(sky) for sky in skies if sky.sun[2] > DAYLIGHT]
    obstructed = f"obstructed {sum(flagged)} of {len(flagged)}"
    try:
        found = calibrate(site, frames)
    except SunaheadError as error:
        return f"{obstructed}; refused: {error}"
    fit = found.track.fit
    north_deg = (fit.lens.north_deg - site.camera.lens.north_deg + 180) % 360 - 180
    mask = f"{hidden_share(found.sky, fit.lens, 20):.1%}" if found.has_mask else "nothing (provisional)"
    return (
        f"{obstructed}; north {north_deg:+.1f} +/- {fit.north_error_deg:.1f} deg, "
        f"mirrored {fit.lens.mirrored}, tilt {fit.lens.tilt_deg:.0f} deg, clock {found.track.ahead_s:.0f} s; "
        f"above 20 deg the mask hides {mask}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", nargs="+", type=Path, metavar="SITE.yaml IMAGES")
    parser.add_argument("--frames", type=int, default=150, help="at most so many, evenly spread")
    parser.add_argument("--tones", action="store_true")
    arguments = parser.parse_args()
    for site_file, images in zip(arguments.recordings[::2], arguments.recordings[1::2], strict=True):
        site = load_site(site_file)
        frames = spread(find_frames(images, site), arguments.frames)
        print(site.site.name, measure(site, frames), flush=True)
        for name, tone in TONES.items() if arguments.tones else ():
            with tempfile.TemporaryDirectory() as scratch:
                for path in (files.paths[0] for files in frames):
                    cv2.imwrite(str(Path(scratch, path.name)), tone(cv2.imread(str(path))).astype(np.uint8))
                print(site.site.name, name, measure(site, find_frames(Path(scratch), site)), flush=True)


if __name__ == "__main__":
    main()
