import json
import re
from pathlib import Path

import cv2

from sunahead.forecasting.flags import ADVICE, Flag
from sunahead.simulator.site import SimulatedSite, demo_site
from support.forecasting import check_message, minute

DOCS = Path(__file__).parents[2] / "docs"


def test_the_documented_examples_run(tmp_path, monkeypatch, capsys):
    site = demo_site()
    settings = site.model_dump_json(include={"version", "site", "plant", "camera"}, exclude_defaults=True)
    (tmp_path / "site.yaml").write_text(settings)
    cv2.imwrite(str(tmp_path / "sky.jpg"), SimulatedSite(site).frame(minute(64)).images[0][..., ::-1])
    monkeypatch.chdir(tmp_path)
    exec(
        "\n".join(
            re.findall(r"```python\n(.*?)```", (DOCS / "developers/python-api.md").read_text(), re.DOTALL)
        ),
        {},
    )
    first, second = capsys.readouterr().out.splitlines()
    assert first.startswith("meter 2025-05-20 11:19:00+00:00 {0.05: ")
    assert json.loads(second)["mode"] == "camera+meter"
    check_message(json.loads(second), limit=480)


def test_every_flag_has_advice_a_row_in_the_docs_and_a_place_in_the_schema():
    schema = json.loads((DOCS / "forecast.schema.json").read_text())
    rows = re.findall(r"^\| `(\w+)` \|", (DOCS / "scada/forecasts.md").read_text(), re.MULTILINE)
    assert set(ADVICE) == set(Flag) == set(schema["properties"]["flags"]["items"]["examples"])
    assert set(Flag) <= set(rows)
