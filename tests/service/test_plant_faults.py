"""From inverters on a real Modbus server to the published forecast."""

import pytest

from support.modbus import FAULT, MPPT, STANDBY, ModbusServer, inverter
from support.service import Rig

RATING_KW = 24  # twenty of them make the demo's plant


@pytest.fixture
def plant(tmp_path, mosquitto):
    """Return a function that sets the twenty inverters, runs three minutes and gives the forecast."""
    with ModbusServer({unit: inverter(20, MPPT, RATING_KW) for unit in range(1, 21)}) as server:
        meter = {"sunspec": server.source(device_ids=list(server.devices)), "connect_delay_s": 0}
        with Rig(tmp_path, mosquitto, sky="clear", meter=meter | {"interval_s": 60}) as rig:

            def run(*inverters):
                server.devices |= dict(enumerate(inverters, 1))
                return rig.run(3), rig.problems()

            assert run()[1] == ""
            yield run


def test_fifteen_inverters_in_fault_scale_the_forecast_and_are_reported(plant):
    forecast, problems = plant(*[inverter(0, FAULT, RATING_KW)] * 15)
    assert forecast["availability"] == 0.25 and "curtailed" not in forecast["flags"]
    assert all(horizon["quantiles"][0] <= 100 for horizon in forecast["horizons"])
    assert forecast["horizons"][0]["mean"] == pytest.approx(100, rel=0.15)
    assert "15 of 20 in fault" in problems


def test_a_limit_is_curtailment_only_while_it_binds(plant):
    forecast, _ = plant(*[inverter(20, MPPT, RATING_KW, limit_percent=95)] * 20)
    assert "curtailed" not in forecast["flags"]
    forecast, problems = plant(*[inverter(0, STANDBY, RATING_KW, limit_percent=0)] * 20)
    assert "curtailed" in forecast["flags"] and "outage" not in forecast["flags"]
    assert (forecast["availability"], problems) == (1, "")
    assert forecast["horizons"][0]["mean"] > 200
