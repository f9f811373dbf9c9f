"""The loops that carry tensors from step to step obey the GPU's rules on how long outputs last."""

from contextlib import closing

import pytest

from sunahead.backends.choice import choose_backend
from sunahead.backends.reference import with_references
from sunahead.bundles.bundle import Bundle
from sunahead.bundles.manifest import Manifest
from sunahead.delivery.check import check_bundle, forecast_once
from support.bundles import tiny_bundle


@pytest.mark.usefixtures("in_process")
@pytest.mark.parametrize("name", ["skygpt", "latent-diffusion"])
def test_a_published_system_runs_on_the_gpu(fake_gpu, tmp_path, name):
    from sunahead_export.onnx_graphs import export_graphs
    from sunahead_train.presets.registry import find_preset

    preset = find_preset(name)
    model = preset.build(preset.sizes["tiny"]).eval()
    manifest = Manifest(name=name, version=1, sampling=model.sampling(), calibration={})
    plain = Bundle(manifest, export_graphs(model) | {"expert": tiny_bundle().graphs["expert"]})
    bundle = with_references(plain, lambda backend: forecast_once(plain, backend))
    assert [finding.text for finding in check_bundle(bundle, tmp_path, (), print) if not finding.ok] == []
    with closing(choose_backend(bundle, tmp_path).backend) as backend:
        assert backend.name == "tensorrt-fp32"
