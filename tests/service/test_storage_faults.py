"""The disk fails, or the process dies while writing. Forecasts go on, and what was stored stays."""

import errno
import json
import shutil
import signal
from datetime import timedelta

import pytest

from sunahead.errors import SunaheadError
from sunahead.files.frames import read_frame
from sunahead.service.archive import read_archive
from sunahead.service.loop import Service
from sunahead.service.state import site_folder
from support.disk import failing_disk
from support.service import HEALTHY, NOON, Rig, minutes_of, state_of
from support.service_process import start_process

ARCHIVE = {"min_free_gb": 0}


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_learning_survives_a_restart(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto) as rig:
        blank = rig.service.models.forecaster.dump_state()
        rig.run(4)
        learned = rig.service.models.forecaster.dump_state()
        rig.restart()
        assert rig.service.models.forecaster.dump_state() == learned != blank


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS], ids=["full", "read-only"])
def test_a_disk_that_cannot_be_written(tmp_path, mosquitto, monkeypatch, code):
    monkeypatch.setattr("sunahead.service.loop.SAVE_EVERY_CYCLES", 3)
    with Rig(tmp_path, mosquitto, archive=ARCHIVE) as rig:
        rig.run(3)
        folder = site_folder(rig.site)
        before = contents(folder)
        with failing_disk(tmp_path, code):
            assert state_of(rig.run(4)) == HEALTHY
            assert all(part in rig.problems() for part in ("archive: ", "learned state: "))
        after = contents(folder)
        assert all(any(now.startswith(old) for now in after) for old in before)
        rig.run()
        assert rig.status()["problems"] == []
        assert (folder / "learned.json").read_bytes() == rig.service.models.forecaster.dump_state()
    assert len(read_archive(folder / "archive", rig.site).power.values) == 29 + 8


def test_a_start_on_a_read_only_disk(tmp_path, mosquitto):
    with failing_disk(tmp_path, errno.EROFS), Rig(tmp_path, mosquitto, archive=ARCHIVE) as rig:
        assert state_of(rig.run(2)) == HEALTHY
        assert "Read-only file system" in rig.problems()


@pytest.mark.parametrize(
    "damage", [b"", b'{"version": 1, "cur', b'{"version": 99}'], ids=["empty", "cut", "too new"]
)
def test_a_corrupt_state_is_set_aside_for_the_one_before(tmp_path, mosquitto, damage):
    with Rig(tmp_path, mosquitto) as rig:
        rig.run(3)
        earlier, folder = rig.service.models.forecaster.dump_state(), site_folder(rig.site)
        rig.restart()
        rig.run(2)
        rig.service.close()
        (folder / "learned.json").write_bytes(damage)
        rig.start()
        assert rig.service.models.forecaster.dump_state() == earlier
        assert state_of(rig.run(2)) == HEALTHY
    assert (folder / "learned.unreadable").read_bytes() == damage


def test_a_second_service_for_the_site_is_refused(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto) as rig, pytest.raises(SunaheadError, match="Another `sunahead run`"):
        Service(rig.site, rig.clock)


def test_kill_9_during_each_kind_of_write(tmp_path, mosquitto):
    with start_process("killed_while_writing", tmp_path) as process:
        lives = [json.loads(line) for line in process.stdout]
    assert [life["signal"] for life in lives] == [signal.SIGKILL] * 4

    with Rig(tmp_path, mosquitto, start=NOON + timedelta(hours=1), archive=ARCHIVE) as rig:
        folder = site_folder(rig.site)
        assert rig.service.models.forecaster.dump_state() == (folder / "learned.previous.json").read_bytes()
        assert state_of(rig.run(2)) == HEALTHY
        rig.tick_until(lambda: rig.service.publisher.summary()["history_waiting"] == 0)
        rig.run()
        # Each life completed three cycles, with the broker away, before it was killed in the fourth.
        completed = {life["start_min"] + cycle for life in lives for cycle in range(3)}
        assert completed <= set(minutes_of(rig.listener.json(rig.topic("history"))))
        assert rig.status()["broker"]["history_dropped"] == 0
    archive = read_archive(folder / "archive", rig.site)
    assert completed <= {
        (read_frame(files, rig.site).time - NOON).total_seconds() / 60 for files in archive.frames
    }
    assert completed <= set((archive.power.times_s - NOON.timestamp()) / 60)
    lines = (folder / "archive" / "2026-06-21" / "forecasts.jsonl").read_text().splitlines()
    assert completed <= set(minutes_of(map(json.loads, lines)))
    assert not list(folder.rglob("*.unreadable"))


def test_the_first_forecast_after_a_restart_has_its_history(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto) as rig:
        rig.run(2)  # the simulated meter gives its last half hour once, and not again after the restart
        rig.restart()
        assert state_of(rig.run()) == HEALTHY
        rig.service.close()
        shutil.rmtree(site_folder(rig.site) / "recent")
        rig.start()
        assert "short_history" in rig.run()["flags"]
