"""What each part of the default model is trained on."""

import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from sunahead.sampling.history import AHEAD_MIN, LEVELS, NOW
from sunahead_train.default.blocks import KNOTS_MIN
from sunahead_train.first_release.context import Context
from sunahead_train.first_release.expert import meter_features
from sunahead_train.first_release.generator import CHANGE_SCALE, FUTURE, SKY
from sunahead_train.first_release.model import METER_SHAPES, DefaultModel

Batch = dict[str, Tensor]
AT_KNOTS = (KNOTS_MIN - 1).tolist()
MEMBERS = 4
RAMP_WINDOWS_MIN = (5, 15, 30)


def expert_loss(model: DefaultModel, batch: Batch) -> Tensor:
    return _quantile_loss(expert_change(model, batch)[1], batch)


def autoencoder_loss(model: DefaultModel, batch: Batch) -> dict[str, Tensor]:
    pictures = batch["pictures"][:, 0] / 255
    latents = model.autoencoder.encode(pictures)
    # Noise and a pull to zero give the latent a smooth, unit-sized space for the flow to work in.
    noisy = latents + 0.1 * torch.randn_like(latents)
    index_error = (model.autoencoder.index(noisy) - batch["latest"]).abs() * batch["known"][:, -1:]
    return {
        "picture": 100 * mse_loss(model.autoencoder.decode(noisy), pictures),
        "index": index_error.mean(),
        "size": 0.1 * (latents.square().mean(0) - 1).square().mean(),
    }


def direct_loss(model: DefaultModel, batch: Batch) -> Tensor:
    return _quantile_loss(encode(model, model.context, batch)[2], batch)


def outlook_loss(model: DefaultModel, batch: Batch) -> Tensor:
    return _quantile_loss(encode(model, model.outlook, batch)[2], batch)


def generator_loss(model: DefaultModel, batch: Batch) -> dict[str, Tensor]:
    """Flow matching keeps the futures like real skies; the ensemble CRPS makes their power right."""
    with torch.no_grad():
        summary, states, change = encode(model, model.outlook, batch)
        latents = model.autoencoder.encode(batch["pictures"] / 255)
    sky = latents[:, 0]
    condition = model.flow.prepare(summary, states, sky)
    noise = torch.randn(len(sky), MEMBERS, FUTURE, device=sky.device)
    futures = model.sample(noise, condition)
    head_condition, curves = model.head.prepare(summary, sky, change)
    sunniness = model.head.sunniness(futures, head_condition)
    paths = model.head.along(sunniness, curves)

    # A lead time with no frame takes a generated sky and is left out of the loss.
    seen = batch["future_seen"].repeat_interleave(SKY, 1)[:, None]
    real = torch.where(
        seen, (latents[:, 1:] - sky[:, None]).flatten(1)[:, None] / CHANGE_SCALE, futures[:, :1].detach()
    )
    start, time = torch.randn_like(real), torch.rand_like(real[..., :1])
    error = model.flow(start + time * (real - start), time, condition) - (real - start)

    truth, weights = batch["truth"] - batch["latest"], _weights(batch)
    # Scores of single minutes say nothing of how minutes hang together, and ramps depend on just that.
    shapes = _ensemble_crps(_shape(paths), _shape(truth), weights[:, :1])
    # In kW the tails hardly count; as standard scores they do, and so do calm days.
    real_sunniness = model.head.score_of(truth[:, None], curves)[:, 0]
    return {
        "sunniness": _ensemble_crps(sunniness, real_sunniness, weights / weights[:, :1].clamp(min=1e-3)),
        "flow": 0.3 * (error.square() * seen).mean(),
        "paths": _ensemble_crps(paths, truth, weights),
        "shapes": 0.3 * shapes,
    }


def encode(model: DefaultModel, encoder: Context, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
    """Return the summary, the lead states and the direct head's change from the latest index."""
    with torch.no_grad():
        features, change = expert_change(model, batch)
    rings, cone = (_as_another_camera(batch[name].float(), batch.get("camera")) for name in ("rings", "cone"))
    motion = torch.cat([batch["motion"].float(), batch["simulated"]], 1)
    return encoder(features, batch["past"], change, rings, cone, motion)


def _as_another_camera(cells: Tensor, camera: Tensor | None) -> Tensor:
    if camera is None:
        return cells
    gain, level, gradient = camera[:, :, None, None].unbind(1)
    return cells * gain.exp() + cells[..., -1:] * level + cells[..., -2:-1] * gradient


def expert_change(model: DefaultModel, batch: Batch) -> tuple[Tensor, Tensor]:
    features = meter_features(*(batch[name] for name in METER_SHAPES))
    return features, model.expert.at_knots(features, torch.zeros_like(batch["latest"]), batch["simulated"])


def _weights(batch: Batch) -> Tensor:
    """Weigh errors [batch, AHEAD_MIN] as power, with more on calm skies and the near future.

    The weights depend on the inputs alone, so the scores stay proper.
    """
    past = batch["past"][:, -30:]
    unrest = (past[:, 1:] - past[:, :-1]).abs().mean(1, keepdim=True) + 0.1 * (1 - batch["known"][:, -1:])
    minutes = torch.arange(1, AHEAD_MIN + 1, device=past.device)
    return (batch["clear_sky"][:, NOW + 1 :] + 0.05) * (unrest + 0.004) ** -0.35 * 15 / (minutes + 10) ** 0.6


def _quantile_loss(change: Tensor, batch: Batch) -> Tensor:
    truth = (batch["truth"] - batch["latest"])[:, AT_KNOTS]
    error, levels = truth.nan_to_num()[..., None] - change, change.new_tensor(LEVELS)
    pinball = 2 * torch.maximum(levels * error, (levels - 1) * error).mean(2)
    return (pinball * _weights(batch)[:, AT_KNOTS] * truth.isfinite()).mean()


def _ensemble_crps(members: Tensor, truth: Tensor, weights: Tensor) -> Tensor:
    """Almost-fair CRPS (Lang et al. 2024, arXiv 2412.15832) of members [batch, MEMBERS, n]."""
    error = (members - truth.nan_to_num()[:, None]).abs().mean(1)
    pairs = sum((members[:, gap:] - members[:, :-gap]).abs().sum(1) for gap in range(1, MEMBERS))
    crps = error - (1 - 0.05 / MEMBERS) * pairs / (MEMBERS * (MEMBERS - 1))
    return (crps * weights * truth.isfinite()).mean()


def _shape(paths: Tensor) -> Tensor:
    """Return each window's lowest and highest point and its mean step."""
    steps = (paths[..., 1:] - paths[..., :-1]).abs()
    parts = [
        part
        for minutes in RAMP_WINDOWS_MIN
        for part in (
            paths[..., :minutes].amin(-1),
            paths[..., :minutes].amax(-1),
            4 * steps[..., :minutes].mean(-1),
        )
    ]
    return torch.stack(parts, -1)
