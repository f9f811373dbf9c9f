"""Frames read in place from tar files, as in SKIPP'D's raw release."""

import tarfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.frames import group_frames, is_picture
from sunahead.files.options import FrameOptions
from sunahead.files.power import PowerSeries
from sunahead.imaging.decode import MAX_IMAGE_BYTES, decode_image
from sunahead.imaging.rectify import height_needed_px
from sunahead.observations import Frame, to_seconds
from sunahead_train.data.recording import Recording


class _Member(NamedTuple):
    tar: Path
    offset: int
    size: int


def find_tars(images: Path) -> list[Path]:
    """Return the file itself, or the tar files in a folder that has no loose pictures."""
    if images.is_file():
        return [images]
    if any(map(is_picture, images.rglob("*"))):
        return []
    return sorted(
        path for pattern in ("[!.]*.tar", "[!.]*.tar.*", "[!.]*.tgz") for path in images.rglob(pattern)
    )


def recording_of_tars(
    tars: Sequence[Path], power: PowerSeries, site: Site, options: FrameOptions
) -> Recording:
    members = dict(member for tar in tars for member in _pictures_in(tar))
    frames, _ = group_frames(members, site, options)
    if not frames:
        raise SunaheadError(
            f"No picture in {tars[0]} has a time in its name. Give the names' pattern with --frame-time, "
            "or unpack it to use EXIF data."
        )

    def read(number: int) -> Frame:
        images = tuple(_decode(path, members[path], site) for path in frames[number].paths)
        return Frame(frames[number].time, images)

    return Recording(power, np.array([to_seconds(frame.time) for frame in frames]), read)


def _pictures_in(tar: Path) -> Iterator[tuple[Path, _Member]]:
    """Yield each picture under a path below the tar file's own, which only ever serves as its name."""
    try:
        with tarfile.open(tar, "r:") as archive:
            for member in archive:
                path = Path(tar, *(part for part in member.name.split("/") if part != ".."))
                if member.isfile() and is_picture(path):
                    yield path, _Member(tar, member.offset_data, member.size)
    except tarfile.TarError as error:
        raise SunaheadError(
            f"{tar} is cut short or is no plain tar file ({error}). Fetch it again or, if it is compressed, "
            "unpack it and give the folder."
        ) from None


def _decode(path: Path, member: _Member, site: Site) -> np.ndarray:
    with member.tar.open("rb") as stream:
        stream.seek(member.offset)
        content = stream.read(min(member.size, MAX_IMAGE_BYTES + 1))
    try:
        return decode_image(content, height_needed_px(site))
    except SunaheadError as error:
        raise SunaheadError(f"{path}: {error}") from None
