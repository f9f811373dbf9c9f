"""What `sunahead bench` compares this model with: the same design, run the plain way."""

import numpy as np

from sunahead.sampling.expert import history_inputs
from sunahead.sampling.first_release.flow import draw_noise
from sunahead.sampling.first_release.sun_views import view_inputs
from sunahead.sampling.history import Futures, History
from sunahead_train.first_release.generator import FUTURE
from sunahead_train.first_release.model import BATCH, DefaultModel
from sunahead_train.presets.torch_backend import TorchBackend


class EagerSampler:
    """Eager PyTorch, one future at a time, with the history encoded anew at every step.

    The frames are still prepared only once, so the comparison is between the networks alone.
    """

    def __init__(self, model: DefaultModel) -> None:
        self._backend, self._steps = TorchBackend(model), model.config["flow_steps"]

    def sample(self, history: History, futures: int, rng: np.random.Generator) -> Futures:
        run, fetch = self._backend.run, self._backend.fetch
        inputs = history_inputs(history) | {name: value[None] for name, value in view_inputs(history).items()}
        paths = []
        for noise in draw_noise(rng, futures, BATCH, FUTURE).reshape(-1, 1, 1, FUTURE)[:futures]:
            latent = noise
            for step in range(self._steps):
                context = run("context", {**inputs, "expert": run("expert", inputs)["quantiles"]})
                times = np.array([[[step / self._steps, 1 / self._steps]]], np.float32)
                latent = run("step", {**context, "latent": latent, "times": times})["next"]
            paths.append(fetch(run("power", {**inputs, **context, "latent": latent})["paths"])[0, 0])
        return Futures(np.array(paths), np.sort(fetch(context["quantiles"])[0]))
