"""The generator: a convolutional context, computed once, and a flow that samples the field at any point.

A future is a function of place and lead time, fixed by a few random numbers. The device asks it only along
the sun's rays, and for whole pictures only when someone looks; both come from the same function, so they
agree.

For each future the wind is drawn and the point is followed back to where its air is now. There the context
gives the field at four scales. The network says how much of each scale lasts, which is the mean, and how much
new structure of each size to expect, which shapes a noise field that drifts with the wind. As in STEPS
(Bowler, Pierce and Seed 2006, doi:10.1256/qj.04.100), but learned. A few steps of flow matching then turn
that Gaussian noise into cloud and gap.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, grid_sample, pad, relu

from sunahead.sampling.fields.futures import NOISE_NUMBERS, NOISE_SCALES
from sunahead.sampling.fields.track import FIELD_CHANNELS, MOTION_NUMBERS

WAVELENGTHS = (0.25, 0.6, 1.5, 4.0, 12.0)  # of the noise, in cloud heights
NOISE_LIFETIMES_MIN = (4.0, 7.0, 12.0, 25.0, 60.0)  # in which each drifts off by a third of its wavelength
TEXTURE_PX, TEXTURE_WAVELENGTH_PX = 96, 8
# How long each part of the mean lasts before training: four bands of the field, finest first.
FIRST_LIFETIMES_MIN = (4.0, 8.0, 15.0, 30.0)
PARTS = len(FIRST_LIFETIMES_MIN) + 6
QUIETEST = (0.02, 0.004, 0.01)  # the least variability reckoned with, in each of the three channels
MIDDLE, COARSE, FLOW = 6, 8, 12  # learned channels of two maps, and of the flow
WHOLE_SKY = 5  # numbers that say how far to trust the winds


class Context(NamedTuple):
    fine: Tensor  # [batch, 7, 64, 64]
    middle: Tensor  # [batch, 3 + MIDDLE, 32, 32]
    coarse: Tensor  # [batch, 9 + COARSE, 16, 16]
    broad: Tensor  # [batch, 3, 8, 8]
    flow: Tensor  # [batch, 2, 16, 16]
    summary: Tensor  # [batch, 6 + WHOLE_SKY + hidden, 1, 1]


class Encoder(nn.Module):
    inner: Tensor
    quietest: Tensor

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.stem = nn.Conv2d(FIELD_CHANNELS + 7, channels, 1)
        self.middle = nn.Conv2d(channels, MIDDLE, 3, 1, 1)
        self.down = nn.Sequential(
            nn.Conv2d(channels, channels, 2, 2), nn.ReLU(), nn.Conv2d(channels, channels, 3, 1, 1), nn.ReLU()
        )
        self.coarse = nn.Conv2d(channels, COARSE, 3, 1, 2, 2)
        self.whole = nn.Sequential(
            nn.Conv2d(channels + MOTION_NUMBERS + 9, 4 * channels, 1),
            nn.ReLU(),
            nn.Conv2d(4 * channels, WHOLE_SKY + 3 * channels, 1),
        )
        axis = (torch.arange(16) - 7.5) / 8
        inner = (0.85 - torch.hypot(axis, axis[:, None])).clamp(0, 0.2)
        self.register_buffer("inner", inner / inner.sum(), persistent=False)
        self.register_buffer("quietest", torch.tensor(QUIETEST)[:, None, None], persistent=False)

    def forward(self, fields: Tensor, motion: Tensor) -> Context:
        """Take the arrays of `sunahead.sampling.fields.track.context_inputs`."""
        half = avg_pool2d(fields, 2)
        quarter = avg_pool2d(half, 2)
        middle = _blurred(half[:, :3])
        coarse = _blurred(avg_pool2d(middle, 2))
        roughness, change = (half[:, :3] - middle).abs(), avg_pool2d(fields[:, 3:6].abs(), 2)
        mean = self._mean(quarter[:, :3])
        local = _blurred(avg_pool2d(roughness + change, 2))
        overall = self._mean(local + 0.5 * (quarter[:, :3] - quarter[:, 6:9]).abs())
        variability = local + 0.5 * overall + self.quietest

        sizes = [torch.log(each / self.quietest + 1) / 2 for each in (roughness, change)]
        speed = torch.log(half[:, 9:11].abs().sum(1, keepdim=True) / 0.01 + 1) / 2
        state = relu(self.stem(torch.cat([2 * half, *sizes, speed], 1)))
        deep = self.down(state)
        whole = [
            self._mean(deep),
            motion[..., None, None],
            2 * mean,
            3 * (mean - self._mean(quarter[:, 6:9])),
        ]
        summary = self.whole(torch.cat([*whole, torch.log(overall / self.quietest + 1) / 2], 1))
        return Context(
            fine=torch.cat([fields[:, :6], fields[:, 11:12]], 1),
            middle=torch.cat([middle, self.middle(state)], 1),
            coarse=torch.cat([coarse, _blurred(quarter[:, 6:9]), variability, self.coarse(deep)], 1),
            broad=_blurred(avg_pool2d(coarse, 2)),
            flow=quarter[:, 9:11],
            summary=torch.cat([mean, overall + self.quietest, summary], 1),
        )

    def _mean(self, maps: Tensor) -> Tensor:
        return (maps * self.inner).sum((2, 3), keepdim=True)


class Start(NamedTuple):
    """All are [batch, channels, futures, points]."""

    mean: Tensor
    spread: Tensor
    noise: Tensor  # standard normal in each point, and smooth from one to the next
    condition: Tensor


class Generator(nn.Module):
    texture: Tensor
    to_texture: Tensor
    drift: Tensor
    rates: Tensor

    def __init__(self, channels: int, flow_steps: int) -> None:
        super().__init__()
        hidden, self.flow_steps = 3 * channels, flow_steps
        self.encoder = Encoder(channels)
        self.entry = nn.Conv2d(3 * 8 + MIDDLE + COARSE + 7, hidden, 1)
        self.body = nn.Sequential(nn.ReLU(), nn.Conv2d(hidden, hidden, 1), nn.ReLU())
        self.exit = nn.Conv2d(hidden, 3 * (PARTS + 2) + NOISE_SCALES + FLOW, 1)
        self.exit.weight.data *= 0.1
        self.exit.bias.data[:-FLOW] = 0  # type: ignore[union-attr]
        self.flow_in = nn.Parameter(torch.randn(2, FLOW, 1, 1))
        self.flow_out = nn.Parameter(torch.zeros(FLOW, 1, 1))
        to_texture = 2 * TEXTURE_WAVELENGTH_PX / TEXTURE_PX / torch.tensor(WAVELENGTHS)
        drift = 2 * TEXTURE_WAVELENGTH_PX / TEXTURE_PX / 3 / torch.tensor(NOISE_LIFETIMES_MIN) / 2**0.5
        self.register_buffer("texture", _texture(), persistent=False)
        self.register_buffer("to_texture", to_texture[:, None, None, None], persistent=False)
        self.register_buffer("drift", drift[:, None, None, None], persistent=False)
        self.register_buffer("rates", 1 / torch.tensor(FIRST_LIFETIMES_MIN)[:, None, None], persistent=False)

    def forward(
        self, context: Context, winds: Tensor, points: Tensor, leads_min: Tensor, noise: Tensor
    ) -> Tensor:
        """Return opacity, whiteness and brightness, [batch, 3, futures, points].

        `points` [batch, futures, points, 2] lie on the sky plane, and `leads_min` [batch, futures, points]
        count from the latest frame. `noise` is [batch, futures, NOISE_NUMBERS].
        """
        return self.finish(self.start(context, winds, points, leads_min, noise))

    def start(
        self, context: Context, winds: Tensor, points: Tensor, leads_min: Tensor, noise: Tensor
    ) -> Start:
        mean, overall, trust, summary = context.summary.split([3, 3, WHOLE_SKY, self.entry.out_channels], 1)
        lead, span = leads_min[..., None], leads_min[:, None].abs()
        wind, mean_flow, rival = winds[:, :, None, None].unbind(1)
        refined, local, lasting, along, across = trust[..., None].unbind(1)
        wind = wind + (2 * refined + 1).sigmoid() * (mean_flow - wind)
        drifted = points - wind * lead
        speed = (wind.square().sum(3, keepdim=True) + 1e-6).sqrt()
        gust = 0.12 * along.exp() * wind * noise[:, :, None, 1:2]
        gust = gust + (0.1 * speed + 0.01) * across.exp() * noise[:, :, None, 2:4]
        swirl = _look_up(context.flow, _on_grid(drifted)[0]).permute(0, 2, 3, 1)
        swirl = swirl * (local + 1).sigmoid() / (1 + lead.abs() / 10 * lasting.exp())
        origin, outward = _on_grid(drifted - (gust + swirl) * lead)

        field, trend, doubt = _look_up(context.fine, origin).split([3, 3, 1], 1)
        middle, middle_state = _look_up(context.middle, origin).split([3, MIDDLE], 1)
        coarse, usual, variability, coarse_state = _look_up(context.coarse, origin).split(
            [3, 3, 3, COARSE], 1
        )
        broad = _look_up(context.broad, origin)
        other = _look_up(context.middle[:, :3].detach(), _on_grid(points - rival * lead)[0]) - mean
        here, outward_here = _on_grid(points)
        stays = _look_up(context.fine[:, :3], here)
        stays_coarse, usual_here = _look_up(context.coarse[:, :6].detach(), here).split(3, 1)
        bands = [field - middle, middle - coarse, coarse - broad, broad - mean]
        others = [trend, other, stays - stays_coarse, stays_coarse - mean, usual_here - mean, usual - mean]

        scale = 0.5 / overall
        relative = torch.cat([each * scale for each in (bands[0], bands[1], trend, other)], 1).tanh()
        travel = torch.log(span * speed + 0.1) / 2
        geometry = [
            torch.log(span + 0.5) - 1.5,
            2 / (span + 1),
            travel,
            4 * outward - 2,
            4 * outward_here - 2,
        ]
        levels = [2 * field, 2 * coarse, 2 * stays_coarse, torch.log(variability * scale)]
        inputs = [
            *levels,
            relative,
            middle_state,
            coarse_state,
            2 * doubt,
            *geometry,
            (6 * (outward - 0.8)).tanh(),
        ]
        outputs = self.exit(self.body(self.entry(torch.cat(inputs, 1)) + summary))
        gates, shift, size, mix, condition = outputs.split([3 * PARTS, 3, 3, NOISE_SCALES, FLOW], 1)

        kept, variability = torch.exp(-span * self.rates), variability + 0.5 * overall
        gates = gates.unflatten(1, (PARTS, 3))
        carried = (torch.stack(bands + others, 1) * gates).sum(1) + (
            torch.stack(bands, 1) * kept[:, :, None]
        ).sum(1)
        spread = variability * torch.exp(3 * torch.tanh(size / 2)) * (1 - 0.8 * kept[:, :1])
        weights = (2 * mix).softmax(1).clamp(min=1e-6).sqrt()
        pattern = (weights * self._noise(drifted, lead, noise)).sum(1, keepdim=True)
        return Start(mean + carried + shift * variability, spread, pattern, condition)

    def velocity(self, state: Tensor, angle: Tensor | float, condition: Tensor) -> Tensor:
        """Of the flow from noise, at the angle 0, to cloud, at a right angle.

        On this path (Lu and Song 2024, arXiv:2410.11081) Gaussian data needs no velocity at all, so few steps
        lose no spread and the network learns only what is not Gaussian.
        """
        hidden = relu(condition + state * self.flow_in[0] + angle * self.flow_in[1])
        return (hidden * self.flow_out).sum(1, keepdim=True)

    def finish(self, start: Start) -> Tensor:
        state, step = start.noise, np.pi / 2 / self.flow_steps
        for number in range(self.flow_steps):
            state = state + step * self.velocity(state, (number + 0.5) * step, start.condition)
        return start.mean + start.spread * state

    def _noise(self, places: Tensor, lead: Tensor, noise: Tensor) -> Tensor:
        """Return [batch, NOISE_SCALES, futures, points]: each future's own piece of the texture, drifting."""
        pairs = noise[..., 4:NOISE_NUMBERS].unflatten(2, (2, NOISE_SCALES, 2)).permute(2, 0, 3, 1, 4)
        offset, heading = pairs[..., None, :].unbind(0)
        where = places[:, None] * self.to_texture + 3 * offset + heading * self.drift * lead[:, None]
        found = grid_sample(self.texture, where.detach().flatten(0, 2)[None], "bilinear", "reflection", False)
        return found.reshape(where.shape[:-1]) * noise[:, None, :, :1]


def _on_grid(points: Tensor) -> tuple[Tensor, Tensor]:
    """Return places on the sky plane as `grid_sample` takes them, and their zenith angles over 90 degrees."""
    distance = (points.square().sum(3, keepdim=True) + 1e-8).sqrt()
    outward = torch.atan(distance) * (2 / np.pi)
    return points * (-outward / distance), outward[:, None, :, :, 0]


def _look_up(maps: Tensor, where: Tensor) -> Tensor:
    return grid_sample(maps, where, "bilinear", "border", False)


def _blurred(maps: Tensor) -> Tensor:
    """The binomial filter 1, 2, 1 in both directions."""
    return avg_pool2d(avg_pool2d(pad(maps, (1, 1, 1, 1), "replicate"), 2, 1), 2, 1)


def _texture() -> Tensor:
    """Return a fixed random pattern about an octave wide, with unit variance once it is interpolated."""
    frequency = (
        np.hypot(np.fft.fftfreq(TEXTURE_PX)[:, None], np.fft.rfftfreq(TEXTURE_PX)) * TEXTURE_WAVELENGTH_PX
    )
    band = np.exp(-0.5 * (np.log(frequency + 1e-9) / 0.35) ** 2) / (frequency + 1e-9)
    pattern = np.fft.irfft2(np.fft.rfft2(np.random.default_rng(0).standard_normal((TEXTURE_PX,) * 2)) * band)
    return torch.tensor(1.05 * pattern / pattern.std()).float()[None, None]
