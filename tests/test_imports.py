"""What starting a process loads. Who may import whom is import-linter's to check; see pyproject.toml."""

import subprocess
import sys

WORKSTATION_ONLY = {"torch", "torch_pruning", "onnx", "safetensors", "tensorboard", "timm", "huggingface_hub"}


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
