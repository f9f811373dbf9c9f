"""Time the decoding of a transformer preset's tokens with and without its caches.

    python benchmarks/transformer_cache.py [PRESET ...] [--size edge] [--futures 32] [--repeats 3]

Weights are random, which does not change the work. The uncached run draws all futures as one batch too, and
reads only the tokens so far, so the ratio is that of the caches alone.
"""

import argparse
import os
import platform
import statistics
import time

import numpy as np
import torch

from sunahead.backends.interface import Backend
from sunahead.backends.onnx_runtime import OnnxRuntimeBackend
from sunahead.sampling.frames.transformer import TransformerSampler
from sunahead_export.onnx_graphs import export_graphs
from sunahead_train.presets.published.frame_model import past_frames
from sunahead_train.presets.published.two_stage import TwoStageModel
from sunahead_train.presets.published.uncached import UncachedBackend
from sunahead_train.presets.registry import find_preset
from sunahead_train.presets.torch_backend import TorchBackend


def decode(model: TwoStageModel, backend: Backend, repeats: int) -> tuple[float, float, np.ndarray]:
    """Return the median wall-clock and CPU seconds, and the tokens."""
    sampler = TransformerSampler(model.sampling(), backend)
    inputs = {name: example.numpy() for name, example in past_frames(model.layout).items()}
    wall_s, cpu_s = [], []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        tokens = backend.fetch(sampler.tokens(sampler.context(inputs), np.random.default_rng(0)))
        wall_s.append(time.perf_counter() - wall)
        cpu_s.append(time.process_time() - cpu)
    return statistics.median(wall_s), statistics.median(cpu_s), tokens


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("presets", nargs="*", default=["i-gpt", "skygpt", "videogpt"])
    parser.add_argument("--size", default="edge")
    parser.add_argument("--futures", type=int, default=32)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{platform.machine()}, {os.cpu_count()} cores; {arguments.size} size, {arguments.futures} futures")
    print(f"{'preset':10}{'decoding':23}{'wall s':>8}{'CPU s':>8}{'faster':>8}{'same tokens':>13}")
    for name in arguments.presets:
        torch.manual_seed(0)
        model = TwoStageModel(find_preset(name).sizes[arguments.size] | {"futures": arguments.futures})
        backends = {
            "uncached, PyTorch": UncachedBackend(model),
            "cached, PyTorch": TorchBackend(model),
            "cached, ONNX Runtime": OnnxRuntimeBackend(export_graphs(model)),
        }
        results = {label: decode(model, backend, arguments.repeats) for label, backend in backends.items()}
        slow_s, _, expected = results["uncached, PyTorch"]
        for label, (wall_s, cpu_s, tokens) in results.items():
            ratio, same = slow_s / wall_s, np.mean(tokens == expected)
            print(f"{name:10}{label:23}{wall_s:8.2f}{cpu_s:8.2f}{ratio:7.1f}x{same:13.1%}", flush=True)


if __name__ == "__main__":
    main()
