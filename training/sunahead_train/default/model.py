"""The default model as a whole, and its graphs for `sunahead.sampling.fields`."""

import torch
from torch import Tensor

from sunahead.bundles.manifest import Sampling
from sunahead.sampling.fields.futures import NOISE_NUMBERS, POINTS, ROWS
from sunahead.sampling.fields.grid import FIELD_PX
from sunahead.sampling.fields.see import FEATURES
from sunahead.sampling.fields.track import FIELD_CHANNELS, MOTION_NUMBERS
from sunahead.sampling.history import AHEAD_MIN, LEVELS
from sunahead_train.default.blocks import Method, ToMinutes
from sunahead_train.default.expert import METER_SHAPES, Expert
from sunahead_train.default.generator import Context, Generator
from sunahead_train.default.head import AHEAD_KNOTS_MIN, SEEN_SHAPES, Caution, PowerHead
from sunahead_train.default.seeing import Seer
from sunahead_train.presets.base import Config, Graph, Model


class FieldModel(Model):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.seer = Seer(config["channels"])
        self.generator = Generator(config["channels"], config["flow_steps"])
        self.expert = Expert(config["width"])
        self.head = PowerHead(config["width"], config["dropout"])
        self.caution = Caution()
        self.to_minutes = ToMinutes(AHEAD_KNOTS_MIN)

    def sampling(self) -> Sampling:
        return Sampling(sampler="diffusion", inputs="cloud-fields", reach_min=AHEAD_MIN, batch=ROWS)

    def graphs(self) -> dict[str, Graph]:
        meter = {name: torch.ones(1, *shape) for name, shape in METER_SHAPES.items()}
        seen = {name: torch.zeros(1, *shape) for name, shape in SEEN_SHAPES.items()}
        clouds = {
            "fields": torch.zeros(1, FIELD_CHANNELS, FIELD_PX, FIELD_PX),
            "motion": torch.zeros(1, MOTION_NUMBERS),
        }
        with torch.no_grad():
            context = self.generator.encoder(*(example.to(self.expert.prior) for example in clouds.values()))
        asked = {name: example.cpu() for name, example in context._asdict().items()} | {
            "winds": torch.zeros(1, 3, 2),
            "points": torch.zeros(1, ROWS, POINTS, 2),
            "leads_min": torch.ones(1, ROWS, POINTS),
            "noise": torch.ones(1, ROWS, NOISE_NUMBERS),
        }
        power = {"expert": torch.ones(1, AHEAD_MIN, len(LEVELS)), **meter, **seen}
        return {
            "expert": Graph(self.expert, meter, ("quantiles",)),
            "see": Graph(self.seer, {"features": torch.zeros(1, FEATURES, FIELD_PX, FIELD_PX)}, ("seen",)),
            "context": Graph(self.generator.encoder, clouds, Context._fields),
            "sample": Graph(Method(self, self._sample), asked, ("field",)),
            "power": Graph(Method(self, self._power), power, ("quantiles",)),
        }

    def _sample(self, *inputs: Tensor) -> Tensor:
        maps = len(Context._fields)
        return self.generator(Context(*inputs[:maps]), *inputs[maps:])

    def _power(self, expert: Tensor, *inputs: Tensor) -> Tensor:
        meter, seen = inputs[: len(METER_SHAPES)], inputs[len(METER_SHAPES) :]
        at_knots = expert[:, (AHEAD_KNOTS_MIN - 1).tolist()]
        head = self.head(self.expert.features(*meter), meter[0], at_knots, *seen)
        return self.to_minutes(self.caution(head, at_knots, seen[-1]))
