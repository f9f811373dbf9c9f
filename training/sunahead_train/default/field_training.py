"""Training the generator on pixels of later frames, which needs no meter."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sunahead.sampling.fields.futures import NOISE_NUMBERS
from sunahead.sampling.fields.grid import FIELD_PLANE, FIELD_PX, HALF_OPAQUE_DEPTH, plane_pixels
from sunahead.sampling.history import AHEAD_MIN
from sunahead.sampling.plane import to_plane
from sunahead_train.data.array_file import Arrays
from sunahead_train.default.generator import Generator, Start

Days = Sequence[tuple[Sequence[Arrays], float]]
"""Groups of `followed_arrays`, each with its share of every batch."""

LATER_FRAMES, PAIRS, MEMBERS = 4, 24, 3  # for each case; a pair is two pixels near each other
SHORTEST_LEAD_MIN = 0.6
NEAR_SUN_SHARE, NEAR_SUN_PX = 0.45, 5
PAIR_GAP_PX = (1.5, 10)
CHANNEL_WEIGHTS = (1.0, 1.0, 0.3)
FLOW_MATCHING_WEIGHT = 0.03
_LOG_PAIR_GAP = (np.log(PAIR_GAP_PX[0]), np.log(PAIR_GAP_PX[1]))


def draw_field_batch(days: Days, size: int, rng: np.random.Generator) -> Arrays:
    shares = np.array([share for _, share in days])
    groups = [days[number][0] for number in rng.choice(len(days), size, p=shares / shares.sum())]
    cases = [_draw_case(group[rng.integers(len(group))], rng) for group in groups]
    noise = rng.standard_normal((size, MEMBERS, NOISE_NUMBERS), np.float32)
    noise[..., 0] = np.sign(noise[..., 0])
    return {name: np.array([case[name] for case in cases]) for name in cases[0]} | {"noise": noise}


def _draw_case(day: Arrays, rng: np.random.Generator) -> Arrays:
    times_s = day["time_s"]
    now = int((len(times_s) - 1) * rng.random() ** 0.8)  # early frames have little behind them
    longest_min = np.clip((times_s[-1] - times_s[now]) / 60, 1, AHEAD_MIN + 5)
    wanted_s = times_s[now] + 60 * np.exp(
        rng.uniform(np.log(SHORTEST_LEAD_MIN), np.log(longest_min), LATER_FRAMES)
    )
    later = np.abs(times_s - wanted_s[:, None]).argmin(1)

    shape = (LATER_FRAMES, PAIRS)
    bearing, turn = rng.uniform(0, 2 * np.pi, (2, *shape))
    anywhere = FIELD_PX / 2 + 0.41 * FIELD_PX * rng.random((*shape, 1)) ** 0.7 * _unit(bearing)
    near_sun = plane_pixels(to_plane(day["sun"][later]))[:, None] + rng.normal(0, NEAR_SUN_PX, (*shape, 2))
    first = np.where(rng.random((*shape, 1)) < NEAR_SUN_SHARE, near_sun, anywhere)
    second = first + np.exp(rng.uniform(*_LOG_PAIR_GAP, (*shape, 1))) * _unit(turn)
    columns, rows = np.stack([first, second]).round().clip(0, FIELD_PX - 1).astype(int).reshape(-1, 2).T
    frames = np.tile(np.repeat(later, PAIRS), 2)
    shown = day["shown"][frames, :, rows, columns].T.astype(np.float32)
    shown[1] -= day["neutral"][now]
    return {name: day[name][now] for name in ("fields", "motion", "winds")} | {
        "points": FIELD_PLANE[rows, columns],
        "leads_min": (times_s[frames] - times_s[now]) / 60,
        "shown": shown,
    }


def _unit(angle: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(angle), np.sin(angle)], -1)


def field_loss(generator: Generator, batch: dict[str, Tensor]) -> dict[str, Tensor]:
    """Flow matching, and the CRPS of what the sampler really draws.

    Single pixels say nothing about the size of clouds, so differences between neighbours are scored too.
    """
    context = generator.encoder(batch["fields"].float(), batch["motion"])
    points, leads_min = (
        batch[name][:, None].repeat_interleave(MEMBERS, 1) for name in ("points", "leads_min")
    )
    start = generator.start(context, batch["winds"], points, leads_min, batch["noise"])
    drawn, truth = generator.finish(start).float(), batch["shown"][:, :3, None]
    # Opacity ends at 0 and 1. A little slope beyond lets a wrongly clear pixel recover.
    limited = drawn[:, :1].clamp(0, 1)
    leak = 0.2 * (drawn[:, :1] - limited) * ((truth[:, :1] - limited).abs() > 0.02)
    drawn = torch.cat([limited + leak - leak.detach(), drawn[:, 1:]], 1)

    # Faint skies count for more than their small errors, but not so much that noise rules.
    scale = drawn.new_tensor(CHANNEL_WEIGHTS)[:, None] * (0.05 / context.summary[:, 3:6, 0].detach()) ** 0.4
    weight = batch["shown"][:, [3, 4, 4]] * scale
    (first, second), (true_first, true_second) = drawn.chunk(2, 3), truth.chunk(2, 3)
    return {
        "pixels": 10 * (weight * _crps(drawn, truth)).mean(),
        "pairs": 4
        * (torch.minimum(*weight.chunk(2, 2)) * _crps(first - second, true_first - true_second)).mean(),
        "beam": 2 * (weight[:, :1] * _crps(_beam(drawn[:, :1]), _beam(truth[:, :1]))).mean(),
        "flow": FLOW_MATCHING_WEIGHT * _flow_matching(generator, start, truth, batch["shown"][:, 4:5, None]),
    }


def _crps(members: Tensor, truth: Tensor) -> Tensor:
    """The fair CRPS (Ferro 2014) over the third axis. With three members, rolling once meets every pair."""
    return ((members - truth).abs() - 0.5 * (members - members.roll(1, 2)).abs()).mean(2)


def _beam(opacity: Tensor) -> Tensor:
    return torch.exp(-0.75 * HALF_OPAQUE_DEPTH * opacity / (1.02 - opacity))


def _flow_matching(generator: Generator, start: Start, truth: Tensor, weight: Tensor) -> Tensor:
    """Whiteness is the target, since every real frame has it exactly. Its size is left to the CRPS."""
    data = ((truth - start.mean) / start.spread)[:, 1:2].detach().float().clamp(-5, 5)
    data = data / ((weight * data**2).mean() / (weight.mean() + 1e-6) + 1e-6).sqrt()
    angle, noise = torch.rand_like(data) * np.pi / 2, start.noise.detach()
    velocity = generator.velocity(angle.cos() * noise + angle.sin() * data, angle, start.condition)
    return (weight * (velocity - angle.cos() * data + angle.sin() * noise) ** 2).mean()
