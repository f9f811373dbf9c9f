"""VideoGPT, SkyGPT and I-GPT: a VQ-VAE, then a transformer prior over its tokens."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from sunahead_train.loop.run import Run
from sunahead_train.networks.attention import KeysValues
from sunahead_train.networks.blocks import slide
from sunahead_train.networks.phycell import PhyScale
from sunahead_train.networks.prior import HistoryResNet, Prior
from sunahead_train.networks.vqvae import SPACE_FACTOR, VqVae
from sunahead_train.presets.base import Graph
from sunahead_train.presets.published.frame_model import method_graph, past_frames
from sunahead_train.presets.published.generator import Generator
from sunahead_train.presets.published.options import TokenOptions

PHYSICS_SCALES: dict[str, list[PhyScale]] = {
    "none": [],
    "single-scale": [(7, 1, 1)],
    "multi-scale": [(3, 1, 1), (5, 2, 1), (7, 1, 2)],
}


class TokenGenerator(Generator):
    """`context`, `step`, `end_row`, `advance` and `decode` are the graphs of the transformer sampler."""

    sampler = "transformer"
    stochastic = True

    def __init__(self, options: TokenOptions) -> None:
        super().__init__(options)
        self.options, side = options, options.size_px // SPACE_FACTOR
        self.shape = (options.past_frames // options.time_factor, side, side)
        book = (options.codes, options.code_width)
        self.vqvae = VqVae(self.shape, options.time_factor, options.vqvae_width, options.vqvae_blocks, *book)
        self.prior = Prior(
            self.shape,
            *book,
            HistoryResNet(options.past_frames, options.size_px, options.history_width),
            width=options.width,
            layers=options.layers,
            heads=options.heads,
            dropout=options.dropout,
            physics_scales=PHYSICS_SCALES[options.physics],
            dynamic_fusion=options.fusion == "dynamic",
        )

    def fit(self, run: Run, steps: int, size: int) -> None:
        def vqvae_losses(batch: dict[str, Tensor]) -> dict[str, Tensor]:
            return self.vqvae.losses(torch.cat([batch["frames"][::2], batch["future"][1::2]]))

        self.fit_stage(run, "vqvae", self.vqvae, vqvae_losses, steps // 2, size)
        self.fit_stage(run, "prior", self.prior, self.prior_losses, steps - steps // 2, size)

    def prior_losses(self, batch: dict[str, Tensor]) -> dict[str, Tensor]:
        with torch.no_grad():
            tokens = self.vqvae.tokenize(batch["future"]).flatten(1)
        logits = self.logits(batch["frames"], batch["ages"], tokens)
        losses = {"tokens": functional.cross_entropy(logits.flatten(0, 1), tokens.flatten())}
        if self.prior.phycell and self.prior.training:
            losses["moment"] = self.prior.phycell.moment_loss()
        return losses

    def logits(self, frames: Tensor, ages: Tensor, tokens: Tensor) -> Tensor:
        """Return each token's logits, with nothing cached. One history may serve the whole batch."""
        physics = self._first_physics(frames, tokens.shape[0]) if self.prior.phycell else None
        return self.prior(self._embed(tokens), self.prior.summarise(frames, ages), physics)

    def _embed(self, tokens: Tensor) -> Tensor:
        return self.vqvae.codebook.embed(tokens).detach()

    def _first_physics(self, frames: Tensor, futures: int) -> Tensor:
        """Run the PhyCell over the past frames' tokens, so that it predicts the first future frame."""
        with torch.no_grad():
            tokens = self.vqvae.tokenize(frames).flatten(1)
        return self.prior.advance(self._embed(tokens)).expand(futures, -1, -1, -1)

    def context(self, frames: Tensor, ages: Tensor, *, futures: int) -> tuple[Tensor, ...]:
        history = [tensor for pair in self.prior.summarise(frames, ages) for tensor in pair]
        return (*history, self._first_physics(frames, futures)) if self.prior.phycell else tuple(history)

    def step(self, tokens: Tensor, position: Tensor, noise: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        """`state` holds the present row's caches, the finished rows', then the outputs of `context`."""
        layers = self.options.layers
        pairs: list[KeysValues] = [(state[2 * number], state[2 * number + 1]) for number in range(3 * layers)]
        rows, done, history = pairs[:layers], pairs[layers : 2 * layers], pairs[2 * layers :]
        physics = state[-1] if self.prior.phycell else None
        logits, rows = self.prior.step(self._embed(tokens[:, -1:]), position, history, physics, done, rows)
        return (appended(tokens, logits, noise), *(tensor for pair in rows for tensor in pair))

    def end_row(self, *caches: Tensor) -> tuple[Tensor, ...]:
        """Return the caches of the finished rows with the present row in them. The order is `step`'s."""
        rows, done = caches[: len(caches) // 2], caches[len(caches) // 2 :]
        return tuple(slide(finished, row, 2) for finished, row in zip(done, rows, strict=True))

    def advance(self, tokens: Tensor, physics: Tensor) -> Tensor:
        return self.prior.advance(self._embed(tokens[:, -self.prior.per_frame :]), physics)

    def decode(self, tokens: Tensor) -> Tensor:
        return self.vqvae.decode(self._embed(tokens).reshape(tokens.shape[0], *self.shape, -1))

    def graphs(self, futures: int) -> dict[str, Graph]:
        options, length = self.options, self.shape[0] * self.prior.per_frame
        heads, head_width = options.heads, options.width // options.heads
        names = [f"{kind}_{layer}" for layer in range(options.layers) for kind in ("keys", "values")]
        rows = {f"row_{name}": torch.zeros(futures, heads, self.shape[2], head_width) for name in names}
        done = {name: torch.zeros(futures, heads, length - self.shape[2], head_width) for name in names}
        context = {
            f"history_{name}": torch.zeros(1, heads, self.prior.history.tokens, head_width) for name in names
        }
        tokens = {"tokens": torch.zeros(futures, length, dtype=torch.int32)}
        draw = {"position": torch.zeros(1, dtype=torch.int32), "noise": torch.zeros(futures, options.codes)}
        graphs = {"decode": method_graph(self, "decode", tokens, "pictures")}
        if self.prior.phycell:
            physics = {"physics": torch.zeros(futures, options.code_width, *self.shape[1:])}
            context |= physics
            if self.shape[0] > 1:
                graphs["advance"] = method_graph(self, "advance", tokens | physics, "next_physics")
        carried = [f"next_{name}" for name in tokens | rows]
        return graphs | {
            "context": method_graph(self, "context", past_frames(self.layout), *context, futures=futures),
            "step": method_graph(self, "step", tokens | draw | rows | done | context, *carried),
            "end_row": method_graph(self, "end_row", rows | done, *(f"next_{name}" for name in done)),
        }

    def settings(self) -> dict[str, Any]:
        options = self.options
        return {
            "codes": options.codes,
            "latent_frames": self.shape[0],
            "tokens_per_frame": self.prior.per_frame,
            "tokens_per_row": self.shape[2],
            "layers": options.layers,
            "heads": options.heads,
            "head_width": options.width // options.heads,
            "physics": self.prior.phycell is not None,
        }


def appended(tokens: Tensor, logits: Tensor, noise: Tensor) -> Tensor:
    """Draw each future's next token with Gumbel noise, and slide it in at the end of `tokens`."""
    return slide(tokens, (logits + noise).argmax(-1, keepdim=True).to(tokens.dtype), 1)
