"""Decoding latent tokens one by one, for a whole batch of futures at a time.

`context` runs once a forecast and gives the cross-attention's keys and values. `step` draws one token
and adds it to a short key/value cache, which `end_row` empties into a long one after each row of tokens.
`advance` moves the PhyCell on, once a latent frame. `decode` makes pictures.
"""

import numpy as np

from sunahead.backends.interface import Tensor
from sunahead.sampling.frames.sampler import FrameSampler, carried
from sunahead.sampling.frames.settings import TransformerSettings


class TransformerSampler(FrameSampler[TransformerSettings]):
    settings_type = TransformerSettings

    def draw(self, context: dict[str, Tensor], rng: np.random.Generator) -> Tensor:
        return self.backend.run("decode", {"tokens": self.tokens(context, rng)})["pictures"]

    def tokens(self, context: dict[str, Tensor], rng: np.random.Generator) -> Tensor:
        """Return [batch, tokens]. Tokens and caches have a fixed size, and fill from their far end."""
        settings = self.settings
        length = settings.latent_frames * settings.tokens_per_frame
        state = context | {"tokens": np.zeros((self.batch, length), np.int32)}
        names = [f"{kind}_{layer}" for layer in range(settings.layers) for kind in ("keys", "values")]
        for prefix, places in (("row_", settings.tokens_per_row), ("", length - settings.tokens_per_row)):
            empty = np.zeros((self.batch, settings.heads, places, settings.head_width), np.float32)
            state |= {prefix + name: empty for name in names}
        for position in range(length):
            if position and position % settings.tokens_per_row == 0:
                state |= carried(self.backend.run("end_row", state))
            if settings.physics and position and position % settings.tokens_per_frame == 0:
                state |= carried(self.backend.run("advance", state))
            state["position"] = np.array([position], np.int32)
            # The largest of logit plus Gumbel noise is a draw from the softmax.
            waits = rng.standard_exponential((self.batch, settings.codes), np.float32)
            state["noise"] = -np.log(waits + 1e-20)  # faster than rng.gumbel
            state |= carried(self.backend.run("step", state))
        return state["tokens"]
