from datetime import datetime, timedelta, timezone

import numpy as np
import pytest

from sunahead.imaging.lens import to_pixels
from sunahead.simulator.site import SimulatedSite, demo_site
from sunahead.solar.plant import Plant
from sunahead.solar.sun import sun_direction

SITE = demo_site()
MORNING = datetime(2025, 5, 20, 9, tzinfo=timezone.utc)
HOURS_S = MORNING.timestamp() + 60.0 * np.arange(360)


def index_of(world):
    return world.power(HOURS_S) / Plant(SITE).clear_sky(HOURS_S - 30)


def around_sun(world, time):
    x, y = to_pixels(SITE.camera.lens, sun_direction(SITE.site, time.timestamp()), 96, 96).round().astype(int)
    return world.frame(time).images[0][y - 1 : y + 2, x - 1 : x + 2].mean()


def test_seed_and_time_alone_decide_what_is_seen():
    first, second, other = (SimulatedSite(SITE, seed, "broken", 64) for seed in (1, 1, 2))
    second.frame(MORNING + timedelta(days=3))
    assert np.array_equal(first.frame(MORNING).images[0], second.frame(MORNING).images[0])
    assert not np.array_equal(first.frame(MORNING).images[0], other.frame(MORNING).images[0])
    assert first.reading(MORNING).value == pytest.approx(second.power(HOURS_S)[0])


def test_each_kind_of_sky_gives_its_kind_of_power():
    clear, broken, overcast = (
        np.concatenate([index_of(SimulatedSite(SITE, seed, sky, 16)) for seed in range(3)])
        for sky in ("clear", "broken", "overcast")
    )
    assert 0.93 < clear.min() < clear.max() < 1.07
    assert np.quantile(overcast, 0.95) < 0.5
    assert np.quantile(broken, 0.1) < 0.5 and np.quantile(broken, 0.9) > 1.03  # cloud-edge enhancement


def test_the_plant_is_shaded_when_the_camera_loses_the_sun():
    world = SimulatedSite(SITE, 0, "broken", 96)
    seen = [around_sun(world, MORNING + timedelta(minutes=minute - 0.5)) for minute in range(0, 360, 6)]
    assert np.corrcoef(seen, index_of(world)[::6])[0, 1] > 0.6


def test_night_is_dark():
    world, night = SimulatedSite(SITE, size_px=64), MORNING.replace(hour=1)
    assert world.reading(night).value == 0
    assert world.frame(night).images[0].mean() < 5
