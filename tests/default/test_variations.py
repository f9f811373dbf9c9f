import numpy as np
import pytest

from sunahead_train.default.variations import perhaps_clipped, recoloured
from support.training import wavy_day


def test_some_days_get_a_lower_ac_limit_that_their_readings_and_headroom_follow():
    day = wavy_day()
    varied = [perhaps_clipped(day, np.random.default_rng(seed)) for seed in range(12)]
    clipped = [each for each in varied if each is not day]
    assert 0 < len(clipped) < len(varied)
    for each in clipped:
        limit_kw = each.site.plant.ac_limit_kw
        np.testing.assert_array_equal(each.power, np.minimum(day.power, limit_kw))
        assert each.clear_sky.max() == pytest.approx(each.ceiling)
        assert each.unclipped.max() > each.ceiling
        assert each.index[(each.power == limit_kw) & (each.unclipped > each.ceiling)] == pytest.approx(1)


def test_a_recoloured_day_keeps_its_clouds():
    day = wavy_day()
    before, after = (
        each.frames[0][day.visible].astype(float) for each in (day, recoloured(day, np.random.default_rng(0)))
    )
    assert np.abs(after - before).mean() > 3
    assert np.corrcoef(after[:, 0], before[:, 0])[0, 1] > 0.9
