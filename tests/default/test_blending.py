import numpy as np
import pytest
from scipy.special import ndtri

from sunahead.sampling.history import AHEAD_MIN, LEVELS
from sunahead_train.blending import fit_blend

RNG = np.random.default_rng(0)
CENTRE = RNG.uniform(0.6, 1.2, (300, AHEAD_MIN))
TRUTH = CENTRE + RNG.normal(0, 0.05, CENTRE.shape)
SCALE = np.ones_like(TRUTH)


def source(centre, deviation):
    return centre[..., None] + deviation * ndtri(LEVELS)


def test_weight_goes_to_the_source_that_knows():
    blind = source(np.full_like(CENTRE, 0.9), 0.18)
    blend = fit_blend(TRUTH, SCALE, blind, generator=source(CENTRE, 0.05), direct=blind)
    assert min(blend.generator) > 0.85


def test_overconfidence_is_stretched_away():
    assert fit_blend(TRUTH, SCALE, source(CENTRE, 0.025)).spread == pytest.approx([1.8] * AHEAD_MIN, abs=0.25)


def test_horizons_without_truth_or_beyond_reach_keep_even_weights():
    truth = np.where(np.arange(AHEAD_MIN) < 20, TRUTH, np.nan)
    blend = fit_blend(truth, SCALE, source(CENTRE, 0.05), direct=source(CENTRE, 0.05)[:, :15])
    assert (blend.direct[-1], blend.spread[-1]) == (0.333, 1)
