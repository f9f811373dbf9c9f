from dataclasses import replace

from sunahead.forecasting.message import MODES, Block, Horizon, Ramp, SetPoint
from sunahead.outputs.scalars import MODE_CODES, as_numbers, scalars
from support.forecasting import minute, run, toy_forecaster


def test_each_number_has_a_name_and_a_plain_payload():
    forecast = replace(
        toy_forecaster().forecast(minute(0)),
        mode="meter",
        flags=("curtailed",),
        quantile_levels=(0.05, 0.1, 0.975),
        horizons=(Horizon(15, minute(15), 1_200_000.0, 20.5, (0.0, 0.00001, 100.0)),),
        ramps=(Ramp(5, 50.0, 0.7, 0.0, 90.25),),
        present=30.0,
        availability=0.95,
        blocks=(Block(15, minute(0), minute(15), 21.0, (1.0, 2.0, 90.0)),),
        set_point=SetPoint(48.0, 0.05, 25.5),
    )
    numbers = as_numbers(scalars(forecast, {(5, "down"): minute(0)}))
    assert {name: number for name, number in numbers.items() if not name.startswith("flag/")} == {
        "power/15min/p05": "0",
        "power/15min/p10": "0.00001",
        "power/15min/p97_5": "100",
        "power/15min/mean": "20.5",
        "power/15min/clear_sky": "1200000",
        "ramp/5min/threshold": "50",
        "ramp/5min/drop_p95": "90.25",
        "ramp/5min/down_probability": "0.7",
        "ramp/5min/up_probability": "0",
        "ramp/5min/down_alert": "1",
        "ramp/5min/up_alert": "0",
        "present": "30",
        "present_known": "1",
        "availability": "0.95",
        "set_point/power": "25.5",
        "set_point/ramp_limit_per_min": "48",
        "set_point/risk": "0.05",
        "block/15min/0/p05": "1",
        "block/15min/0/p10": "2",
        "block/15min/0/p97_5": "90",
        "block/15min/0/mean": "21",
        "block/15min/0/start": "1747735200",
        "block/15min/0/end": "1747736100",
        "usable": "1",
        "mode_code": "2",
        "sequence": "1",
        "issued_at": "1747735200",
        "valid_until": "1747735380",
    }
    assert (numbers["flag/curtailed"], numbers["flag/camera_stale"]) == ("1", "0")
    assert list(numbers)[-1] == "valid_until"


def test_every_mode_has_a_code():
    assert set(MODE_CODES) == set(MODES)


def test_the_names_stay_the_same_as_the_blocks_move_on():
    forecasts = run(
        toy_forecaster(horizons_min=[1], blocks_min=[5, 15, 60]), [0, 1, 14, 15, 59], camera=False
    )
    (names,) = {tuple(scalars(forecast, {})) for forecast in forecasts}
    assert {"block/5min/11/mean", "block/15min/3/mean", "block/60min/0/mean"} < set(names)
