"""Running native code that may crash, hang or exhaust memory, without taking the service with it."""

import os
import pickle
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread
from typing import Any, TypeVar

from sunahead.backends.interface import BackendError
from sunahead.errors import SunaheadError
from sunahead.locking import POLL_S, Stopped

Result = TypeVar("Result")


def run_isolated(
    function: Callable[..., Result], *args: Any, timeout_s: float, stop: Event | None = None
) -> Result:
    """Return `function(*args)` from a new process. Any failure there is a BackendError here."""
    # Not multiprocessing: CUDA does not survive a fork, and spawning would run the caller's script again.
    # The first statement keeps the working directory off the import path.
    program = f"import sys; sys.path[:] = filter(None, sys.path); import {__name__} as m; m._serve()"
    child = subprocess.Popen([sys.executable, "-c", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    deadline_s, stop = time.monotonic() + timeout_s, stop or Event()
    with ThreadPoolExecutor(1) as pool:
        answer = pool.submit(_ask, child, (function, args))
        try:
            while not answer.done():
                if stop.wait(POLL_S):
                    raise Stopped
                if time.monotonic() > deadline_s:
                    raise BackendError(f"It was stopped after {timeout_s:g} s without a result.")
        finally:
            child.kill()
            child.wait()
    if not answer.result():
        if -child.returncode in (signal.SIGTERM, signal.SIGINT):  # sent to the whole service, not a fault
            raise Stopped
        cause = signal.strsignal(-child.returncode) if child.returncode < 0 else f"exit {child.returncode}"
        raise BackendError(f"Its process died ({cause}), from a crash or for want of memory.")
    failure, result = pickle.loads(answer.result())
    if failure:
        raise BackendError(failure)
    return result


def _ask(child: Any, request: object) -> bytes:
    with suppress(BrokenPipeError), child.stdout, child.stdin:
        pickle.dump(request, child.stdin)
        child.stdin.flush()
        return child.stdout.read()
    return b""


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what libraries print must not mix with the answer
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.nice(10)
    with suppress(OSError):  # when memory runs out, the kernel should pick this process
        Path("/proc/self/oom_score_adj").write_text("1000")
    answer: tuple[str | None, object]
    try:
        function, args = pickle.load(sys.stdin.buffer)
        Thread(target=_end_with_parent, daemon=True).start()
        answer = None, function(*args)
    except Exception as error:
        answer = str(error) if isinstance(error, SunaheadError) else repr(error), None
    with suppress(BrokenPipeError):
        answers.write(pickle.dumps(answer))
        answers.flush()
    os._exit(0)


def _end_with_parent() -> None:
    os.read(0, 1)  # returns once the parent's end of the pipe closes
    os._exit(1)
