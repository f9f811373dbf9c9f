"""The default model's three sources for many cases at once, as the device would compute them one by one."""

import numpy as np
import torch

from sunahead.forecasting.blend import path_quantiles
from sunahead.sampling.first_release.flow import draw_noise
from sunahead.sampling.history import NOW
from sunahead.solar.plant import INDEX_OFFSET
from sunahead_train.first_release import losses
from sunahead_train.first_release.cases import Arrays, Cases
from sunahead_train.first_release.generator import FUTURE
from sunahead_train.first_release.model import BATCH, DefaultModel
from sunahead_train.loop.run import to_tensors

CASES_A_BATCH = 256
LOWEST_SUN = np.cos(np.radians(80))


def predict(model: DefaultModel, cases: Cases, meter: bool, most: int, rng: np.random.Generator) -> Arrays:
    """Return the arguments of `fit_blend` for up to `most` cases spread over the set."""
    numbers = np.arange(0, len(cases), -(-len(cases) // most))
    batches = np.array_split(numbers, -(-len(numbers) // CASES_A_BATCH))
    return joined([_predict_batch(model, cases.take(batch, not meter, skies=True), rng) for batch in batches])


def joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


@torch.no_grad()
def _predict_batch(model: DefaultModel, arrays: Arrays, rng: np.random.Generator) -> Arrays:
    device = model.expert.prior.device
    batch = to_tensors(arrays, device)
    latest = batch["latest"][:, None]
    summary, states, curves = losses.encode(model, model.outlook, batch)
    sky = model.autoencoder.encode(batch["pictures"][:, 0] / 255)
    noise = to_tensors(draw_noise(rng, len(sky) * BATCH, BATCH, FUTURE), device)
    futures = model.sample(noise, model.flow.prepare(summary, states, sky))
    paths = latest + model.head(futures, *model.head.prepare(summary, sky, curves))
    return {
        "truth": np.where(arrays["sun_height"][:, NOW + 1 :] > LOWEST_SUN, arrays["truth"], np.nan),
        "scale": arrays["clear_sky"][:, NOW + 1 :] + INDEX_OFFSET,
        "expert": model.to_minutes(latest + losses.expert_change(model, batch)[1]).cpu().numpy(),
        "generator": path_quantiles(paths.cpu().numpy()).astype(np.float32),
        "direct": model.to_minutes(latest + losses.encode(model, model.context, batch)[2]).cpu().numpy(),
    }
