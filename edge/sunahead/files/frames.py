"""Finding the frames in a folder, and reading them."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from numbers import Real
from pathlib import Path

import numpy as np
from PIL import ExifTags

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.folders import files_below
from sunahead.files.frame_levels import common_bits, read_levels
from sunahead.files.frame_mixes import kinds_in_turn, unlike_pictures
from sunahead.files.frame_sources import are_exposures, matching, of_one_camera, originals, two_cameras
from sunahead.files.frame_times import exif_tags, time_by_pattern, time_in_exif, time_in_name
from sunahead.files.options import DETECT_FRAMES, FrameOptions
from sunahead.files.series import WARNING
from sunahead.files.zones import EPOCH, candidates_s, parse_zone
from sunahead.imaging.decode import bits_used, to_8_bits
from sunahead.imaging.rectify import height_needed_px
from sunahead.observations import Frame, to_datetime

SUFFIXES = {".jpg", ".jpeg", ".png", ".tif", ".tiff", ".bmp", ".webp", ".ppm"}
MAX_BRACKET = 32
MAX_FRAME_PIXELS = 200_000_000
BITS_SAMPLE = 24  # frames that are looked at for the depth of them all
BRACKETS_SAMPLE = 7

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FrameFiles:
    """The file of one frame, or the files of one exposure bracket. `time` is the camera's stamp, in UTC."""

    time: datetime
    paths: tuple[Path, ...]
    bits: int | None = (
        None  # that the camera uses, where the whole recording shows it and the format does not
    )


def is_picture(path: Path) -> bool:
    """Return whether the name is a picture's. Hidden files are half-written uploads or macOS metadata."""
    return path.suffix.lower() in SUFFIXES and not path.name.startswith(".")


def find_frames(folder: Path, site: Site, options: FrameOptions = DETECT_FRAMES) -> list[FrameFiles]:
    """Return the frames in a folder and all below it, oldest first. There is at least one."""
    notes: list[str] = []
    frames = understand_frames(folder, site, options, notes)
    for note in notes:
        log.warning("%s", note)
    return frames


def understand_frames(folder: Path, site: Site, options: FrameOptions, notes: list[str]) -> list[FrameFiles]:
    """As `find_frames`, but what was assumed or left out is added to `notes`."""
    if not folder.is_dir():
        raise SunaheadError(f"{folder} is not a folder. Give the folder that holds the frames.")
    paths = sorted(filter(is_picture, files_below(folder)))
    if not paths:
        raise SunaheadError(f"{folder} holds no pictures ({', '.join(sorted(SUFFIXES))}). Check the path.")
    paths = matching(paths, folder, options.frame_match)
    times_s = dict(zip(paths, _times_s(paths, site, options), strict=True))
    unstamped = [path for path in paths if np.isnan(times_s[path])]
    if len(unstamped) == len(paths):
        raise SunaheadError(
            f"No picture in {folder} has a time that can be read, such as {unstamped[0].name}. Give the "
            "names' pattern, as in --frame-time 'sky_%d%m%y_%H%M', or use --frame-time mtime."
        )
    stamped = {path: time_s for path, time_s in times_s.items() if not np.isnan(time_s)}
    frames = _grouped(of_one_camera(stamped, folder))
    if crowded := next((frame for frame in frames if len(frame.paths) > MAX_BRACKET), None):
        raise SunaheadError(
            f"{len(crowded.paths)} pictures beside {crowded.paths[0]} have the same time, too many for an "
            "exposure bracket. Choose another source of times with --frame-time."
        )
    if kinds := kinds_in_turn({frame.paths[0]: frame.time.timestamp() for frame in frames}, folder):
        if not are_exposures(*kinds):
            raise two_cameras(folder, *kinds)
        notes.append(
            f"{WARNING}The exposures {kinds[0]} and {kinds[1]} have different times, so each is a frame of "
            "its own. Choose one with --frame-match."
        )
    brackets = spread([frame for frame in frames if len(frame.paths) > 1], BRACKETS_SAMPLE)
    if unlike := unlike_pictures([frame.paths for frame in brackets]):
        notes.append(
            f"{WARNING}{unlike[0]} and {unlike[1].name} are merged as exposures of one sky, but show "
            "different things. If one is another camera's, or made from the other, choose with --frame-match."
        )
    if unstamped:
        notes.append(f"Pictures left out for want of a valid time: {len(unstamped)}, first {unstamped[0]}.")
    if derived := sorted(stamped.keys() - {path for frame in frames for path in frame.paths}):
        notes.append(
            f"Pictures left out as copies of others, or made from them: {len(derived)}, first {derived[0]}. "
            "--frame-match overrides."
        )
    bits = common_bits([frame.paths for frame in spread(frames, BITS_SAMPLE)], options.frame_bits, notes)
    return [replace(frame, bits=bits) for frame in frames] if bits else frames


def group_frames(
    paths: Iterable[Path], site: Site, options: FrameOptions = DETECT_FRAMES
) -> tuple[list[FrameFiles], list[Path]]:
    """Return one camera's pictures as frames, oldest first, and then those that have no valid time."""
    paths = sorted(paths)
    times_s = dict(zip(paths, _times_s(paths, site, options), strict=True))
    stamped = {path: time_s for path, time_s in times_s.items() if not np.isnan(time_s)}
    return _grouped(stamped), [path for path in paths if path not in stamped]


def spread(frames: Sequence[FrameFiles], count: int) -> list[FrameFiles]:
    """Return up to `count` frames from all over a recording, at no fixed hour of the day."""
    places = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1  # the golden ratio never falls into step
    return (
        list(frames)
        if len(frames) <= count
        else [frames[n] for n in np.unique((places * len(frames)).astype(int))]
    )


def _grouped(times_s: dict[Path, float]) -> list[FrameFiles]:
    """Pictures of one time, folder and format are a bracket, but for those that were made from the others.

    Where several folders or formats hold that time, the others are thumbnails or copies, and the largest
    file decides.
    """
    by_time: dict[float, list[Path]] = defaultdict(list)
    for path, time_s in times_s.items():
        by_time[time_s].append(path)
    frames = []
    for time_s in sorted(by_time):
        groups = defaultdict(list)
        for path in originals(by_time[time_s]):
            groups[path.parent, path.suffix.lower()].append(path)
        rivals = list(groups.values())
        best = rivals[0] if len(rivals) == 1 else max(rivals, key=lambda files: _size_and_mtime(files[0])[0])
        frames.append(FrameFiles(to_datetime(time_s), tuple(best)))
    return frames


def read_frame(files: FrameFiles, site: Site, min_height_px: int | None = None) -> Frame:
    """Read a frame, or raise SunaheadError if any of its files is missing, truncated or no picture.

    Large JPEGs come at a reduced size that is still enough for the sky grid, or for `min_height_px`.
    """
    images: dict[Path, np.ndarray] = {}
    for path in files.paths:
        image = read_levels(path, min_height_px or height_needed_px(site))
        if not any(np.array_equal(image, other) for other in images.values()):  # a copy adds no exposure
            images[path] = image
        if len(images) > MAX_BRACKET or sum(kept.size for kept in images.values()) > 3 * MAX_FRAME_PIXELS:
            raise SunaheadError(f"{path}: the exposure bracket is too large. Take fewer or smaller pictures.")
    largest = max(image.shape for image in images.values())
    images = {path: image for path, image in images.items() if image.shape == largest}
    bits = files.bits or bits_used([*images.values()])
    return Frame(
        files.time, tuple(to_8_bits(image, bits) for image in images.values()), _exposures_s(list(images))
    )


def _times_s(paths: list[Path], site: Site, options: FrameOptions) -> np.ndarray:
    """Return each picture's time, NaN where it has none."""
    zone = parse_zone(options.frame_timezone or site.site.timezone, "--frame-timezone")
    if options.frame_time == "mtime":
        return np.array([_size_and_mtime(path)[1] for path in paths])
    stamps = [_stamp(path, options.frame_time) for path in paths]
    times_s = np.array([stamp.timestamp() if stamp and stamp.tzinfo else np.nan for stamp in stamps])
    walls_s = {row: (s - EPOCH).total_seconds() for row, s in enumerate(stamps) if s and not s.tzinfo}
    for row, first, last in zip(walls_s, *candidates_s(np.array([*walls_s.values()]), zone), strict=True):
        # A name does not say in which pass of the repeated autumn hour it was written, but the file may.
        second_pass = first < last and abs(_size_and_mtime(paths[row])[1] - last) < (last - first) / 2
        times_s[row] = last if second_pass else first
    return times_s


def _stamp(path: Path, source: str | None) -> datetime | None:
    if source is None:
        return time_in_name(path.absolute()) or time_in_exif(path)
    if source == "name":
        return time_in_name(path.absolute())
    if source == "exif":
        return time_in_exif(path)
    if "%" in source:
        return time_by_pattern(path.absolute(), source)
    raise SunaheadError(f"--frame-time {source} is not known. Give name, exif, mtime or a pattern with %.")


def _size_and_mtime(path: Path) -> tuple[int, float]:
    try:
        status = path.stat()
    except OSError:  # removed since it was listed
        return 0, np.nan
    return status.st_size, status.st_mtime


def _exposures_s(paths: list[Path]) -> tuple[float, ...] | None:
    """Return exposure time times gain for a bracket whose EXIF data gives them and tells them apart."""
    if len(paths) == 1:
        return None
    exposures_s = []
    for tags in map(exif_tags, paths):
        time_s, iso = tags.get(ExifTags.Base.ExposureTime), tags.get(ExifTags.Base.ISOSpeedRatings)
        if not isinstance(time_s, Real) or not 0 < float(time_s) < np.inf:
            return None
        exposures_s.append(float(time_s) * (iso / 100 if isinstance(iso, int) and iso > 0 else 1))
    return tuple(exposures_s) if len(set(exposures_s)) > 1 else None
