"""The formats of radiation networks, read by pvlib and handed on as CSV text.

Columns keep their places, so that --power-column counts as in the file. The time is added as the last.
"""

import csv
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import pandas as pd
from pvlib import iotools

from sunahead.errors import SunaheadError


def _surfrad(path: Path) -> pd.DataFrame:
    return iotools.read_surfrad(path)[0]


def _bsrn(path: Path) -> pd.DataFrame:
    return iotools.read_bsrn(path)[0]


def _srml(path: Path) -> pd.DataFrame:
    data = iotools.read_srml(path)
    data.index += data.index[1] - data.index[0]  # pvlib moves the file's stamps to the intervals' starts
    data.insert(0, "hhmm", "")
    data.insert(0, "doy", "")
    return data


def _uscrn(path: Path) -> pd.DataFrame:
    """pvlib cuts rows at fixed places, so they are laid out afresh, without torn rows and null bytes."""
    rows = (line.split() for line in path.read_text(errors="replace").replace("\0", "").splitlines())
    widths = iotools.crn.WIDTHS
    path.write_text(
        "".join("".join(map(str.rjust, row, widths)) + "\n" for row in rows if len(row) == len(widths))
    )
    return iotools.read_crn(path)


def _midc(path: Path) -> pd.DataFrame:
    with path.open(errors="replace") as stream:
        heading = stream.readline()
    is_raw = not heading.startswith("DATE")
    # Some stations' rows have more cells than there are headings.
    data = iotools.read_midc(path, raw_data=is_raw, usecols=range(len(next(csv.reader([heading])))))
    time_columns = data.columns[: 4 if is_raw else 2]
    return data.assign(**dict.fromkeys(time_columns, ""))


# How each format starts, and its reader. SOLRAD files start like SURFRAD's, up to the global irradiance.
_FORMATS: dict[str, tuple[bytes, Callable[[Path], pd.DataFrame]]] = {
    "SURFRAD": (rb"[^\n]*\n *(-?[\d.]+ +){3}[^\n]*version +\d+\s+\d{4}( +\d+){5} ", _surfrad),
    "USCRN": (rb"[\s\0]*\d{5} (\d{8} \d{4} ){2}( *\S+){18} *\r?\n", _uscrn),
    "SRML": (rb"\d{5}\t(19|20)\d\d(\t\d{4}\t\d+)+\s+\d{1,3}\t\d{1,4}\t", _srml),
    "BSRN": (rb"\*[CU]0001\s", _bsrn),
    "MIDC": (rb"(DATE \(MM/DD/YYYY\)|[^,\n]*,Year,DOY),[A-Z]ST,", _midc),
}


def station_table(content: bytes) -> bytes | None:
    """Return a station's file as CSV, or None for any other file."""
    for name, (start, read) in _FORMATS.items():
        if not re.match(start, content[:4096]):
            continue
        try:
            with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
                warnings.simplefilter("ignore")
                path = Path(folder, "station.dat")  # some of the readers take only a name
                path.write_bytes(content)
                data = read(path)
            # The zone goes into the heading, where --power-timezone can overrule it.
            heading = f"time (UTC{data.index[0]:%z})"
            data = data.assign(**{heading: data.index.tz_localize(None).strftime("%Y-%m-%d %H:%M")})
        except Exception as error:  # pandas raises whatever a damaged file trips it into
            if name in ("MIDC", "SURFRAD"):  # these are also plain tables, in which a torn row does no harm
                return None
            raise SunaheadError(
                f"it starts like a {name} file, but cannot be read as one ({error!r:.80})."
            ) from None
        return data.to_csv(index=False).encode()
    return None
