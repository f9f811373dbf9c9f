"""How large a bundle will be, known before any of the work of exporting it."""

import math

from sunahead.bundles.archive import MAX_BYTES, MB
from sunahead.bundles.manifest import Precision
from sunahead.config.updates import UpdateSettings
from sunahead.errors import SunaheadError
from sunahead_export.layers import graphs_of, layers_run_by, weight_of
from sunahead_train.presets.base import Model

WEIGHT_BYTES: dict[Precision, int] = {"int8": 1, "fp16": 2, "fp32": 4}
FALLBACK_BYTES: dict[Precision, int] = {"int8": 2, "fp16": 4, "fp32": 0}
DEVICE_LIMIT_MB = UpdateSettings().max_bundle_mb


def check_size(model: Model, precision: Precision, fallback: bool, prune: float) -> str:
    """Return a line on the unpacked size to expect, or refuse a model whose bundle could not be written.

    The size is that of the weight layers, which each graph holds for itself, and of the inputs of the
    reference runs. `prune` is the largest share of channels that may go.
    """
    graphs = graphs_of(model)
    weights = {
        name: sum(weight_of(layer).numel() for layer in layers_run_by(graph, model).values())
        for name, graph in graphs.items()
    }
    for name, count in weights.items():
        if (size := count * WEIGHT_BYTES["fp32"]) > MAX_BYTES:
            raise SunaheadError(
                f"The graph '{name}' has {size / MB:,.0f} MB of weights before it is compressed, and ONNX "
                f"holds {MAX_BYTES // MB} MB. Train a smaller model, or one with fewer folds."
            )
    weight_bytes = sum(weights.values()) * (WEIGHT_BYTES[precision] + fallback * FALLBACK_BYTES[precision])
    input_bytes = sum(example.nbytes for graph in graphs.values() for example in graph.inputs.values())
    # At best pruning shortens both sides of every matrix.
    if (least := weight_bytes * (1 - prune) ** 2 + input_bytes) > MAX_BYTES:
        raise SunaheadError(
            f"The bundle would unpack to about {least / MB:,.0f} MB or more, past the limit of "
            f"{MAX_BYTES // MB} MB. Use --no-fallback, --precision int8 or more --prune, or a smaller model."
        )
    size = weight_bytes + input_bytes
    expected = f"Before any pruning, the bundle will unpack to about {size / MB:,.1f} MB."
    if size > MAX_BYTES:
        return f"{expected} It will be refused unless pruning brings that under {MAX_BYTES // MB} MB."
    return f"{expected} {device_limit_note(size)}".rstrip()


def device_limit_note(size_bytes: int) -> str:
    if size_bytes <= DEVICE_LIMIT_MB * MB:
        return ""
    return (
        f"A device takes {DEVICE_LIMIT_MB} MB by default; this needs updates.max_bundle_mb of at least "
        f"{math.ceil(size_bytes / MB)} in its site file."
    )
