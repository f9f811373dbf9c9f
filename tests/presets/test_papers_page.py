"""The manual's commands for the papers. They need a GPU, so they are only parsed and their models built."""

import re
import shlex
from pathlib import Path

import torch
from typer.main import get_command

from sunahead.cli import build_app
from sunahead_train.presets.registry import find_preset, with_options

PAGE = (Path(__file__).parents[2] / "docs/researchers/papers.md").read_text()


def test_every_command_has_real_options_and_reaches_the_horizon_that_is_scored():
    commands, scored = [shlex.split(line) for line in re.findall(r"^sunahead (.*)", PAGE, re.MULTILINE)], 0
    for name, *arguments in commands:
        command = get_command(build_app(name)).commands[name]
        if name == "dataset":
            command = command.commands[arguments.pop(0)]
        given = command.make_context(name, arguments).params
        if name == "train" and not given["start"]:
            preset = find_preset(given["preset"])
            with torch.device("meta"):
                layout = preset.build(with_options(preset.sizes["paper"], given["options"] or ())).layout
        if name == "evaluate":
            assert int(given["horizons"]) in (0, *layout.leads_min)
            scored += 1
    assert scored == 5
