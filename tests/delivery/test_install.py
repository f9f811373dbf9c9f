import os
from dataclasses import replace

import pytest

from sunahead.bundles.signature import sign
from sunahead.delivery.install import install
from sunahead.errors import SunaheadError
from support.bundles import KEY, OTHER_KEY, edited_manifest, padded, rezip, saved, tiny_bundle
from support.commands import sunahead
from support.keeper import Device

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def device(tmp_path):
    with Device(tmp_path, max_bundle_mb=1) as device:
        yield device


def test_a_running_service_follows_install_and_rollback(device, tmp_path):
    def after(*arguments):
        sunahead("bundle", *arguments, "--site", device.site_file)
        device.keeper.attend()
        return device.forecast().model

    assert device.forecast().model == "base-1"
    assert not device.store.folder.exists()
    assert [after("install", saved(tmp_path, tiny_bundle(n))) for n in (1, 2, 3)] == [
        "tiny-1",
        "tiny-2",
        "tiny-3",
    ]
    assert len(list(device.store.folder.glob("*.bundle"))) == 2
    assert "previous: tiny-2" in sunahead("bundle", "inspect", "--site", device.site_file)
    assert [after("rollback"), after("rollback")] == ["tiny-2", "base-1"]
    with pytest.raises(SunaheadError, match="nothing to roll back"):
        after("rollback")
    with pytest.raises(SunaheadError, match="--version 4"):  # a rollback does not reopen old versions
        after("install", tmp_path / "tiny-3.bundle")
    assert after("install", saved(tmp_path, tiny_bundle(99), key=None), "--force") == "tiny-99"
    assert device.store.read().highest_version == 3


def cut(path):
    path.write_bytes(path.read_bytes()[:-100])
    return path


def too_new(path):
    manifest = edited_manifest(path, format=3)
    return rezip(path, {"manifest.json": manifest, "signature.json": sign(manifest, KEY)})


NEXT = tiny_bundle(6)
BAD = {
    "is not signed": lambda folder: saved(folder, NEXT, None),
    "not trusted": lambda folder: saved(folder, NEXT, OTHER_KEY),
    "was altered": lambda folder: rezip(saved(folder, NEXT), {"graphs/expert.onnx": b""}),
    "truncated": lambda folder: cut(saved(folder, NEXT)),
    "is 1.1 MB, past the limit": lambda folder: saved(folder, padded(NEXT, 1_100_000)),
    "unpacks to 2.0 MB": lambda folder: saved(folder, replace(NEXT, engines={"0" * 64: bytes(2_000_000)})),
    "too new": lambda folder: too_new(saved(folder, NEXT)),
    "leaves its folder": lambda folder: rezip(saved(folder, NEXT), {"../../site.yaml": b""}),
    "version 5 and .* replay": lambda folder: saved(folder, tiny_bundle(5, name="other")),
    "version 4 and .* replay": lambda folder: saved(folder, tiny_bundle(4)),
    "no reference outputs": lambda folder: saved(folder, replace(NEXT, references=())),
    "off by": lambda folder: saved(folder, replace(NEXT, graphs=tiny_bundle(bias=0.5).graphs)),
    "cannot load the graph": lambda folder: saved(
        folder, replace(NEXT, graphs=NEXT.graphs | {"expert": b"?"})
    ),
    "settings": lambda folder: saved(
        folder, tiny_bundle(6, sampling=NEXT.manifest.sampling.model_copy(update={"settings": {}}))
    ),
}


def test_each_bad_bundle_is_refused_with_its_reason_and_changes_nothing(device, tmp_path):
    device.install(tiny_bundle(5))
    before = {path: path.read_bytes() for path in device.store.folder.iterdir()}
    for reason, make in BAD.items():
        with pytest.raises(SunaheadError, match=reason):
            install(make(tmp_path), device.site)
    assert {path: path.read_bytes() for path in device.store.folder.iterdir()} == before
    device.keeper.attend()
    assert device.forecast().model == "tiny-5"


def test_a_device_without_keys_takes_nothing(tmp_path):
    with Device(tmp_path, trusted_keys=[]) as device, pytest.raises(SunaheadError, match="no trusted key"):
        device.install(NEXT)


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_root_is_kept_out_of_the_service_users_folder(device, tmp_path):
    device.site.device.state_dir.mkdir()
    os.chown(device.site.device.state_dir, 54321, 54321)
    with pytest.raises(SunaheadError, match="sudo -u '#54321'"):
        sunahead("bundle", "install", saved(tmp_path, NEXT), "--site", device.site_file)
