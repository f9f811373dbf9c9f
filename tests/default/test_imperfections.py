import numpy as np

from sunahead_train.default import simulated, sites
from sunahead_train.default.imperfections import imperfection

SUN_HEIGHT = 0.9 * np.sin(np.linspace(-0.2, np.pi + 0.2, 800))
CLEAR_SKY = 0.9 * SUN_HEIGHT.clip(0)
LOW_SUN, HIGH_SUN = (SUN_HEIGHT > 0.02) & (SUN_HEIGHT < 0.1), SUN_HEIGHT > 0.8


def factors(index):
    output = index * CLEAR_SKY
    return np.array(
        [imperfection(output, CLEAR_SKY, SUN_HEIGHT, np.random.default_rng(n)) for n in range(200)]
    )


def test_a_clear_day_bends_slowly_and_little_at_noon():
    noon = factors(1)[:, HIGH_SUN]
    assert np.abs(noon - 1).max() < 0.1 and noon.std() > 0.01
    assert np.abs(np.diff(noon)).mean() < 0.002


def test_a_low_sun_casts_shade_unless_a_cloud_hides_it():
    shade = 1 - (factors(1) / factors(0.3))[:, LOW_SUN]
    mornings, evenings = shade[:, 0] > 0.05, shade[:, -1] > 0.05
    assert 0.3 < mornings.mean() < 0.6 and (mornings != evenings).mean() > 0.3
    assert shade.max() < 0.4


def test_modules_that_a_cloud_has_cooled_give_more_for_some_minutes():
    after_cloud = (factors(np.where(np.arange(800) < 400, 0.3, 1)) / factors(1)).mean(0)
    assert after_cloud[400] > 1.02 and abs(after_cloud[440] - 1) < 0.001


def test_they_change_a_simulated_days_readings(monkeypatch):
    day = simulated.simulated_meter_day(3)
    monkeypatch.setattr(sites, "imperfection", lambda *given: imperfection(*given) ** 0)
    perfect = simulated.simulated_meter_day(3)
    assert 0.002 < np.abs(day.index - perfect.index).mean() < 0.1
