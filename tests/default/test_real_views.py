from dataclasses import replace

import numpy as np
import pytest
import torch

from sunahead.sampling.fields.shade import light_share
from sunahead_train.default import seeing
from sunahead_train.default.real_views import real_examples
from sunahead_train.default.seeing import Seer, draw_seen, seeing_loss, seen_examples
from sunahead_train.default.store import simulated_stretches
from sunahead_train.loop.run import to_tensors
from support.training import wavy_day


def examples(day):
    return real_examples([day], 8, np.random.default_rng(0))


@pytest.fixture(scope="module")
def day():
    day = wavy_day(swing=0.3)
    high = np.flatnonzero(np.interp(day.frame_times_s, day.times_s, day.sun[:, 2]) > 0.4)[:8]
    return replace(day, frames=day.frames[high], frame_times_s=day.frame_times_s[high])


def test_only_a_day_without_a_dip_is_labelled_clear(day):
    steady = examples(replace(day, index=np.ones_like(day.index)))["meter"]
    np.testing.assert_allclose(steady, 1)
    assert not examples(day)["meter"][:, 2].any()


def test_no_label_comes_from_a_missing_meter_or_a_distant_plant(day):
    plant = day.site.plant.model_copy(update={"outline_m": ((900, 0), (1200, 0), (1200, 300))})
    distant = replace(day, site=day.site.model_copy(update={"plant": plant}))
    assert examples(day)["meter"][:, 1].min() > 0
    for other in (distant, replace(day, index=day.index * np.nan)):
        assert not examples(other)["meter"][:, 1:].any()


@pytest.mark.parametrize("term", ["recoloured", "meter", "clear"])
def test_each_term_for_real_frames_can_be_learned(day, term):
    real = examples(replace(day, index=np.ones_like(day.index)))
    real["pairs"][:, 1, :3] += 30
    batch = draw_seen(seen_examples(simulated_stretches(1)), real, np.random.default_rng(0))
    torch.manual_seed(0)
    seer, losses = Seer(4), []
    optimizer = torch.optim.Adam(seer.parameters(), 0.02)
    for _ in range(15):
        optimizer.zero_grad()
        losses.append(seeing_loss(seer, to_tensors(batch, torch.device("cpu")))[term])
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.5 * losses[0]


def test_the_loss_shades_as_the_device_does():
    opacity = np.linspace(0, 1, 11)
    found = seeing._light_share(torch.tensor(opacity), torch.tensor(0.6))
    np.testing.assert_allclose(found, light_share(opacity, 0.6), rtol=1e-5)
