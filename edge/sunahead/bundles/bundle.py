"""Reading and writing the bundle file."""

import zipfile
from dataclasses import dataclass
from pathlib import Path

from sunahead.atomic import replacing
from sunahead.bundles.manifest import Manifest

DEFAULT_BUNDLE = Path(__file__).with_name("default.bundle")


@dataclass(frozen=True, eq=False)
class Bundle:
    manifest: Manifest
    graphs: dict[str, bytes]  # ONNX by name; "expert" is always among them


def read_bundle(path: Path) -> Bundle:
    with zipfile.ZipFile(path) as archive:
        graphs = {
            Path(name).stem: archive.read(name) for name in archive.namelist() if name.endswith(".onnx")
        }
        return Bundle(Manifest.model_validate_json(archive.read("manifest.json")), graphs)


def write_bundle(bundle: Bundle, path: Path) -> None:
    with replacing(path) as stream, zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("manifest.json", bundle.manifest.model_dump_json())
        for name, graph in bundle.graphs.items():
            archive.writestr(f"graphs/{name}.onnx", graph)
