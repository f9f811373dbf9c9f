"""Reading and writing the bundle file. docs/reference/bundles.md describes the format."""

import hashlib
import json
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from pydantic import ValidationError

from sunahead.bundles.archive import (
    MAX_BYTES,
    MB,
    Archive,
    BundleError,
    check_size,
    naming,
    open_archive,
    write_archive,
)
from sunahead.bundles.manifest import (
    FORMAT,
    PRECISIONS,
    Manifest,
    Precision,
    StoredArray,
    StoredFile,
    StoredManifest,
    StoredReference,
)
from sunahead.bundles.signature import check_signer, sign, signer_of

DEFAULT_BUNDLE = Path(__file__).with_name("default.bundle")
MAX_MANIFEST_BYTES = 2 * MB
_MANIFEST, _SIGNATURE = "manifest.json", "signature.json"
_LAYOUT = re.compile(
    r"(graphs|fallbacks/fp16|fallbacks/fp32)/[\w-]{1,64}\.onnx"
    r"|arrays/[0-9a-f]{64}\.bin|engines/[0-9a-f]{64}\.engine",
    re.ASCII,
)


@dataclass(frozen=True, eq=False)
class Reference:
    """One run of a graph on the workstation, for a device to repeat."""

    graph: str
    precision: Precision
    tolerance: float  # the largest relative error that counts as the same result
    inputs: dict[str, np.ndarray]
    outputs: dict[str, np.ndarray]  # thinned, see backends.reference


@dataclass(frozen=True, eq=False)
class Bundle:
    manifest: Manifest
    graphs: dict[str, bytes]  # ONNX by name; "expert" is always among them
    # For a GPU that gets `graphs` wrong: at each higher precision, the graphs that differ from them.
    fallbacks: dict[Precision, dict[str, bytes]] = field(default_factory=dict)
    references: tuple[Reference, ...] = ()
    engines: dict[str, bytes] = field(default_factory=dict)  # prebuilt TensorRT engines by key
    signer: str | None = None  # the public key whose signature `read_bundle` verified

    @property
    def precisions(self) -> list[Precision]:
        """What the bundle offers, in the order to try."""
        return [p for p in PRECISIONS if p == self.manifest.precision or p in self.fallbacks]

    def graphs_at(self, precision: Precision) -> dict[str, bytes]:
        return self.graphs | self.fallbacks.get(precision, {})


def read_bundle(
    path: Path | str,
    trusted_keys: Collection[str] | None = None,
    *,
    max_bytes: int = MAX_BYTES,
    called: str | None = None,
) -> Bundle:
    """Read a bundle and check all of it. Errors name it `called`, or else by its path.

    With `trusted_keys`, nothing past the manifest is unpacked unless one of those keys signed it.
    """
    with naming(called or path), open_archive(Path(path), max_bytes) as archive:
        text, signer = _signed_manifest(archive, trusted_keys)
        stored = _parse_manifest(text)
        return _assemble(stored, _checked_files(archive, stored), signer)


def write_bundle(bundle: Bundle, path: Path, key: Ed25519PrivateKey | None = None) -> None:
    """Write a bundle, signed if there is a `key`. One that could not be read back is refused."""
    files = {f"graphs/{name}.onnx": graph for name, graph in bundle.graphs.items()}
    for precision, graphs in bundle.fallbacks.items():
        files |= {f"fallbacks/{precision}/{name}.onnx": graph for name, graph in graphs.items()}
    files |= {f"engines/{name}.engine": engine for name, engine in bundle.engines.items()}

    def store(array: np.ndarray) -> StoredArray:
        content = array.astype(array.dtype.newbyteorder("<")).tobytes()
        digest = _sha256(content)
        files[f"arrays/{digest}.bin"] = content  # named by content, so shared inputs are stored once
        return StoredArray.model_validate({"sha256": digest, "dtype": array.dtype.name, "shape": array.shape})

    references = tuple(
        StoredReference(
            graph=reference.graph,
            precision=reference.precision,
            tolerance=reference.tolerance,
            inputs={name: store(array) for name, array in reference.inputs.items()},
            outputs={name: store(array) for name, array in reference.outputs.items()},
        )
        for reference in bundle.references
    )
    listing = {
        name: StoredFile(sha256=_sha256(content), size=len(content)) for name, content in files.items()
    }
    stored = StoredManifest(**dict(bundle.manifest), files=listing, references=references)
    stored = stored.model_copy(update={"format": stored.oldest_format})
    text = stored.model_dump_json(exclude=None if stored.trial else {"trial"}).encode()
    with naming(f"{path} was not written: it"):
        check_size("unpacks to", len(text) + sum(map(len, files.values())), MAX_BYTES)
        _check_manifest_size(len(text))
        _assemble(_parse_manifest(text), files, None)
    write_archive({_MANIFEST: text} | ({_SIGNATURE: sign(text, key)} if key else {}) | files, path)


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _check_manifest_size(size: int) -> None:
    if size > MAX_MANIFEST_BYTES:
        raise BundleError(f"has a manifest past the limit of {MAX_MANIFEST_BYTES // MB} MB. Export it again.")


def _signed_manifest(archive: Archive, trusted_keys: Collection[str] | None) -> tuple[bytes, str | None]:
    if _MANIFEST not in archive.sizes:
        raise BundleError(f"is not a model bundle: it has no {_MANIFEST}. `sunahead export` writes one.")
    _check_manifest_size(archive.sizes[_MANIFEST] + archive.sizes.get(_SIGNATURE, 0))
    text = archive.read(_MANIFEST)
    signer = signer_of(text, archive.read(_SIGNATURE)) if _SIGNATURE in archive.sizes else None
    if trusted_keys is not None:
        check_signer(signer, trusted_keys)
    return text, signer


def _parse_manifest(text: bytes) -> StoredManifest:
    try:
        return StoredManifest.model_validate_json(text)
    except ValidationError as error:
        problems = error.errors(include_url=False)
    # A later format may differ anywhere, so its number outranks every other complaint.
    for problem in problems:
        if problem["loc"] == ("format",) and isinstance(problem["input"], int) and problem["input"] > FORMAT:
            raise BundleError(
                f"is too new: it has format {problem['input']} and this Sunahead reads up to {FORMAT}. "
                "Upgrade Sunahead."
            )
    where = json.dumps(".".join(map(str, problems[0]["loc"]))[:80] or _MANIFEST)
    raise BundleError(f"has a broken manifest at {where}: {problems[0]['msg']}. Export it again.")


def _checked_files(archive: Archive, stored: StoredManifest) -> dict[str, bytes]:
    present = archive.sizes.keys() - {_MANIFEST, _SIGNATURE}
    if odd := sorted(present ^ stored.files.keys()):
        change = "added" if odd[0] in present else "removed"
        raise BundleError(f"was altered: {odd[0][:80]!r} was {change}. Copy or export it again.")
    files = {}
    for name, listed in stored.files.items():
        # The size comes first, so that no more is unpacked than the signer vouched for.
        if archive.sizes[name] != listed.size or _sha256(content := archive.read(name)) != listed.sha256:
            raise BundleError(f"was altered: {name[:80]!r} does not match its hash. Copy or export it again.")
        files[name] = content
    return files


def _assemble(stored: StoredManifest, files: dict[str, bytes], signer: str | None) -> Bundle:
    def require(condition: object, fault: str) -> None:
        if not condition:
            raise BundleError(f"{fault}. Export it again.")

    def folder(name: str) -> dict[str, bytes]:
        return {Path(path).stem: content for path, content in files.items() if path.startswith(f"{name}/")}

    def load(array: StoredArray) -> np.ndarray:
        try:
            values = np.frombuffer(
                files[f"arrays/{array.sha256}.bin"], np.dtype(array.dtype).newbyteorder("<")
            )
            return values.reshape(array.shape)
        except (KeyError, ValueError):
            raise BundleError(
                "has a reference array that is missing or misshapen. Export it again."
            ) from None

    for name in files:
        require(_LAYOUT.fullmatch(name), f"holds {name[:80]!r}, which is no part of a bundle")
    graphs = folder("graphs")
    require("expert" in graphs, "has no 'expert' graph")
    fallbacks = {precision: found for precision in PRECISIONS if (found := folder(f"fallbacks/{precision}"))}
    for precision, found in fallbacks.items():
        higher = PRECISIONS.index(precision) > PRECISIONS.index(stored.precision)
        require(higher, f"has a fallback at {precision}, which is not above its own {stored.precision}")
        require(found.keys() <= graphs.keys(), "has a fallback for a graph that it lacks")
    references = tuple(
        Reference(
            each.graph,
            each.precision,
            each.tolerance,
            {name: load(array) for name, array in each.inputs.items()},
            {name: load(array) for name, array in each.outputs.items()},
        )
        for each in stored.references
    )
    manifest = Manifest(**{name: getattr(stored, name) for name in Manifest.model_fields})
    bundle = Bundle(manifest, graphs, fallbacks, references, folder("engines"), signer)
    needed = {(graph, precision) for graph in graphs for precision in bundle.precisions}
    covered = {(each.graph, each.precision) for each in references}
    require(not covered or covered == needed, "has references that do not cover each graph and precision")
    return bundle
