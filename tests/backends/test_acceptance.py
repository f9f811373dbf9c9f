from contextlib import closing
from dataclasses import replace

import pytest

from sunahead.backends.choice import choose_backend
from sunahead.backends.interface import BackendError
from sunahead.backends.trt.cache import KEPT_BUNDLES
from sunahead.backends.trt.gpu import tensorrt_expected
from sunahead.bundles.bundle import read_bundle
from sunahead.delivery.engines import build_engines
from support.bundles import OTHER_KEY, TRUSTED, saved, tiny_bundle
from support.commands import run_command, sunahead

LADDER = tiny_bundle(precisions=("int8", "fp16", "fp32"))


def chosen(state_dir, bundle=LADDER):
    choice = choose_backend(bundle, state_dir)
    with closing(choice.backend):
        return choice.backend.name, choice.note or "", choice.needs_build


@pytest.mark.usefixtures("in_process")
class TestInProcess:
    def test_engines_are_built_once_and_then_used(self, fake_gpu, tmp_path):
        assert chosen(tmp_path) == ("onnxruntime", "The TensorRT engines are not built yet.", True)
        build_engines(LADDER, tmp_path)
        build_engines(LADDER, tmp_path)
        assert chosen(tmp_path) == ("tensorrt-int8", "", False)
        assert len(fake_gpu.events("built")) == len(LADDER.graphs)
        build_engines(LADDER, tmp_path, rebuild=True)
        assert len(fake_gpu.events("built")) == 2 * len(LADDER.graphs)

    @pytest.mark.parametrize(
        ("faults", "backend", "reasons"),
        [
            ({"wrong": ["int8"]}, "tensorrt-fp16", ["int8 engines failed", "forecasts are off by"]),
            ({"unparsable": ["int8"], "nan": ["fp16"]}, "tensorrt-fp32", ["UNSUPPORTED_NODE", "NaN"]),
            ({"wrong": ["int8", "fp16", "fp32"]}, "onnxruntime", ["int8", "fp16", "fp32"]),
        ],
    )
    def test_a_wrong_engine_gives_way_to_the_next_precision(
        self, fake_gpu, tmp_path, faults, backend, reasons
    ):
        fake_gpu.set(**faults)
        build_engines(LADDER, tmp_path)
        name, note, needs_build = chosen(tmp_path)
        assert (name, needs_build) == (backend, False)
        assert all(reason in note for reason in reasons)

    def test_an_int8_engine_is_judged_by_its_forecasts_and_not_by_each_tensor(self, fake_gpu, tmp_path):
        fake_gpu.set(wrong=["int8"], only_in="values")  # an output that this bundle's blend gives no weight
        assert build_engines(LADDER, tmp_path).error == 0
        assert chosen(tmp_path) == ("tensorrt-int8", "", False)

    @pytest.mark.parametrize("change", [{"version": "10.16.2"}, {"gpu": "Another"}])
    def test_another_platform_never_loads_the_old_engines(self, fake_gpu, tmp_path, change):
        build_engines(LADDER, tmp_path)
        loaded = fake_gpu.events("loaded")
        fake_gpu.become(**change)
        assert chosen(tmp_path)[::2] == ("onnxruntime", True)
        assert fake_gpu.events("loaded") == loaded

    @pytest.mark.parametrize("pattern", ["*.engine", "*.json"])
    def test_a_damaged_cache_is_built_again(self, fake_gpu, tmp_path, pattern):
        build_engines(LADDER, tmp_path)
        damaged = next((tmp_path / "engines").glob(pattern))
        damaged.write_bytes(damaged.read_bytes()[:-1])
        assert chosen(tmp_path)[::2] == ("onnxruntime", True)
        build_engines(LADDER, tmp_path)
        assert chosen(tmp_path)[0] == "tensorrt-int8"

    def test_the_cache_stays_bounded(self, fake_gpu, tmp_path):
        for number in range(KEPT_BUNDLES + 2):
            build_engines(latest := tiny_bundle(bias=number / 100), tmp_path)
        assert len(list((tmp_path / "engines").glob("*.engine"))) == KEPT_BUNDLES + 1  # one graph is shared
        assert chosen(tmp_path, latest)[0] == "tensorrt-fp32"

    @pytest.mark.parametrize(
        ("change", "reason"),
        [
            ({"no_device": True}, "groups video and render"),
            ({"version": "8.6.2"}, "JetPack 6.2"),
            ({"fails": ["execute_async_v3"]}, "execute_async_v3 failed"),
        ],
    )
    def test_a_gpu_that_has_stopped_working_leaves_the_cpu(self, fake_gpu, tmp_path, change, reason):
        build_engines(LADDER, tmp_path)
        fake_gpu.become(**change)
        name, note, _ = chosen(tmp_path)
        assert name == "onnxruntime"
        assert reason in note

    def test_one_device_builds_for_a_fleet(self, fake_gpu, tmp_path, monkeypatch):
        monkeypatch.setattr("sunahead.config.device.INSTALLED_STATE_DIR", tmp_path)
        sunahead("engine", "build", saved(tmp_path, LADDER), "--out", tmp_path / "fleet.bundle")
        fleet = read_bundle(tmp_path / "fleet.bundle")
        assert (fleet.signer, len(fleet.engines)) == (None, 2)

        def builds(name, bundle):
            before = len(fake_gpu.events("built"))
            verdict = build_engines(bundle, tmp_path / name, TRUSTED)
            assert chosen(tmp_path / name, bundle)[0] == "tensorrt-int8"
            assert verdict.prebuilt == (len(fake_gpu.events("built")) == before)
            return not verdict.prebuilt

        signed = read_bundle(saved(tmp_path, fleet))
        assert not builds("same", signed)
        assert builds("unsigned", fleet)
        assert builds("untrusted", read_bundle(saved(tmp_path, fleet, OTHER_KEY)))
        assert builds("broken", replace(signed, engines=dict.fromkeys(signed.engines, b"rubbish")))
        fake_gpu.become("10.16.2")
        assert builds("upgraded", signed)

    def test_engine_check_passes_only_if_the_first_precision_does(self, fake_gpu, tmp_path, monkeypatch):
        path = saved(tmp_path, LADDER)
        for name, faults, expected in (("good", {}, 0), ("bad", {"wrong": ["int8"]}, 1)):
            (tmp_path / name).mkdir()
            monkeypatch.setattr("sunahead.config.device.INSTALLED_STATE_DIR", tmp_path / name)
            fake_gpu.set(**faults)
            result = run_command("engine", "check", path)
            assert (result.exit_code, "FAIL" in result.stdout) == (expected, bool(expected))
            assert "TensorRT 10.3.0, Stand-in" in result.stdout

    @pytest.mark.skipif(tensorrt_expected(), reason="needs a machine without TensorRT")
    def test_without_tensorrt_the_cpu_runs_and_the_engine_commands_fail(self, tmp_path, monkeypatch):
        monkeypatch.setattr("sunahead.config.device.INSTALLED_STATE_DIR", tmp_path)
        path = saved(tmp_path, LADDER)
        assert chosen(tmp_path) == ("onnxruntime", "", False)
        assert run_command("engine", "check", path).exit_code == 1
        with pytest.raises(BackendError, match="system-site-packages"):
            sunahead("engine", "build", path)
        monkeypatch.setattr("sunahead.backends.trt.gpu.on_jetson", lambda: True)
        assert "system-site-packages" in chosen(tmp_path)[1]


def test_a_builder_that_dies_costs_only_its_precision(fake_gpu, tmp_path):
    fake_gpu.set(crashes=["int8"])
    build_engines(LADDER, tmp_path)
    name, note, _ = chosen(tmp_path)
    assert name == "tensorrt-fp16"
    assert "process died (Killed)" in note
