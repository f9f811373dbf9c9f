"""Blocks, the set point and the futures: all that comes from whole paths."""

import json
from dataclasses import replace
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
from pydantic import ValidationError

from sunahead import Forecaster, Reading, SunaheadError
from sunahead.forecasting.compose import Composer
from sunahead.forecasting.outcome import Draft
from sunahead.sampling.history import LEVELS, Futures, Pictures
from sunahead.simulator.site import demo_site
from sunahead.solar.plant import Plant
from support.forecasting import MORNING, minute, run, site_with, toy_forecaster, toy_model


def composed(paths, at=MORNING, measured=np.nan, site=None, **settings):
    """Compose the message of some given paths, in place of those that would be drawn."""
    site, power = site_with(site, **settings), np.quantile(paths, LEVELS, axis=0).T
    arrays = (np.ones(60), np.full(60, measured, float), power, None)
    draft = Draft(1, at.timestamp(), 0, "meter", (), "toy", 100, 1, 480, *arrays)
    with mock.patch("sunahead.forecasting.compose.copula_paths", return_value=paths):
        return Composer(site, Plant(site)).message(draft)


def spans(forecast):
    return [(block.minutes, f"{block.start:%H:%M}", f"{block.end:%H:%M}") for block in forecast.blocks]


LEVEL = np.full((20, 60), 100.0)


def test_blocks_run_from_the_one_in_progress_to_the_last_within_the_hour():
    assert spans(composed(LEVEL, minute(7), blocks_min=(60, 30))) == [
        (30, "10:00", "10:30"),
        (30, "10:30", "11:00"),
        (60, "10:00", "11:00"),
    ]
    assert spans(composed(LEVEL, minute(30), blocks_min=(30,))) == [
        (30, "10:30", "11:00"),
        (30, "11:00", "11:30"),
    ]
    assert len(composed(LEVEL).blocks) == 12 + 4
    assert composed(LEVEL, blocks_min=()).blocks == ()


def test_blocks_follow_the_sites_clock():
    site = demo_site()
    site = site.model_copy(update={"site": site.site.model_copy(update={"timezone": "Asia/Kathmandu"})})
    assert spans(composed(LEVEL, site=site, blocks_min=(60,))) == [(60, "09:15", "10:15")]


def test_a_length_that_does_not_divide_an_hour_is_refused():
    with pytest.raises(ValidationError, match="divide an hour"):
        site_with(blocks_min=(7,))


@pytest.mark.parametrize(("seconds", "mean"), [(0, 100), (600, 300), (630, 310)])
def test_the_block_in_progress_holds_what_has_been_measured(seconds, mean):
    block = composed(LEVEL, MORNING + timedelta(seconds=seconds), measured=400, blocks_min=(15,)).blocks[0]
    assert (block.start, block.mean, set(block.quantiles)) == (MORNING, mean, {mean})


def test_an_unmeasured_part_of_a_block_is_as_uncertain_as_the_next_minute():
    paths = np.repeat(np.linspace(100, 290, 20)[:, None], 60, axis=1)
    block = composed(paths, minute(14), blocks_min=(15,)).blocks[0]
    assert (block.quantiles[0], block.quantiles[-1]) == (105, 285)


def test_a_block_has_the_quantiles_of_its_mean_and_not_the_mean_of_its_quantiles():
    paths = 200 + 100 * (-1.0) ** np.add.outer(np.arange(20), np.arange(60))
    forecast = composed(paths, blocks_min=(10,))
    assert np.ptp(forecast.horizons[0].quantiles) == 200
    assert {block.quantiles for block in forecast.blocks} == {(200,) * 7}


def test_blocks_are_narrower_under_broken_cloud_and_ramps_are_not():
    def after(measured):
        arrays = (np.full(60, 400.0), measured, np.tile(100 + 300 * LEVELS, (60, 1)), None)
        draft = Draft(1, MORNING.timestamp(), 0, "meter", (), "toy", 250, 1, 480, *arrays)
        return Composer(demo_site(), Plant(demo_site())).message(draft)

    steady, broken = (after(250 + step * (-1.0) ** np.arange(60)) for step in (2, 20))
    assert (broken.ramps, broken.set_point) == (steady.ramps, steady.set_point)
    assert np.ptp(broken.blocks[-1].quantiles) < 0.97 * np.ptp(steady.blocks[-1].quantiles)


def test_the_set_point_leaves_time_to_come_down_before_a_cloud():
    paths = np.full((100, 60), 450.0)
    assert composed(paths).set_point.power == 480  # the AC limit
    paths[:4, 3:] = 100
    assert composed(paths).set_point.power == 480  # four paths in a hundred are within the risk
    paths[:8, 3:] = 100
    assert vars(composed(paths).set_point) == {"ramp_limit_per_min": 48, "risk": 0.05, "power": 100 + 4 * 48}
    assert composed(paths, ramp_limit_fraction=0.05).set_point.power == 100 + 4 * 24


def test_the_ramp_limit_is_a_share_of_the_rating_where_no_ac_limit_is_given():
    site = demo_site()
    site = site.model_copy(update={"plant": site.plant.model_copy(update={"ac_limit_kw": None})})
    assert composed(LEVEL, site=site).set_point.ramp_limit_per_min == 50


@pytest.mark.parametrize("at", [minute(-480), minute(3), minute(3) + timedelta(seconds=0.5)])
def test_json_and_dictionary_agree_and_nan_is_refused(at):
    forecaster = toy_forecaster()
    forecaster.add_reading(Reading(at, 0.4))
    forecast = forecaster.forecast(at)
    assert json.loads(forecast.to_json()) == forecast.to_dict()
    with pytest.raises(ValueError, match="JSON"):
        replace(forecast, present=float("nan")).to_json()


class NumberedSkies:
    """Future n is the n-th darkest in power and in its sky, at half the grid's size."""

    drawn = 0

    def sample(self, history, futures, rng):
        order = np.random.default_rng(0).permutation(futures)

        def pictures(count):
            self.drawn += count
            return Pictures(
                (2, 5),
                np.ones((count, 2, 64, 64, 3), np.uint8)
                * order[:count, None, None, None, None].astype(np.uint8),
            )

        return Futures(0.3 + np.outer(order, np.full(15, 0.01)), pictures=pictures)


def test_futures_have_the_published_quantiles_and_the_order_of_their_skies():
    model = toy_model(reach_min=15)
    model.sampler = NumberedSkies()
    forecaster = Forecaster(site_with(futures=50, quantiles=(0.05, 0.25, 0.75, 0.95)), model)
    assert forecaster.futures() is None
    forecast, futures = run(forecaster, range(3))[-1], forecaster.futures()
    assert (futures.power.shape, model.sampler.drawn) == ((50, 60), 0)
    published = [horizon.quantiles for horizon in forecast.horizons]
    np.testing.assert_allclose(np.sort(futures.power, axis=0)[[2, 12, 37, 47]].T, published, atol=0.01)
    np.testing.assert_array_equal(forecaster.futures().power, futures.power)
    skies = futures.skies(8)
    assert (futures.leads_min, skies.shape, skies.dtype) == ((2, 5), (8, 2, 128, 128, 3), np.uint8)
    np.testing.assert_array_equal(skies[:, 0, 0, 0, 0].argsort(), futures.power[:8, 4].argsort())
    with pytest.raises(SunaheadError, match="0 to 50 skies"):
        futures.skies(51)
    run(forecaster, [30], camera=False)
    assert forecaster.futures() is None
