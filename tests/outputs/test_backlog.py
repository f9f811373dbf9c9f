import errno
import os

import pytest

from sunahead.outputs.backlog import Backlog
from support.disk import failing_disk


def filled(folder, max_bytes, messages):
    backlog = Backlog(folder, max_bytes)
    for message in messages:
        backlog.add(message)
        backlog.save()
    return backlog


def test_the_oldest_give_way_and_the_rest_survive_a_restart_in_order(tmp_path):
    assert filled(tmp_path, 3 * 4096, [b"%d" % number for number in range(12)]).dropped == 9
    assert len(list(tmp_path.iterdir())) == 3
    assert list(filled(tmp_path, 3 * 4096, [b"12"]).oldest(9).values()) == [b"10", b"11", b"12"]


def test_a_limit_of_zero_keeps_nothing(tmp_path):
    assert len(filled(tmp_path, 0, [b"1"])) == 0
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", [b"", b"\0" * 30, b"\x1f\x8b\x08\0"])
def test_a_damaged_file_costs_only_itself(tmp_path, damage):
    filled(tmp_path, 10**6, [b"1", b"2"])
    min(tmp_path.iterdir()).write_bytes(damage)
    backlog = Backlog(tmp_path, 10**6)
    assert (list(backlog.oldest(9).values()), backlog.dropped, len(backlog)) == ([b"2"], 1, 1)


def test_memory_is_bounded_while_the_disk_fails_and_is_saved_afterwards(tmp_path):
    backlog = filled(tmp_path, 10**9, [b"on disk"])
    with failing_disk(tmp_path, errno.ENOSPC):
        for _ in range(10):
            backlog.add(os.urandom(1 << 20))
            with pytest.raises(OSError):
                backlog.save()
    backlog.save()
    messages = list(Backlog(tmp_path, 10**9).oldest(99).values())
    assert (messages[0], len(messages), backlog.dropped) == (b"on disk", 8, 3)
