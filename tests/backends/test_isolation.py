import os
import threading
import time

import pytest

from sunahead.backends.interface import BackendError
from sunahead.backends.isolation import run_isolated
from sunahead.locking import Stopped


def test_what_a_library_prints_does_not_spoil_the_result():
    assert run_isolated(os.write, 1, b"noise", timeout_s=60) == 5


def test_an_exception_comes_back_as_its_text():
    with pytest.raises(BackendError, match=r"ValueError.*'x'"):
        run_isolated(int, "x", timeout_s=60)


def test_a_hang_ends_at_the_timeout_or_when_told():
    with pytest.raises(BackendError, match=r"stopped after 0\.1 s"):
        run_isolated(time.sleep, 600, timeout_s=0.1)
    stop = threading.Event()
    stop.set()
    with pytest.raises(Stopped):
        run_isolated(time.sleep, 600, timeout_s=600, stop=stop)
