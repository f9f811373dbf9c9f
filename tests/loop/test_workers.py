import os
import subprocess
import sys

import numpy as np
import torch

from sunahead_train.loop.cache import computed_once
from sunahead_train.loop.run import Run
from sunahead_train.loop.workers import joined_workers
from support.mqtt import free_port


def fit(run, batch, killed_at=None):
    torch.manual_seed(0)
    layers = torch.nn.ModuleList([torch.nn.Linear(3, 1), torch.nn.Linear(1, 1)])  # the second goes unused

    def loss(inputs):
        if round(20 * run.progress) == killed_at:
            raise KeyboardInterrupt
        return (layers[0](inputs) - inputs[:, :1].sin()).square().mean()

    run.fit("line", layers, loss, batch, 20, learning_rate=0.05)
    return layers[0].weight.detach().numpy()


def draw(rng):
    return rng.normal(size=(4, 3))


def test_two_processes_resume_and_end_as_one_would_with_both_their_batches(tmp_path):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "GLOO_SOCKET_IFNAME": "lo"}
    subprocess.run(
        [*launch, f"--master-port={free_port()}", __file__, tmp_path],
        env=environment,
        check=True,
        timeout=300,
    )
    first, second = (np.load(tmp_path / f"{rank}.npy") for rank in (0, 1))
    np.testing.assert_array_equal(first, second)
    assert not (tmp_path / "run-1").exists()
    for rank in (0, 1):  # each computed its share, and both hold all, also when resuming
        assert np.load(tmp_path / f"shared-{rank}.npy").tolist() == [[[0, 0], [1, 1], [2, 0]]] * 2

    alone = Run([], [], 20)

    def both(_):
        generators = [alone.rng("line", round(20 * alone.progress), rank) for rank in (0, 1)]
        for rng in generators:
            rng.integers(2**63)  # the seed for PyTorch
        return np.concatenate([draw(rng) for rng in generators])

    np.testing.assert_allclose(first, fit(alone, both), atol=1e-5)
    assert np.abs(first - fit(Run([], [], 20), draw)).max() > 1e-3


if __name__ == "__main__":
    from contextlib import suppress
    from pathlib import Path

    with joined_workers("cpu") as workers:
        # A folder each, as on machines that share no disk.
        shared = {"out": Path(sys.argv[1], f"run-{workers.rank}"), "workers": workers, "save_every_s": 0}
        with suppress(KeyboardInterrupt):
            fit(Run([], [], 20, **shared), draw, killed_at=12)
        np.save(Path(sys.argv[1], f"{workers.rank}.npy"), fit(Run([], [], 20, **shared), draw, killed_at=3))
        both_times = [
            computed_once(Run([], [], 1, **shared), "ranks", 3, compute)["by"]
            for compute in (lambda number: {"by": np.array([number, workers.rank])}, None)
        ]
        np.save(Path(sys.argv[1], f"shared-{workers.rank}.npy"), both_times)
