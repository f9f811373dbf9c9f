"""Finding, building and checking the networks that other packages offer."""

import inspect
import json
from collections.abc import Mapping
from importlib.metadata import entry_points
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from sunahead.errors import SunaheadError
from sunahead_train.own_network import PowerForecaster, PowerRegressor, Shape, SkyGenerator

GROUP = "sunahead.networks"
KINDS = (PowerForecaster, PowerRegressor, SkyGenerator)
TRIAL_BATCH = 2
N = TypeVar("N", bound=nn.Module)


def installed_names() -> list[str]:
    return sorted(entry_points(group=GROUP).names)


def network_class(name: str) -> type[nn.Module]:
    points = list(entry_points(group=GROUP, name=name))
    if not points:
        raise SunaheadError(f"No installed package offers the network '{name}'. Install the one that does.")
    if len(targets := sorted({point.value for point in points})) > 1:
        raise SunaheadError(f"{' and '.join(targets)} are both named '{name}'. Rename one entry point.")
    try:
        found = points[0].load()
    except Exception as error:  # importing a package can raise anything
        raise SunaheadError(f"The network '{name}' does not load from {targets[0]}: {error!r}") from error
    if not (isinstance(found, type) and issubclass(found, KINDS)):
        kinds = ", ".join(kind.__name__ for kind in KINDS)
        raise SunaheadError(f"{targets[0]} must subclass one of {kinds}, from sunahead_train.own_network.")
    return found


def default_options(network: type[nn.Module]) -> dict[str, Any]:
    """Return the constructor's arguments after the shape, as a checkpoint will store them."""
    arguments = list(inspect.signature(network).parameters.values())[1:]
    try:
        return json.loads(json.dumps({argument.name: argument.default for argument in arguments}))
    except TypeError:
        raise SunaheadError(
            f"Each argument of {network.__name__} after the shape needs a default that JSON can hold."
        ) from None


def build_installed(name: str, kind: type[N], shape: Shape, options: Mapping[str, Any]) -> N:
    """Return the network, having run it once, so that a broken contract shows before any training."""
    found = network_class(name)
    if not issubclass(found, kind):
        raise SunaheadError(f"The network '{name}' is no {kind.__name__}, which is needed here.")
    try:
        network = found(shape, **options)
        inputs, wanted = _trial(network, shape)
        with torch.no_grad():
            result = network.eval()(*inputs)
    except Exception as error:
        frames = inspect.trace()
        where = ([frame for frame in frames if frame.filename == inspect.getfile(found)] or frames)[-1]
        raise SunaheadError(
            f"The network '{name}' fails for {shape}, at {where.filename}:{where.lineno}: {error!r}"
        ) from error
    if (got := list(result.shape) if isinstance(result, Tensor) else type(result).__name__) != wanted:
        raise SunaheadError(f"For a batch of {TRIAL_BATCH}, '{name}' must return {wanted}, and gave {got}.")
    return network.train()


def _trial(network: nn.Module, shape: Shape) -> tuple[list[Tensor | None], list[int]]:
    """Return example inputs, and the shape of the output."""
    picture = [shape.channels, shape.size_px, shape.size_px]
    frames, per_frame = (torch.zeros(TRIAL_BATCH, shape.past_frames, *rest) for rest in (picture, []))
    if isinstance(network, PowerRegressor):
        side = torch.zeros(TRIAL_BATCH, shape.side_inputs) if shape.side_inputs else None
        return [frames[:, 0], side], [TRIAL_BATCH, 1]
    if isinstance(network, SkyGenerator):
        noise = torch.zeros(TRIAL_BATCH, network.noise_size)
        return [frames, per_frame, noise], [TRIAL_BATCH, shape.leads, *picture]
    return [frames, per_frame, per_frame, per_frame], [TRIAL_BATCH, shape.leads]
