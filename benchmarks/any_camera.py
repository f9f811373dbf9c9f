"""Calibrate recordings from real cameras, and compare north with that of their own rough lenses.

    python benchmarks/any_camera.py SITE.yaml IMAGES [SITE.yaml IMAGES ...] [--frames 150] [--altered]

Each recording goes through `calibrate`, and in order through a device that is given no lens. The device's
checks then meet the same frames half covered, hooded and frozen.
`--altered` repeats it all with the frames made dark, contrasty, tinted, flat, wide, cut and captioned.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from sunahead import SunaheadError, load_site
from sunahead.calibration.calibrate import calibrate
from sunahead.calibration.mask import hidden_share
from sunahead.calibration.survey import spread
from sunahead.config.camera import CameraSettings
from sunahead.config.site import Site
from sunahead.files.frames import FrameFiles, find_frames, read_frame
from sunahead.files.options import FrameOptions
from sunahead.forecasting.camera_checks import DAYLIGHT, CameraWatch
from sunahead.forecasting.flags import Flag
from sunahead.forecasting.readings import COLUMNS, by_minute
from sunahead.forecasting.self_calibration import SelfCalibration
from sunahead.forecasting.timeline import Timeline
from sunahead.imaging.grid import GRID_PX, Sky
from sunahead.sampling.history import SKY_HISTORY_MIN


def captioned(bgr: np.ndarray) -> np.ndarray:
    """A white caption, in a picture whose own white is grey."""
    return cv2.putText((0.65 * bgr).astype(np.uint8), "CAM 1  12:00:00", (4, 22), 0, 0.6, (255,) * 3, 2)


ALTERATIONS = {
    "dark": lambda bgr: 0.15 * bgr,
    "contrasty": lambda bgr: 160 * (bgr / 255) ** 2.2,
    "tinted": lambda bgr: bgr * np.array([0.4, 0.7, 1]),
    "flat": lambda bgr: 100 + 0.25 * bgr,
    "wide": lambda bgr: cv2.resize(bgr, None, fx=4 / 3, fy=1),
    "cut": lambda bgr: bgr[len(bgr) // 8 : -len(bgr) // 8],
    "captioned": captioned,
}
AS_SAVED = FrameOptions(frame_bits="8")  # or the reader would brighten dark frames
COVER_PASSES = 0.08  # of the levels above the camera's black
FAULTS, BEFORE_FAULT = 20, 4  # so many trials of each fault, each after so many sound frames


def north_off_deg(north_deg: float, site: Site) -> str:
    assert site.camera.lens is not None
    return f"{(north_deg - site.camera.lens.north_deg + 180) % 360 - 180:+.1f}"


def by_calibrate(site: Site, frames: Sequence[FrameFiles]) -> str:
    try:
        found = calibrate(site, frames)
    except SunaheadError as error:
        return f"refused: {error}"
    fit = found.track.fit
    mask = f"hides {hidden_share(found.sky, fit.lens, 20):.1%} above 20 deg" if found.has_mask else "none"
    return (
        f"north {north_off_deg(fit.lens.north_deg, site)} +/- {fit.north_error_deg:.1f} deg, mirrored "
        f"{fit.lens.mirrored}, tilt {fit.lens.tilt_deg:.0f} deg, clock {found.track.ahead_s:.0f} s, "
        f"mask {mask}"
    )


def by_device(site: Site, frames: Sequence[FrameFiles]) -> tuple[str, list[Sky]]:
    """Return what a device finds and flags, and the daylight skies that it saw."""
    bare = site.model_copy(update={"camera": CameraSettings()})
    device, watch, skies = SelfCalibration(bare), CameraWatch(bare), Timeline[Sky]()
    flags, seen = Counter[str](), []
    for files in frames:
        at_s = files.time.timestamp()
        device.add_frame(read_frame(files, bare))
        device.advance(at_s, skies, by_minute(np.empty((0, COLUMNS)), at_s), clock_is_right=True)
        recent = skies.between(at_s - 60 * SKY_HISTORY_MIN, at_s)
        raised = watch.inspect(recent, at_s).flags | device.flags(at_s, has_skies=True)
        if recent and recent[-1].sun[2] > DAYLIGHT:
            flags.update(map(str, raised))
            seen.append(recent[-1])
    device.refit()
    values = device.status()["values"]
    north, counts = values["north_deg"], f"of {len(seen)} daylight frames {dict(flags)}"
    if north["value"] is None:
        return f"no north; {counts}", seen
    return (
        f"north {north_off_deg(north['value'], site)} +/- {north['uncertainty']} deg ({north['source']}), "
        f"mirrored {values['mirrored']['value']}, tilt {values['camera_tilt_deg']['value']:.0f} deg, "
        f"clock {values['clock_ahead_s']['value']:.0f} s; {counts}"
    ), seen


def covered(sky: Sky, columns: int, black: np.ndarray) -> Sky:
    rgb = sky.rgb.copy()
    rgb[:, :columns] = black + COVER_PASSES * np.maximum(rgb[:, :columns] - black, 0)
    return replace(sky, rgb=rgb * sky.visible[..., None])


def faults_caught(site: Site, skies: list[Sky], black: np.ndarray) -> str:
    caught, ends = Counter[str](), spread(range(BEFORE_FAULT, len(skies)), FAULTS)
    for end in ends:
        before = skies[end - BEFORE_FAULT : end]
        repeats = [replace(before[-1], time_s=before[-1].time_s + later_s) for later_s in (60, 120)]
        now = replace(skies[end], time_s=repeats[0].time_s)
        faults = {
            "half covered": ([covered(now, GRID_PX // 2, black)], Flag.CAMERA_OBSTRUCTED),
            "hooded": ([covered(now, GRID_PX, black)], Flag.CAMERA_OBSTRUCTED),
            "frozen": (repeats, Flag.CAMERA_FROZEN),
        }
        for name, (after, flag) in faults.items():
            caught[name] += flag in CameraWatch(site).inspect(before + after, after[-1].time_s).flags
    return f"of {len(ends)} faults of each kind {dict(caught)}"


def measure(name: str, site: Site, frames: Sequence[FrameFiles]) -> None:
    found, skies = by_device(site, frames)
    black = np.quantile(read_frame(frames[len(frames) // 2], site).images[0], 0.02, axis=(0, 1))
    print(name, f"calibrate: {by_calibrate(site, frames)}", f"device: {found}", sep="\n  ")
    print(f"  caught: {faults_caught(site, skies, black)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recordings", nargs="+", type=Path, metavar="SITE.yaml IMAGES")
    parser.add_argument("--frames", type=int, default=150, help="at most so many, evenly spread")
    parser.add_argument("--altered", action="store_true")
    arguments = parser.parse_args()
    for site_file, images in zip(arguments.recordings[::2], arguments.recordings[1::2], strict=True):
        site = load_site(site_file)
        frames = spread(find_frames(images, site), arguments.frames)
        measure(site.site.name, site, frames)
        for name, alter in ALTERATIONS.items() if arguments.altered else ():
            with tempfile.TemporaryDirectory() as scratch:
                for path in (files.paths[0] for files in frames):
                    cv2.imwrite(str(Path(scratch, path.name)), alter(cv2.imread(str(path))).astype(np.uint8))
                measure(f"{site.site.name}, {name}", site, find_frames(Path(scratch), site, AS_SAVED))


if __name__ == "__main__":
    main()
