import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from sunahead import metrics

LEVELS = [0.05, 0.5, 0.95]


@pytest.mark.parametrize("truth", [0, 0.7, -2, 9])
def test_crps_matches_the_closed_form_for_a_normal_inside_and_outside_its_range(truth):
    levels = np.linspace(0.001, 0.999, 999)
    exact = truth * (2 * norm.cdf(truth) - 1) + 2 * norm.pdf(truth) - 1 / np.sqrt(np.pi)
    assert metrics.crps(levels, norm.ppf(levels), truth) == pytest.approx(exact, rel=0.002)


def test_crps_of_a_uniform_forecast():
    assert metrics.crps([0, 1], [0, 12], [6, 0, 24]) == pytest.approx([1, 4, 16], rel=0.001)


def test_a_truth_equal_to_a_member_still_pays_for_the_others():
    thirds = [0, 0.3333, 0.3334, 0.6666, 0.6667, 1]
    assert metrics.crps(thirds, [0, 0, 10, 10, 20, 20], 10) == pytest.approx(20 / 9, rel=0.025)


@given(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6))
def test_crps_without_spread_is_the_absolute_error(value, truth):
    assert metrics.crps(LEVELS, [value] * 3, truth) == pytest.approx(abs(value - truth), abs=1e-6)


def test_winkler_and_coverage_at_and_beyond_the_ends():
    truth = [9, 10, 20, 30, 32]
    assert metrics.winkler(LEVELS, [10, 20, 30], truth) == pytest.approx([40, 20, 20, 20, 60])
    assert metrics.covered(LEVELS, [10, 20, 30], truth).tolist() == [False, True, True, True, False]
    assert metrics.covered(LEVELS, [0, 0.1, 7], 0)


def test_the_log_likelihood_of_a_normal_and_where_a_density_would_be_zero_or_infinite():
    levels, truth = np.linspace(0.001, 0.999, 999), np.array([0.8, 1.0, 1.1])
    found = metrics.negative_log_likelihood(levels, norm.ppf(levels, 1, 0.1), truth, 2, 0.01)
    assert found == pytest.approx(-norm.logpdf(truth, 1, 0.1), abs=0.01)
    found = metrics.negative_log_likelihood(LEVELS, [[1, 1, 1]] * 2, [1, 0.5], 2, 0.01)
    assert np.exp(-found) == pytest.approx([90.05, 0.05])


def test_smart_persistence_keeps_the_ratio_and_stays_tame_at_dawn():
    reference = metrics.smart_persistence([40, 1, 500], [80, 0, 50], [60, 20, 50], rating=100)
    assert reference.tolist() == [30, 4, 80]


def test_ratios_without_a_denominator_are_nan():
    assert metrics.skill(1, 4) == 0.75
    assert metrics.precision_and_recall([1, 1, 0, 0, 0], [1, 0, 1, 1, 1]) == (0.5, 0.25)
    assert np.isnan([metrics.skill(1, 0), *metrics.precision_and_recall([0], [0])]).all()
