"""The optimizer of every stage, and its learning rate over the steps."""

import math

import torch
from torch import nn


def make_optimizer(module: nn.Module, weight_decay: float) -> torch.optim.AdamW:
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    matrices = {"params": [p for p in trained if p.ndim > 1], "weight_decay": weight_decay}
    biases_and_gains = {"params": [p for p in trained if p.ndim <= 1], "weight_decay": 0.0}
    return torch.optim.AdamW([matrices, biases_and_gains], fused=True)


def learning_rate_factor(step: int, steps: int) -> float:
    warm_up = min(1, (step + 1) / max(1, min(500, steps // 20)))
    return warm_up * (0.02 + 0.98 * (1 + math.cos(math.pi * step / steps)) / 2)
