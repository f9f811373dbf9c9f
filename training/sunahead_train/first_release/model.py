"""The default model as a whole, and its graphs for `sunahead.sampling.first_release.flow`."""

import torch
from torch import Tensor

from sunahead.bundles.manifest import Sampling
from sunahead.sampling.first_release.sun_views import INPUT_SHAPES, SKY_LEADS_MIN
from sunahead.sampling.history import AHEAD_MIN, LEVELS
from sunahead_train.default.blocks import KNOTS_MIN, Method, ToMinutes
from sunahead_train.default.expert import METER_SHAPES as PRESENT_SHAPES
from sunahead_train.first_release.context import Context
from sunahead_train.first_release.expert import Expert, meter_features
from sunahead_train.first_release.generator import CHANGE_SCALE, FUTURE, SKY, Autoencoder, Flow, PowerHead
from sunahead_train.presets.base import Config, Graph, Model

METER_SHAPES = {name: shape for name, shape in PRESENT_SHAPES.items() if name != "headroom"}
BATCH = 32


class DefaultModel(Model):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.expert = Expert(config["width"], config["dropout"])
        self.context = Context(config["width"], config["dropout"])
        # The generator reads the history for itself, so that its errors differ from the direct head's.
        self.outlook = Context(config["width"], config["dropout"])
        self.autoencoder = Autoencoder(config["width"])
        self.flow = Flow(config["width"])
        self.head = PowerHead(config["width"])
        self.to_minutes = ToMinutes()

    def sampling(self) -> Sampling:
        settings = {"steps": self.config["flow_steps"], "latent_size": FUTURE}
        return Sampling(
            sampler="diffusion", inputs="sun-views", reach_min=AHEAD_MIN, batch=BATCH, settings=settings
        )

    def graphs(self) -> dict[str, Graph]:
        meter = {name: torch.ones(1, *shape) for name, shape in METER_SHAPES.items()}
        views = {name: torch.zeros(1, *shape) for name, shape in INPUT_SHAPES.items()}
        context = {**meter, "expert": torch.ones(1, AHEAD_MIN, len(LEVELS)), **views}
        with torch.no_grad():
            _, sky, condition, head_condition, curves = (
                output.cpu() for output in self._encode(*(x.to(self.expert.prior) for x in context.values()))
            )
        latent, times = torch.zeros(1, BATCH, FUTURE), torch.zeros(1, 1, 2)
        power = {
            "latent": latent,
            "latest": meter["latest"],
            "head_condition": head_condition,
            "curves": curves,
        }
        return {
            "expert": Graph(self.expert, meter, ("quantiles",)),
            "context": Graph(
                Method(self, self._encode),
                context,
                ("quantiles", "sky", "condition", "head_condition", "curves"),
            ),
            "step": Graph(
                Method(self, self._step),
                {"latent": latent, "times": times, "condition": condition},
                ("next",),
            ),
            "power": Graph(Method(self, self._power), power, ("paths",)),
            "decode": Graph(Method(self, self._decode), {"future": latent[:, :1], "sky": sky}, ("pictures",)),
        }

    def sample(self, noise: Tensor, condition: Tensor) -> Tensor:
        """Run the flow as the device does, for training on what it will really produce."""
        steps = self.config["flow_steps"]
        for step in range(steps):
            noise = self._step(noise, noise.new_tensor([[[step / steps, 1 / steps]]]), condition)
        return noise

    def _encode(self, latest: Tensor, past: Tensor, *rest: Tensor) -> tuple[Tensor, ...]:
        known, clear_sky, sun_height, expert, rings, cone, motion, picture = rest
        features = meter_features(latest, past, known, clear_sky, sun_height)
        change = expert[:, (KNOTS_MIN - 1).tolist()] - latest[:, None]
        motion = torch.cat([motion, torch.zeros_like(latest)], 1)
        direct = self.context(features, past, change, rings, cone, motion)[2]
        summary, states, curves = self.outlook(features, past, change, rings, cone, motion)
        sky = self.autoencoder.encode(picture)
        return (
            self.to_minutes(latest[:, None] + direct),
            sky,
            self.flow.prepare(summary, states, sky),
            *self.head.prepare(summary, sky, curves),
        )

    def _step(self, latent: Tensor, times: Tensor, condition: Tensor) -> Tensor:
        """One Euler step; `times` holds its start and its length."""
        return latent + times[..., 1:] * self.flow(latent, times[..., :1], condition)

    def _power(self, latent: Tensor, latest: Tensor, condition: Tensor, curves: Tensor) -> Tensor:
        return latest[:, None] + self.head(latent, condition, curves)

    def _decode(self, future: Tensor, sky: Tensor) -> Tensor:
        """Return the present sky as the latent holds it, then one future's skies."""
        return self.autoencoder.decode(
            torch.cat([sky, sky + CHANGE_SCALE * future.reshape(len(SKY_LEADS_MIN), SKY)])
        )
