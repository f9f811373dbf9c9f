"""The rules between the three packages, which keep torch off the device."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
WORKSTATION_ONLY = {"torch", "torch_pruning", "onnx", "safetensors", "tensorboard", "timm", "huggingface_hub"}


def imported(folder):
    names = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names.add(node.module or "")
    return {name.split(".")[0] for name in names}


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("edge", WORKSTATION_ONLY | {"sunahead_train", "sunahead_export", "support"}),
        ("training", {"sunahead_export", "support"}),
        ("export", {"support"}),
    ],
)
def test_packages_import_only_downwards(folder, forbidden):
    names = imported(folder)
    assert "sunahead" in names
    assert not names & forbidden


def test_listing_the_commands_loads_nothing_heavy():
    code = "import sys, sunahead.cli; sunahead.cli.build_app(); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "sunahead_train.commands.train" in loaded
    assert not loaded & (WORKSTATION_ONLY | {"numpy", "pandas", "cv2", "pvlib", "onnxruntime"})


def test_the_capture_process_loads_no_more_than_it_needs():
    code = "import sys, sunahead.cameras.worker, sunahead.cameras.http; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "cv2" in loaded
    assert not loaded & {"pandas", "scipy", "pvlib", "onnxruntime", "sunahead.config.site"}
