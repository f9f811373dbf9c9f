import hashlib
import json
import struct
import tracemalloc
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sunahead.bundles.archive import MAX_FILES, MB, Archive, BundleError
from sunahead.bundles.bundle import read_bundle, write_bundle
from support.bundles import OTHER_KEY, TRUSTED, edited_manifest, members, padded, rezip, saved, tiny_bundle

FULL = padded(tiny_bundle(precisions=("int8", "fp16", "fp32"), training={"site": "Almería"}), 100)


@pytest.fixture
def path(tmp_path):
    return saved(tmp_path, FULL)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("original"), FULL)


def assert_same(bundle, other):
    for part in ("manifest", "graphs", "fallbacks", "engines"):
        assert getattr(bundle, part) == getattr(other, part)
    np.testing.assert_equal(
        [vars(each) for each in bundle.references], [vars(each) for each in other.references]
    )


def test_a_bundle_reads_back_as_written(path):
    bundle = read_bundle(path, TRUSTED)
    assert_same(bundle, FULL)
    assert bundle.signer == TRUSTED[0]
    assert bundle.precisions == ["int8", "fp16", "fp32"]


def test_writing_is_reproducible(path, tmp_path):
    assert saved(tmp_path / "again", read_bundle(path)).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(
    ("trial", "settings", "expected"), [(False, {}, 1), (True, {}, 2), (False, {"regress_batch": 1}, 2)]
)
def test_only_a_bundle_that_the_first_release_cannot_read_has_format_2(tmp_path, trial, settings, expected):
    sampling = FULL.manifest.sampling.model_copy(update={"settings": settings})
    manifest = FULL.manifest.model_copy(update={"trial": trial, "sampling": sampling})
    path = saved(tmp_path, replace(FULL, manifest=manifest))
    assert read_bundle(path).manifest.format == expected
    assert ("trial" in json.loads(members(path)["manifest.json"])) == trial


def test_an_expert_that_takes_more_than_the_first_release_gives_needs_format_2(tmp_path):
    expert = next(each for each in FULL.references if each.graph == "expert")
    newer = replace(expert, inputs=expert.inputs | {"headroom": np.zeros((1, 1), np.float32)})
    path = saved(tmp_path, replace(FULL, references=(*FULL.references, newer)))
    assert read_bundle(path).manifest.format == 2


def test_a_bundle_unzipped_and_zipped_again_keeps_its_signature(path):
    assert_same(read_bundle(rezip(path, {"graphs/": b""}, zipfile.ZIP_STORED), TRUSTED), FULL)


def test_unsigned_and_foreign_bundles_are_refused_only_where_keys_are_asked_for(tmp_path):
    for key, reason in ((None, "is not signed"), (OTHER_KEY, "not trusted .SHA256:")):
        path = saved(tmp_path, FULL, key)
        assert_same(read_bundle(path), FULL)
        for trusted in (TRUSTED, ()):
            with pytest.raises(BundleError, match=reason):
                read_bundle(path, trusted)


def test_nothing_past_the_manifest_is_unpacked_before_the_signature_is_checked(tmp_path, monkeypatch):
    unpacked, read = [], Archive.read
    monkeypatch.setattr(Archive, "read", lambda self, name: unpacked.append(name) or read(self, name))
    with pytest.raises(BundleError):
        read_bundle(saved(tmp_path, FULL, OTHER_KEY), TRUSTED)
    assert unpacked == ["manifest.json", "signature.json"]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"graphs/expert.onnx": b"other"}, "altered: 'graphs/expert.onnx' does not match"),
        ({"graphs/expert.onnx": FULL.graphs["expert"][::-1]}, "does not match its hash"),
        ({"graphs/expert.onnx": None}, "'graphs/expert.onnx' was removed"),
        ({"graphs/extra.onnx": b""}, "'graphs/extra.onnx' was added"),
        ({"signature.json": b"{}"}, "altered after it was signed"),
        ({"manifest.json": None}, "has no manifest.json"),
        ({"manifest.json": b" " * 3 * MB}, "manifest past the limit"),
        *(({name: b""}, "leaves its folder") for name in ("../x", "/etc/x", "a/../../x", "..\\x", "C:x")),
    ],
)
def test_a_changed_archive_is_refused_with_the_reason(path, changes, reason):
    with pytest.raises(BundleError, match=reason) as refusal:
        read_bundle(rezip(path, changes), TRUSTED)
    assert str(refusal.value).startswith(f"{path} ")


def test_a_raised_version_breaks_the_signature(path):
    with pytest.raises(BundleError, match="altered after it was signed"):
        read_bundle(rezip(path, {"manifest.json": edited_manifest(path, version=2)}))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"format": 3, "name": None, "novelty": 1}, "too new: it has format 3"),
        ({"name": "a/#"}, 'broken manifest at "name"'),
        ({"precision": "fp32"}, "fallback at fp16, which is not above"),
        ({"training": {"deep": json.loads("[" * 500 + "]" * 500)}}, "recursion limit"),
    ],
)
def test_a_broken_manifest_is_refused(path, changes, reason):
    with pytest.raises(BundleError, match=reason):
        read_bundle(rezip(path, {"manifest.json": edited_manifest(path, **changes), "signature.json": None}))


def test_files_that_are_no_bundle_are_named_as_such(path, tmp_path):
    whole = path.read_bytes()
    for content, reason in (
        (b"", "truncated"),
        (whole[:-30], "truncated"),
        (b"<html>", "not a model bundle"),
    ):
        path.write_bytes(content)
        with pytest.raises(BundleError, match=reason):
            read_bundle(path)
    for missing, reason in ((tmp_path, "is not a file"), (tmp_path / "none", "does not exist")):
        with pytest.raises(BundleError, match=reason):
            read_bundle(missing)


def test_duplicate_names_and_unbounded_packing_are_refused(path, original):
    with zipfile.ZipFile(path, "a") as archive, pytest.warns(UserWarning, match="Duplicate"):
        archive.writestr("manifest.json", "{}")
    with pytest.raises(BundleError, match="twice"):
        read_bundle(path)
    path.write_bytes(original.read_bytes())
    with pytest.raises(BundleError, match="another method than deflate"):
        read_bundle(rezip(path, {}, zipfile.ZIP_BZIP2))


def refusal_and_peak(path, **options):
    tracemalloc.start()
    try:
        with pytest.raises(BundleError) as refusal:
            read_bundle(path, **options)
        return str(refusal.value), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_oversized_files_and_zip_bombs_are_refused_without_being_read(path, tmp_path):
    bomb = saved(tmp_path / "bomb", replace(FULL, engines={"0" * 64: bytes(20 * MB)}))
    with path.open("ab") as file:
        file.truncate(3000 * MB)  # sparse
    for file, options, reason in (
        (path, {}, "is 3000.0 MB"),
        (bomb, {"max_bytes": MB}, "unpacks to 20.0 MB"),
    ):
        message, peak = refusal_and_peak(file, **options)
        assert reason in message
        assert peak < 2 * MB


def test_a_member_that_lies_about_its_size_is_cut_short(path):
    content = rezip(path, {"manifest.json": bytes(20 * MB)}).read_bytes()
    path.write_bytes(content.replace(struct.pack("<I", 20 * MB), struct.pack("<I", 1000)))
    message, peak = refusal_and_peak(path)
    assert "does not unpack" in message
    assert peak < 2 * MB


@pytest.mark.parametrize("name_length", [4, 1000])
def test_too_many_files_are_refused(path, name_length):
    rezip(path, {f"{number:0{name_length}}": b"" for number in range(MAX_FILES)}, zipfile.ZIP_STORED)
    message, peak = refusal_and_peak(path)
    assert f"more than the {MAX_FILES} files" in message
    assert peak < 2 * MB


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"graphs": {"forecast": b""}}, "no 'expert' graph"),
        ({"graphs": FULL.graphs | {"../x": b""}}, "no part of a bundle"),
        ({"fallbacks": {"fp32": {"other": b""}}}, "fallback for a graph that it lacks"),
        ({"references": FULL.references[:1]}, "do not cover each graph"),
    ],
)
def test_an_unreadable_bundle_is_not_written(path, changes, reason):
    before = path.read_bytes()
    with pytest.raises(BundleError, match=reason):
        write_bundle(replace(FULL, **changes), path)
    assert path.read_bytes() == before


@settings(max_examples=8 * settings().max_examples)
@given(data=st.data())
def test_damage_anywhere_is_refused_or_changes_nothing(original, data):
    content = bytearray(original.read_bytes())
    # The index at the end is small but steers all the rest, so half of the damage goes there.
    places = st.integers(0, len(content) - 1) | st.integers(content.index(b"PK\x01\x02"), len(content) - 1)
    for place, new in data.draw(st.lists(st.tuples(places, st.binary(max_size=4)), min_size=1, max_size=3)):
        content[place : place + max(len(new), 1)] = new
    damaged = original.with_name("damaged")
    damaged.write_bytes(content[: data.draw(st.none() | st.none() | places)])
    try:
        bundle = read_bundle(damaged, TRUSTED)
    except BundleError as error:
        assert str(error).isprintable()
    else:
        assert_same(bundle, FULL)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=5,
)


@settings(max_examples=4 * settings().max_examples)
@given(data=st.data(), value=JSON)
def test_any_value_anywhere_in_the_manifest_is_read_or_refused(original, data, value):
    files = members(original)
    node = manifest = json.loads(files["manifest.json"])
    while True:
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
        if not (node[key] and isinstance(node[key], dict | list) and data.draw(st.integers(0, 4))):
            break
        node = node[key]
    node[key] = value
    changed = original.with_name("changed")
    changed.write_bytes(original.read_bytes())
    rezip(changed, {"manifest.json": json.dumps(manifest), "signature.json": None}, zipfile.ZIP_STORED)
    try:
        bundle = read_bundle(changed)
    except BundleError as error:
        assert str(error).isprintable()
    else:
        assert bundle.graphs == FULL.graphs


def test_the_manifest_lists_every_other_file_by_hash_and_size(path):
    files = members(path)
    listed = json.loads(files.pop("manifest.json"))["files"]
    del files["signature.json"]
    assert listed == {
        name: {"sha256": hashlib.sha256(content).hexdigest(), "size": len(content)}
        for name, content in files.items()
    }
