"""Multi-head attention, with keys and values that a caller may keep."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from sunahead_train.networks.blocks import slide

KeysValues = tuple[Tensor, Tensor]
"""Each [batch, heads, tokens, head width]."""


class Attention(nn.Module):
    def __init__(self, width: int, heads: int, source_width: int | None = None) -> None:
        super().__init__()
        self.heads, self.head_width = heads, width // heads
        self.query, self.out = nn.Linear(width, width, bias=False), nn.Linear(width, width)
        self.key = nn.Linear(source_width or width, width, bias=False)
        self.value = nn.Linear(source_width or width, width, bias=False)

    def keys_values(self, source: Tensor) -> KeysValues:
        return self._split(self.key(source)), self._split(self.value(source))

    def forward(self, x: Tensor, source: KeysValues | None = None, causal: bool = False) -> Tensor:
        """Attend from [batch, tokens, width] to `source`, or else to itself."""
        keys, values = source or self.keys_values(x)
        queries = self._split(self.query(x))
        return self._merge(functional.scaled_dot_product_attention(queries, keys, values, is_causal=causal))

    def step(self, x: Tensor, done: KeysValues, row: KeysValues, bias: Tensor) -> tuple[Tensor, KeysValues]:
        """Attend from one token [batch, 1, width] to both caches, and return `row` with the token in it.

        A graph can change a tensor only by copying it, so the long cache `done` is merely read here.
        `bias` hides the unfilled places of both.
        """
        keys, values = (slide(old, new, 2) for old, new in zip(row, self.keys_values(x), strict=True))
        query = self._split(self.query(x) * self.head_width**-0.5)
        scores = torch.cat([query @ done[0].transpose(2, 3), query @ keys.transpose(2, 3)], -1)
        to_done, to_row = (scores + bias).softmax(-1).split([done[0].shape[2], keys.shape[2]], -1)
        return self._merge(to_done @ done[1] + to_row @ values), (keys, values)

    def _split(self, x: Tensor) -> Tensor:
        return x.reshape(x.shape[0], x.shape[1], self.heads, self.head_width).transpose(1, 2)

    def _merge(self, x: Tensor) -> Tensor:
        return self.out(x.transpose(1, 2).flatten(2))
