"""Which sampling loop a bundle's manifest asks for."""

from collections.abc import Callable

from pydantic import ValidationError

from sunahead.backends.interface import Backend
from sunahead.bundles.manifest import Sampling
from sunahead.errors import SunaheadError
from sunahead.sampling.fields.sampler import FieldSampler
from sunahead.sampling.first_release.flow import FlowSampler
from sunahead.sampling.frames.diffusion import DiffusionSampler
from sunahead.sampling.frames.direct import DirectSampler
from sunahead.sampling.frames.transformer import TransformerSampler
from sunahead.sampling.history import Sampler

SAMPLERS: dict[tuple[str, str], Callable[[Sampling, Backend], Sampler]] = {
    ("diffusion", "cloud-fields"): FieldSampler,
    ("diffusion", "sun-views"): FlowSampler,
    ("diffusion", "frames"): DiffusionSampler,
    ("transformer", "frames"): TransformerSampler,
    ("direct", "frames"): DirectSampler,
}


def make_sampler(sampling: Sampling, backend: Backend) -> Sampler:
    kind = f"{sampling.sampler} sampler on {sampling.inputs}"
    if (sampling.sampler, sampling.inputs) not in SAMPLERS:
        raise SunaheadError(f"The bundle asks for a {kind}, which this Sunahead lacks. Upgrade Sunahead.")
    try:
        return SAMPLERS[sampling.sampler, sampling.inputs](sampling, backend)
    except ValidationError as error:
        problem = error.errors()[0]
        raise SunaheadError(
            f"The bundle's settings for its {kind} are wrong at {problem['loc']}: {problem['msg']}. "
            "Export it again, or upgrade Sunahead."
        ) from None
