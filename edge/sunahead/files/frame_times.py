"""When a frame was taken, as its name or its EXIF data says."""

import re
from datetime import datetime, timedelta, timezone
from pathlib import Path

from PIL import ExifTags

from sunahead.errors import SunaheadError
from sunahead.files.zones import parse_offset_s
from sunahead.imaging.decode import opened_image

YEARS = range(1990, 2100)
_DATE = r"(?<!\d)(?P<Y>(?:19|20)\d\d)[-_./ ]?(?P<m>0[1-9]|1[0-2])[-_./ ]?(?P<d>[0-3]\d)"
_CLOCK = r"(?P<H>[0-2]\d)[-_.:h]?(?P<M>[0-5]\d)(?:[-_.:m]?(?P<S>[0-5]\d)(?:\.(?P<f>\d{3,6})|\d{2,6})?)?(?!\d)"
# A minus sign with four digits is more often a counter, so it is an offset only after an ISO 8601 "T".
_OFFSET = (
    r"(?:[-_ ](?=UTC))?"
    r"(?P<z>(?:UTC)?\+\d\d:?\d\d(?!\d)|(?:Z|UTC)(?![A-Za-z])|-\d\d:\d\d|(?(T)-[01]\d[03]0(?!\d)|(?!)))?"
)
_IN_NAME = re.compile(rf"{_DATE}(?:(?P<T>T)|[-_. ]{{0,3}}| at ){_CLOCK}{_OFFSET}")
# 2017-03-14/071830.jpg or 2017/03/14/sky_07-18-30.jpg. Six bare digits after a word are a counter.
_IN_FOLDERS = re.compile(
    rf"{_DATE}(?P<T>T)?/(?:[^/\d]*/)?(?:[^/]*[^/\d](?=\d\d\D))??{_CLOCK}(?(S)|(?!)){_OFFSET}[^/]*$"
)
_EPOCH = re.compile(r"(?<!\d)([12]\d{9})(?:\.?(\d{3}|\d{6}|\d{9}))?(?!\d)")


def time_in_name(path: Path) -> datetime | None:
    """Return the time in a name such as 20170314071830, sky_2017-03-14T07-18-30Z or 1489501110.

    It carries a zone only if the name gives one. The date may be in the folders above the file.
    """
    with_folders = "/".join((*path.parts[-5:-1], path.stem))
    match = _IN_NAME.search(path.stem)
    if not match and (epoch := _EPOCH.search(path.stem)):
        time = datetime.fromtimestamp(float(f"{epoch[1]}.{epoch[2] or 0}"), timezone.utc)
        return time if time.year < 2033 else None  # 20xxxxxxxx is a date and an hour, not a count of seconds
    match = match or _IN_FOLDERS.search(with_folders)
    if not match:
        return None
    text = "{Y}-{m}-{d}T{H}:{M}:{S}.{f:0<6}".format(**match.groupdict("00"))
    return _parse(text, "%Y-%m-%dT%H:%M:%S.%f", match["z"] or "")


def without_time(stem: str) -> tuple[str, str]:
    """Return what stands before and after the time in a name."""
    match = _IN_NAME.search(stem) or _EPOCH.search(stem)
    return (stem[: match.start()], stem[match.end() :]) if match else (stem, "")


def time_by_pattern(path: Path, pattern: str) -> datetime | None:
    """Return the time in a name that fits a strptime pattern. Each / in it takes in one more folder."""
    name = path if Path(pattern).suffix.lower() == path.suffix.lower() else path.with_suffix("")
    return _parse("/".join(name.parts[-1 - pattern.count("/") :]), pattern)


def time_in_exif(path: Path) -> datetime | None:
    """Return the capture time in a picture's EXIF data, with its zone if that is there too."""
    tags, names = exif_tags(path), ExifTags.Base
    text = tags.get(names.DateTimeOriginal) or tags.get(names.DateTime)
    offset = tags.get(names.OffsetTimeOriginal) or tags.get(names.OffsetTime)
    return _parse(str(text).strip("\0 "), "%Y:%m:%d %H:%M:%S", str(offset).strip("\0 "))


def exif_tags(path: Path) -> dict[int, object]:
    """Return a picture's EXIF tags by number; none if it is unreadable."""
    try:
        with path.open("rb") as stream, opened_image(stream) as image:
            exif = image.getexif()
            return {**exif, **exif.get_ifd(ExifTags.IFD.Exif)}
    except (SunaheadError, OSError):
        return {}


def _parse(text: str, pattern: str, offset: str = "") -> datetime | None:
    try:
        time = datetime.strptime(text, pattern)  # noqa: DTZ007
    except (ValueError, re.error):
        return None
    if (offset_s := parse_offset_s(offset)) is not None:
        time = time.replace(tzinfo=timezone(timedelta(seconds=offset_s)))
    return time if time.year in YEARS else None
