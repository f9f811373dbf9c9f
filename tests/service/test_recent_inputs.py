import zlib
from dataclasses import replace

import cv2
import numpy as np
import pytest

from sunahead import Forecaster, Reading
from sunahead.config.lens import Lens
from sunahead.service.state import RECENT_FILES, RecentInputs
from sunahead.simulator.site import demo_site
from support.forecasting import minute, noise_sky, run, toy_forecaster, toy_model, wavy_reading


def cloudy_sky(time):
    sky = noise_sky(time)
    return replace(sky, rgb=cv2.blur(sky.rgb, (3, 3)) * sky.visible[..., None])


def serve(folder, minutes, meter=wavy_reading, camera=True, stop=True):
    forecaster, recent = toy_forecaster(learning=False), RecentInputs(folder)
    recent.restore(forecaster, minute(minutes[0]).timestamp())
    for number in minutes:
        if camera:
            forecaster.add_sky(cloudy_sky(minute(number)))
        run(forecaster, [number], camera=False, meter=meter)
        recent.save(forecaster)
    if stop:
        recent.save(forecaster, is_stopping=True)
    return forecaster, recent


def restarted(folder, number, site=None):
    forecaster = Forecaster(site, toy_model()) if site else toy_forecaster(learning=False)
    RecentInputs(folder).restore(forecaster, minute(number).timestamp())
    return forecaster


def test_the_first_forecast_after_a_restart_is_the_one_that_would_have_come(tmp_path):
    def meter(time):
        return Reading(time, wavy_reading(time).value / 2, availability=0.5, limit=160)

    before, _ = serve(tmp_path, range(19), meter, camera=False)
    got, expected = (run(each, [20], False, meter)[0] for each in (restarted(tmp_path, 20), before))
    assert replace(got, sequence=0) == replace(expected, sequence=0)
    assert "short_history" not in got.flags


def test_skies_come_back_nearly_as_they_were_after_two_restarts(tmp_path):
    serve(tmp_path, range(6))
    serve(tmp_path, range(6, 11))
    forecaster = restarted(tmp_path, 11)
    assert forecaster.forecast(minute(11)).mode == "camera+meter"
    skies = forecaster.latest.history.skies
    assert [sky.time_s for sky in skies] == [minute(number).timestamp() for number in range(11)]
    original = cloudy_sky(minute(3))
    assert np.abs(skies[3].rgb.astype(int) - original.rgb).mean() < 3
    np.testing.assert_array_equal(skies[3].visible, original.visible)
    np.testing.assert_allclose(skies[3].sun, original.sun)


def test_a_power_cut_loses_under_four_minutes(tmp_path):
    serve(tmp_path, range(16), stop=False)
    forecast = restarted(tmp_path, 17).forecast(minute(17))
    assert (forecast.mode, forecast.flags) == ("camera+meter", ())


def test_few_files_are_kept_and_a_day_writes_under_ten_megabytes(tmp_path):
    serve(tmp_path, range(160))
    sizes = [path.stat().st_size for path in (tmp_path / "recent").iterdir()]
    assert len(sizes) == RECENT_FILES
    assert np.mean(sizes) * 15 * 14 < 10e6  # 15 files an hour, 14 hours of daylight


@pytest.mark.parametrize("number", [-30, 200])
def test_inputs_from_the_future_or_from_long_ago_are_not_restored(tmp_path, number):
    serve(tmp_path, range(6))
    forecaster = restarted(tmp_path, number)
    assert forecaster.forecast(minute(max(number, 5))).mode == "climatology"


def test_skies_taken_through_other_lens_settings_are_not_restored(tmp_path):
    serve(tmp_path, range(6))
    site = demo_site()
    site = site.model_copy(update={"camera": site.camera.model_copy(update={"lens": Lens()})})
    assert restarted(tmp_path, 6, site).forecast(minute(6)).mode == "meter"


def test_a_device_that_starts_at_a_wrong_time_gets_its_history_back_with_the_clock(tmp_path):
    serve(tmp_path, range(10))
    forecaster, recent = serve(tmp_path, range(-60, -54))
    recent.follow_clock_step([forecaster], minute(12).timestamp())
    assert forecaster.forecast(minute(12)).flags == ()
    assert np.count_nonzero(~np.isnan(forecaster.latest.measured)) == 10


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[:-3],
        lambda content: content[:200] + bytes(8) + content[208:],
        lambda content: zlib.compress(bytes(20_000_000)),
        lambda content: zlib.compress(zlib.decompress(content).replace(b'"version":1', b'"version":2')),
        lambda content: zlib.compress(zlib.decompress(content).replace(b'"jpeg":"ffd8', b'"jpeg":"0000')),
    ],
)
def test_a_damaged_file_costs_only_its_own_skies(tmp_path, caplog, damage):
    serve(tmp_path, range(9))
    path = tmp_path / "recent" / "2.inputs"
    path.write_bytes(damage(path.read_bytes()))
    forecaster = restarted(tmp_path, 9)
    forecaster.forecast(minute(9))
    assert len(forecaster.latest.history.skies) == 5
    assert np.count_nonzero(~np.isnan(forecaster.latest.measured)) == 9
    assert "2.inputs" in caplog.text
