from datetime import timedelta

import numpy as np
import pytest
import yaml
from PIL import Image

from sunahead.errors import SunaheadError
from support.commands import sunahead
from support.exports import KW, PLACE, TIMES, text


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.yaml").write_text(yaml.safe_dump({"version": 1, "site": PLACE, "plant": {"dc_kw": 20}}))


def inspect(*arguments):
    lines = sunahead("inspect", "--site=site.yaml", *arguments).splitlines()
    return dict(map(str.strip, line.split(":", 1)) for line in lines if line.startswith(" "))


def test_it_says_how_an_export_was_understood_and_draws_it(tmp_path):
    (tmp_path / "export").mkdir()
    kept = [n for n in range(96) if not 48 < n < 56 and n > 8]
    content = text(
        "Time (UTC),Yield\x1b (Wh)", "{u:%F %R},{v}", times=np.array(TIMES)[kept], values=250 * KW[kept]
    )
    (tmp_path / "export" / "day.csv").write_text(content)
    (tmp_path / "export" / "month.csv").write_text("date,kWh\n2024-06-20,90\n2024-06-21,95\n")
    facts = inspect("--power=export", "--plot=days.png")
    assert "column 2 'Yield" in facts["Series"] and "\x1b" not in str([*facts.values()])
    assert (facts["Unit"], facts["Zone"]) == ("Wh in each interval", "UTC")
    assert facts["Interval"] == "15 min, means up to each stamp"
    assert facts["Span"] == "2024-06-21 02:15+02:00 to 2024-06-21 23:45+02:00, 80 readings"
    assert facts["Gaps"].startswith("1 in daylight, 2.0 h in all; the longest from 2024-06-21 12:00")
    assert "Warning" not in facts
    pixels = np.array(Image.open("days.png").convert("RGB"))
    assert (pixels == (0x1F, 0x6F, 0xB2)).all(axis=2).sum() > 100  # the readings' blue


@pytest.mark.parametrize("hours", [0, 8])
def test_bright_frames_at_night_are_warned_of(hours, tmp_path):
    for time, value in zip(TIMES[::3], KW[::3], strict=True):
        name = f"{time + timedelta(hours=hours):%Y%m%d%H%M%S}.jpg"
        Image.new("RGB", (32, 32), (60, 90, 180) if value else (3, 3, 9)).save(tmp_path / name)
    facts = inspect("--images=.")
    assert facts["Interval"].startswith("45 min")
    assert ("--frame-timezone=+10:00" in facts.get("Warning", "")) == bool(hours)
    assert ("Sun" in facts) != bool(hours)


@pytest.mark.parametrize(
    ("options", "words"), [([], "nothing to inspect"), (["--power=a", "--plot=a.csv"], "must end in")]
)
def test_wrong_options(options, words):
    with pytest.raises(SunaheadError, match=words):
        inspect(*options)
