"""Telling one camera's exposures from another camera's, and from pictures that were made from them."""

import filecmp
import re
import shlex
from collections import defaultdict
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import cv2
import numpy as np

from sunahead.errors import SunaheadError
from sunahead.files.frame_levels import read_levels
from sunahead.files.frame_times import without_time
from sunahead.imaging.decode import bits_used, to_8_bits

_DERIVED = re.compile(
    r"thumb|preview|small|resized|crop|panoram|keogram|startrail|mask|overlay|annotat|undist|dewarp|rectif"
    r"|project|segment|classif|cloud_?(map|cover)|cdoc|brbg|processed|tonemap|(hdr|merged|fused|\.pro)$"
    r"|(?<![a-z])(pano|proj|proc|seg|tn|flow|rbr|labels?)(?![a-z])"
    r"|_\d\d_(ne|ue)$"  # EKO's flat views of the normal and the underexposed picture
)
_EXPOSURE = re.compile(
    r"[a-z]|ev|exp\w*|[mu]?s|iso|gain|(under|over)\w*|normal|short|long|medium|mid|low|high|dark|bright|copy"
    r"|day|night|plus|minus"
)
_CAMERA = re.compile(r"(?:cam|camera|ccd|ch|asi)[-_ ]?\d+|east|west|north|south")
COPY_LEVELS = 8  # the mean difference that resizing, compression and a caption stay under


def matching(paths: list[Path], folder: Path, patterns: str | None) -> list[Path]:
    """Return the paths that --frame-match asks for."""
    if not patterns:
        return paths
    wanted = [f"*{each.strip().casefold()}*" for each in patterns.split(",")]
    found = [
        p for p in paths if any(fnmatchcase(p.relative_to(folder).as_posix().casefold(), w) for w in wanted)
    ]
    if not found:
        raise SunaheadError(
            f"--frame-match {patterns} fits no picture, such as {paths[0].relative_to(folder)}."
        )
    return found


def originals(paths: list[Path]) -> list[Path]:
    """Return, of the pictures of one time, those that are not made from the others."""
    if len(paths) == 1:
        return paths
    marks = {path: _marks(path) for path in paths}
    paths = [path for path in paths if marks[path] == min(marks.values())]

    def is_derived(path: Path) -> bool:
        """X_11_flat.jpg is, beside X_11.jpg, and so is the merged X_1112.jpg. X_under.jpg is an exposure."""
        stems = [other.stem for other in paths if other.stem != path.stem]
        added = [path.stem.removeprefix(stem).lower() for stem in stems if path.stem.startswith(stem)]
        tails = sorted(stem.rpartition("_")[2] for stem in stems)
        is_merged = len(tails) > 1 and path.stem.endswith(f"_{''.join(tails)}")
        return is_merged or any(
            not _EXPOSURE.fullmatch(word) for word in re.findall("[a-z]+", " ".join(added))
        )

    return [path for path in paths if not is_derived(path)] if len(paths) <= 64 else paths


@dataclass(frozen=True, eq=False)
class _Stream:
    """The pictures in one folder whose names differ only in time and exposure."""

    paths: list[Path]
    times_s: np.ndarray  # rising


def of_one_camera(times_s: dict[Path, float], folder: Path) -> dict[Path, float]:
    """Return the pictures without streams of thumbnails and the like. Refuse those of two cameras."""
    by_name = defaultdict(list)
    for path in sorted(times_s, key=times_s.__getitem__):
        by_name[path.parent, _camera_words(path.stem), _marks(path)].append(path)
    streams = [_Stream(paths, np.array([times_s[path] for path in paths])) for paths in by_name.values()]
    running: list[_Stream] = []
    dropped: set[_Stream] = set()
    for stream in streams:  # in the order of their first pictures
        running = [
            other for other in running if other.times_s[-1] >= stream.times_s[0] and other not in dropped
        ]
        for other in running:
            if (
                stream not in dropped
                and _interleave(stream, other)
                and (lesser := _lesser(stream, other, folder))
            ):
                dropped.add(lesser)
        running.append(stream)
    gone = {path for stream in dropped for path in stream.paths}
    return {path: time_s for path, time_s in times_s.items() if path not in gone}


def _marks(path: Path) -> int:
    """Return how many words in a path mark a derived picture. Only more than another's means anything."""
    return len(_DERIVED.findall(f"{path.parent}/{path.stem}".lower()))


def _camera_words(stem: str) -> tuple[str, ...]:
    before, after = (part.lower() for part in without_time(stem))
    words = [word for word in re.findall("[a-z]+", before) if not _EXPOSURE.fullmatch(word)]
    return (*words, *_CAMERA.findall(f"{before} {after}"), *re.findall(r"(?:\d+\.){3}\d+", before))


def _interleave(one: _Stream, other: _Stream) -> bool:
    """Return whether two streams take turns, unlike folders of day and of night."""
    if np.intersect1d(one.times_s, other.times_s).size >= min(2, one.times_s.size, other.times_s.size):
        return True
    is_first = np.argsort(np.concatenate([one.times_s, other.times_s]), kind="stable") < one.times_s.size
    turns = np.count_nonzero(np.diff(is_first))
    return bool(turns > max(2, min(one.times_s.size, other.times_s.size) / 2))


def _lesser(one: _Stream, other: _Stream, folder: Path) -> _Stream | None:
    """Return the stream that is made from the other, or None for a plain copy."""
    shared = np.flatnonzero(np.isin(one.times_s, other.times_s))
    row = np.searchsorted(one.times_s, one.times_s[shared[shared.size // 2]]) if shared.size else 0
    gaps_s = np.abs(other.times_s - one.times_s[row])
    first, second = one.paths[row], other.paths[gaps_s.argmin()]
    if _marks(first) != _marks(second):
        return one if _marks(first) > _marks(second) else other
    twins = [other.paths[n] for n in np.flatnonzero(gaps_s == 0)]
    try:
        if any(filecmp.cmp(first, twin, shallow=False) for twin in twins):
            return None
        pictures = [read_levels(path, 10**6) for path in (first, second)]
    except (OSError, SunaheadError):
        pictures = []
    if pictures and (pictures[0].shape != pictures[1].shape or first.suffix != second.suffix):
        small = [
            cv2.resize(to_8_bits(p, bits_used([p])), (16, 16), interpolation=cv2.INTER_AREA) for p in pictures
        ]
        if twins and cv2.absdiff(*small).mean() < COPY_LEVELS:
            return None  # of each time, the largest file is taken
    names = sorted(_distinct_parts(first.relative_to(folder), second.relative_to(folder)))
    raise two_cameras(folder, *names)


def are_exposures(one: str, other: str) -> bool:
    """Return whether two names differ in words such as "short" and "long", and in no others."""
    words = set(re.findall("[a-z]+", one.lower())) ^ set(re.findall("[a-z]+", other.lower()))
    return bool(words) and all(len(word) > 1 and _EXPOSURE.fullmatch(word) for word in words)


def two_cameras(folder: Path, one: str, other: str) -> SunaheadError:
    return SunaheadError(
        f"{folder} holds pictures of two cameras, or of two kinds, that run side by side: {one} and "
        f"{other}. Give the folder of one, or choose it as in --frame-match {shlex.quote(one)}."
    )


def _distinct_parts(one: Path, other: Path) -> list[str]:
    """Return each path as far as the first folder or word in which they differ."""
    shared = next(
        n for n, (part, rival) in enumerate(zip(one.parts, other.parts, strict=False)) if part != rival
    )
    if shared < min(len(one.parts), len(other.parts)) - 1:
        return [Path(*path.parts[: shared + 1]).as_posix() for path in (one, other)]
    return [
        path.parts[shared]
        if shared < len(path.parts) - 1
        else "*".join(without_time(path.stem)).strip("*") or path.name
        for path in (one, other)
    ]
