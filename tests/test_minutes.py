import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sunahead.minutes import minute_means


def test_a_minute_takes_in_its_end_but_not_its_start():
    means = minute_means([0, 1, 60, 61, 200], [9, 1, 3, 5, 7], [60, 120, 180, 240])
    np.testing.assert_array_equal(means, [2, 5, np.nan, 7])


def test_no_readings_and_any_shape():
    assert np.isnan(minute_means([], [], [[60, 120]])).tolist() == [[True, True]]
    assert minute_means([50], [True], 60) == 1


@given(st.dictionaries(st.integers(0, 400), st.floats(0, 1e6)), st.lists(st.integers(0, 500)))
def test_it_agrees_exactly_with_the_rule_written_out(readings, ends_s):
    times_s = sorted(readings)
    means = minute_means(times_s, [readings[time_s] for time_s in times_s], ends_s)
    for end_s, mean in zip(ends_s, means, strict=True):
        inside = [readings[time_s] for time_s in times_s if end_s - 60 < time_s <= end_s]
        np.testing.assert_equal(mean, np.cumsum(inside)[-1] / len(inside) if inside else np.nan)
