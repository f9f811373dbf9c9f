import os
from pathlib import Path

import pytest

from sunahead.commands._overwrite import check_output
from sunahead.errors import SunaheadError
from support.commands import sunahead


@pytest.mark.parametrize(
    "command",
    [
        "init --out notes/site.yaml",
        "replay --site site.yaml --power power.csv --out notes/new/forecasts.jsonl",
        "export run --out notes/model.bundle",
        "train sunset --data data --out notes",
        "dataset import --site site.yaml --power power.csv --out notes",
    ],
)
def test_a_file_in_place_of_a_folder_is_refused_before_any_input_is_read(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    Path("notes").write_text("mine")
    with pytest.raises(SunaheadError, match="notes is a file, where a folder is needed"):
        sunahead(*command.split())


def test_a_folder_that_may_not_be_written_is_refused_but_a_pipe_in_it_is_not(tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    monkeypatch.setattr(os, "access", lambda *_: False)  # tests may run as root
    check_output(tmp_path / "pipe", [])
    with pytest.raises(SunaheadError, match="You may not write to"):
        check_output(tmp_path / "new" / "report.html", [])


def test_a_snapshot_is_not_written_under_another_formats_name(tmp_path):
    with pytest.raises(SunaheadError, match=r"is a JPEG\. Give --out .*sky\.jpg"):
        sunahead("camera", "snapshot", "--site", tmp_path / "site.yaml", "--out", tmp_path / "sky.png")
