"""Writing a replay's forecasts to a file, compressed if its name says so.

Composing a message, turning it into JSON and compressing it feed nothing back into the Forecaster. In a
long replay a second process does them, and so a second core. The file is the same either way.
"""

import bz2
import gzip
import lzma
import multiprocessing
import signal
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from multiprocessing.connection import Connection
from pathlib import Path

from sunahead.atomic import replacing
from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.forecasting.compose import Composer
from sunahead.forecasting.outcome import Draft
from sunahead.solar.plant import Plant

BATCH = 200  # forecasts, about 2 MB of JSON
# Each format may be a row of separately compressed pieces. The levels keep pace with a replay.
_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": partial(gzip.compress, compresslevel=4, mtime=0),
    ".xz": partial(lzma.compress, preset=0),
    ".bz2": bz2.compress,
}


def write_forecasts(drafts: Iterable[Draft], site: Site, path: Path, in_second_process: bool) -> None:
    """Write one message a line. The file takes the place of `path` only if all goes well."""
    remaining, render = iter(drafts), _Renderer(site, path.suffix.lower())
    batches = iter(lambda: list(islice(remaining, BATCH)), [])
    pieces = (
        _rendered_apart(batches, site, path.suffix.lower())
        if in_second_process
        else (render(b) for b in batches)
    )
    with replacing(path) as stream, closing(pieces):
        stream.writelines(pieces)


class _Renderer:
    def __init__(self, site: Site, suffix: str) -> None:
        self._composer, self._compress = Composer(site, Plant(site)), _COMPRESSORS.get(suffix, bytes)

    def __call__(self, batch: list[Draft]) -> bytes:
        return self._compress(
            "".join(f"{self._composer.message(each).to_json()}\n" for each in batch).encode()
        )


def _rendered_apart(batches: Iterator[list[Draft]], site: Site, suffix: str) -> Generator[bytes, None, None]:
    """Yield each batch's bytes. The other process works on one batch while this one makes the next."""
    context = multiprocessing.get_context("spawn")  # a fork would copy the locks of the model's threads
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs, site, suffix), daemon=True)
    process.start()
    theirs.close()

    def exchange(batch: list[Draft]) -> bytes:
        try:
            piece = ours.recv_bytes()
            ours.send(batch)
        except (EOFError, OSError):
            raise SunaheadError(
                "The process that writes the forecasts stopped. Check the free memory."
            ) from None
        return piece

    try:
        yield from map(exchange, batches)
        yield exchange([])
    finally:
        ours.close()
        process.join()


def _serve(connection: Connection, site: Site, suffix: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # it ends with its pipe, however the replay ends
    render = _Renderer(site, suffix)
    with suppress(EOFError, OSError):
        connection.send_bytes(b"")
        while batch := connection.recv():
            connection.send_bytes(render(batch))
