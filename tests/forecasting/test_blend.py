import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

from sunahead.bundles.manifest import Blend
from sunahead.forecasting.blend import blend_quantiles, path_quantiles
from sunahead.sampling.history import LEVELS


def blend(generator=1, direct=1, expert=1, spread=1):
    weights = {"generator": generator, "direct": direct, "expert": expert, "spread": spread}
    return Blend(**{name: (value,) * 60 for name, value in weights.items()})


def normal(mean, deviation=0.05, minutes=60):
    return np.tile(mean + deviation * ndtri(LEVELS), (minutes, 1))


def test_sources_are_averaged_by_weight_and_stretched_about_the_median():
    mixed = blend_quantiles(blend(2, 1, 1, spread=2), normal(1.0, 0.02), normal(0.4, 0.06), normal(0.6, 0.02))
    np.testing.assert_allclose(mixed, normal(0.6, 0.08))


def test_weights_are_shared_among_the_sources_that_are_present():
    mixed = blend_quantiles(blend(3, 5, 1), normal(1.0), generator=normal(0.6, minutes=15))
    np.testing.assert_allclose(mixed, np.vstack([normal(0.7, minutes=15), normal(1.0, minutes=45)]))


def test_the_expert_speaks_where_only_absent_sources_have_weight():
    mixed = blend_quantiles(blend(1, 0, 0), normal(1.0), generator=normal(0.6, minutes=15))
    np.testing.assert_allclose(mixed[[14, 15]], [normal(0.6)[0], normal(1.0)[0]])


@given(st.integers(0, 1000), st.lists(st.floats(0, 10), min_size=4, max_size=4))
def test_a_batch_is_ordered_in_range_and_equal_to_its_members(seed, weights):
    rng = np.random.default_rng(seed)
    expert, paths = rng.normal(1, 1, (3, 60, len(LEVELS))), rng.normal(1, 1, (3, 8, 20))
    batch = blend_quantiles(blend(*weights), expert, path_quantiles(paths))
    assert (np.diff(batch) >= -1e-12).all()
    assert 0 <= batch.min() <= batch.max() <= 2
    np.testing.assert_allclose(
        batch[1], blend_quantiles(blend(*weights), expert[1], path_quantiles(paths[1]))
    )


def test_many_paths_give_their_distributions_quantiles():
    paths = (
        np.random.default_rng(0).permuted(np.tile(ndtri((np.arange(1000) + 0.5) / 1000), (60, 1)), axis=1).T
    )
    np.testing.assert_allclose(path_quantiles(paths), normal(0, 1), atol=0.002)


def test_smoothing_keeps_an_early_shadow_sharp_and_calms_late_noise():
    shadow = np.tile(np.where(np.arange(60) < 3, 1.0, 0.2), (32, 1))
    assert path_quantiles(shadow)[2:4, 11] == pytest.approx([1, 0.2], abs=0.002)
    noise = np.random.default_rng(0).normal(size=(32, 60))
    assert path_quantiles(noise)[30:, 11].std() < np.median(noise, axis=0)[30:].std() / 2
