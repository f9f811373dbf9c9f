"""Writing a long file of lines, compressed if its name says so."""

import bz2
import gzip
import lzma
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from sunahead.atomic import replacing

BATCH_CHARACTERS, WAITING_BATCHES = 2**21, 4
# Each format may be a row of separately compressed pieces. The levels keep pace with a replay.
_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": partial(gzip.compress, compresslevel=4, mtime=0),
    ".xz": partial(lzma.compress, preset=0),
    ".bz2": bz2.compress,
}


@contextmanager
def writing_lines(path: Path) -> Iterator[Callable[[str], object]]:
    """Yield a function that writes a line. The file takes the place of `path` only if all goes well.

    Compression runs in a thread, and so on a second core: the libraries release Python's lock.
    """
    compress = _COMPRESSORS.get(path.suffix.lower())
    with replacing(path) as stream, ThreadPoolExecutor(1) as worker:
        if compress is None:
            yield lambda line: stream.write(f"{line}\n".encode())
            return
        waiting: deque[Future[bytes]] = deque()
        batch: list[str] = []
        size = 0

        def hand_over(most_waiting: int) -> None:
            waiting.append(worker.submit(compress, "".join(batch).encode()))
            batch.clear()
            while len(waiting) > most_waiting:
                stream.write(waiting.popleft().result())

        def write(line: str) -> None:
            nonlocal size
            batch.extend((line, "\n"))
            if (size := size + len(line)) > BATCH_CHARACTERS:
                hand_over(WAITING_BATCHES)
                size = 0

        yield write
        hand_over(0)
