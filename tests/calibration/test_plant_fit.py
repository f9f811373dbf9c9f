from datetime import datetime

import numpy as np
import pytest

from sunahead.calibration.plant_fit import fit_plant
from sunahead.config.loading import load_site
from sunahead.config.plant import PlantSettings
from sunahead.files.power import PowerSeries, read_power
from sunahead.solar.plant import Plant
from support.recordings import MIDNIGHT_S, site_at

TRUE = {"tilt_deg": 32, "azimuth_deg": 225, "performance_ratio": 0.74}


def output(site, days=(0, 70, 230), every_s=60, index=1.0):
    times_s = MIDNIGHT_S + np.concatenate([day * 86400 + np.arange(0, 86400, every_s) for day in days])
    index = index(times_s) if callable(index) else index
    return PowerSeries(times_s, Plant(site).clear_sky(times_s) * index, times_s < 0)


@pytest.mark.parametrize(("latitude", "azimuth_deg", "every_s"), [(40, 225, 60), (-30, 40, 900)])
def test_tilt_azimuth_and_yield_are_found_among_clouds(latitude, azimuth_deg, every_s):
    def clouds(times_s):
        ragged = np.random.default_rng(0).uniform(0.2, 1.2, times_s.size)
        return np.where(times_s % 17000 < 5000, ragged, 1)

    truth = site_at(latitude, **TRUE | {"azimuth_deg": azimuth_deg})
    plant = fit_plant(output(truth, every_s=every_s, index=clouds), site_at(latitude)).plant
    assert (plant.tilt_deg, plant.azimuth_deg) == pytest.approx((32, azimuth_deg), abs=2)
    assert plant.performance_ratio == pytest.approx(0.74, abs=0.015)
    assert plant.ac_limit_kw is None


def test_one_day_gives_that_day_s_curve():
    power = output(site_at(**TRUE), days=[0])
    fitted = site_at().model_copy(update={"plant": fit_plant(power, site_at()).plant})
    assert np.abs(Plant(fitted).clear_sky(power.times_s) - power.values).mean() < 0.5


def test_clipping_gives_the_limit_and_does_not_bend_the_fit():
    plant = fit_plant(output(site_at(**TRUE, ac_limit_kw=60)), site_at()).plant
    assert plant.ac_limit_kw == 60
    assert plant.performance_ratio == pytest.approx(0.74, abs=0.015)


def test_curtailed_hours_are_not_used():
    power = output(site_at(**TRUE))
    curtailed = (power.times_s % 86400 > 11 * 3600) & (power.times_s % 86400 < 15 * 3600)
    fit = fit_plant(
        PowerSeries(power.times_s, power.values * np.where(curtailed, 0.8, 1), curtailed), site_at()
    )
    assert not np.isin(fit.times_s, power.times_s[curtailed]).any()
    assert fit.plant.performance_ratio == pytest.approx(0.74, abs=0.015)


@pytest.mark.parametrize("geometry", [{"tracker": {}}, {"tilt_deg": 9, "more_arrays": [{"dc_kw": 50}]}])
def test_trackers_and_several_arrays_keep_their_geometry(geometry):
    site = site_at(**geometry)
    plant = fit_plant(output(site, days=[0], index=0.9), site).plant
    assert (plant.tilt_deg, plant.azimuth_deg) == (site.plant.tilt_deg, 180)
    assert all(array.performance_ratio == pytest.approx(0.765, abs=0.005) for array in plant.arrays)


@pytest.mark.parametrize(
    "index",
    [0.0, 0.25, lambda times_s: times_s % 86400 < 11 * 3600, lambda times_s: 0.7 + 0.3 * np.sin(times_s)],
    ids=["off", "overcast", "morning only", "broken"],
)
def test_without_a_cloudless_morning_and_afternoon_there_is_no_fit(index):
    assert fit_plant(output(site_at(**TRUE), days=[0], index=index), site_at()) is None


def test_a_hot_roof_in_summer_does_not_pass_for_a_flat_one(real_data):
    site = load_site(real_data / "stanford" / "site.yaml")
    power = read_power(real_data / "stanford" / "train" / "power.csv", site)
    day = np.abs(power.times_s - datetime(2017, 5, 20, 13, tzinfo=site.site.zone).timestamp()) < 40000
    power = PowerSeries(power.times_s[day], power.values[day], power.curtailed[day])
    plant = fit_plant(power, site.model_copy(update={"plant": PlantSettings(dc_kw=30.1)})).plant
    assert (plant.tilt_deg, plant.azimuth_deg) == pytest.approx((22.5, 195), abs=6)
