import numpy as np
import pytest
from scipy.special import ndtri

from sunahead.forecasting.message import Ramp
from sunahead.forecasting.ramps import copula_paths, error_correlation, ramp_within, whole_paths
from sunahead.sampling.history import LEVELS

QUANTILES = np.tile(100 + 10 * ndtri(LEVELS), (30, 1))


def test_a_ramp_counts_at_any_minute_of_its_window_and_no_later():
    paths = np.array([[100, 70, 100, 100], [100, 100, 100, 10], [100, 111, 90, 100], [100, 110, 100, 100]])
    assert ramp_within(paths, 100, 3, threshold=10) == Ramp(3, 10, 0.25, 0.25, 30)


def test_drop_p95_is_exceeded_in_one_path_in_twenty_and_is_never_negative():
    assert ramp_within(100 - np.arange(100.0)[:, None], 100, 1, 10).drop_p95 == 94.5
    assert ramp_within(np.full((8, 5), 150.0), 100, 5, 10) == Ramp(5, 10, 0, 1, 0)


def test_without_a_meter_each_path_starts_from_its_own_level():
    paths = np.array([[20, 20, 20], [100, 100, 100], [100, 50, 50], [20, 20, 20]])
    ramp = ramp_within(paths, None, 3, 10)
    assert (ramp.down_probability, ramp.up_probability) == (0.25, 0)


def test_sampled_paths_keep_their_ranks_and_take_the_final_quantiles():
    rng = np.random.default_rng(0)
    sampled = rng.normal(size=(10, 12))
    paths = whole_paths(QUANTILES, sampled, rng)
    assert paths.shape == (10, 30)
    np.testing.assert_array_equal(paths[:, :12].argsort(axis=0), sampled.argsort(axis=0))
    np.testing.assert_allclose(np.sort(paths[:, 5]), 100 + 10 * ndtri(np.arange(0.05, 1, 0.1)))


def test_the_copula_carries_on_from_where_the_sampled_paths_end():
    rng = np.random.default_rng(0)
    paths = whole_paths(QUANTILES, whole_paths(QUANTILES[:12], None, rng), rng)
    assert np.corrcoef(paths[:, 11], paths[:, 12])[0, 1] == pytest.approx(
        error_correlation()[11, 12], abs=0.03
    )


def test_copula_paths_have_the_quantiles_spread_and_ramp_less_than_independent_minutes():
    rng = np.random.default_rng(0)
    paths, independent = whole_paths(QUANTILES, None, rng), whole_paths(QUANTILES, None, rng, np.eye(60))
    assert (paths.mean(), paths.std()) == pytest.approx((100, 10), abs=1)
    assert ramp_within(independent, 100, 15, 10).down_probability == pytest.approx(1 - 0.8413**15, abs=0.05)
    assert 0.16 < ramp_within(paths, 100, 15, 10).down_probability < 0.8


def test_kept_draws_differ_and_have_the_stated_correlation():
    quantiles = np.tile(QUANTILES, (2, 1))
    paths = np.vstack([copula_paths(quantiles, draw) for draw in range(-4, 12)])
    assert len(np.unique(paths, axis=0)) == len(paths)
    np.testing.assert_allclose(np.corrcoef(paths.T), error_correlation(), atol=0.06)


def test_futures_that_all_agree_do_not_tie_the_minutes_together():
    paths = whole_paths(QUANTILES, np.ones((32, 30)), np.random.default_rng(0), at_least=256)
    assert paths.shape == (256, 30)
    assert np.corrcoef(paths[:, 0], paths[:, 29])[0, 1] < 0.4
