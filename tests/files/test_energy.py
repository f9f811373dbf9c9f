from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sunahead.errors import SunaheadError
from support.exports import KW, STATION, TIMES, assert_reads, days, read, text

ROW = "{t:%F %R},{v:.4f}"
TWO_DAYS, TWO_KW = days(2)
RISE_KWH = np.cumsum(TWO_KW / 4)
TODAY_KWH = np.cumsum(TWO_KW.reshape(2, -1) / 4, axis=1).ravel()
COUNTERS = {
    "lifetime": ("Total yield (kWh)", 52000 + RISE_KWH),
    "in Wh": ("E [Wh]", 1000 * (52000 + RISE_KWH)),
    "no unit": ("TOTAL_YIELD", 1000 * (52000 + RISE_KWH)),
    "cleared each night": ("kWh", TODAY_KWH),
    "a wheel of five digits": ("Zählerstand kWh", (99950 + RISE_KWH) % 1e5),
    "falls with standby": ("Net energy kWh", 700 + np.cumsum(np.where(TWO_KW > 0, TWO_KW, -0.02) / 4)),
    "a register of 32 bits": ("Wh", (2**32 - 50000 + 1000 * RISE_KWH) % 2**32),
}


@pytest.mark.parametrize("name", COUNTERS)
def test_a_counter_gives_the_power_of_its_rise(name, tmp_path):
    heading, values = COUNTERS[name]
    series = read(tmp_path, text(f"time,{heading}", ROW, times=TWO_DAYS, values=values))
    assert_reads(series, TWO_DAYS[1:], TWO_KW[1:], 1e-3)
    assert {(reading.interval_s, reading.averaged) for reading in series.readings()} == {(900, True)}


@pytest.mark.parametrize("fault", ["asleep", "bad read", "spike", "exchanged", "outage", "stalled", "set"])
def test_a_counters_faults_give_gaps_and_never_false_power(fault, tmp_path):
    values, rows = 500 + RISE_KWH, np.arange(RISE_KWH.size)
    values = {
        "asleep": np.where(TWO_KW > 0, values, 0),
        "bad read": np.where(rows == 50, 3, values),
        "spike": np.where(rows == 50, 4294967.295, values),
        "exchanged": np.where(rows >= 50, values - values[50] + 0.5, values),
        "outage": np.where((rows > 40) & (rows < 60), np.nan, values),
        "stalled": np.where((rows > 46) & (rows < 49), values[46], values),
        "set": values + 7 * (rows >= 50),
    }[fault]
    series = read(tmp_path, text("time,kWh", ROW, times=TWO_DAYS, values=values))
    places = np.searchsorted([time.timestamp() for time in TWO_DAYS], series.times_s)
    means = [
        TWO_KW[at + 1 - round(s / 900) : at + 1].mean()
        for at, s in zip(places, series.intervals_s, strict=True)
    ]
    assert series.values == pytest.approx(means, abs=1e-3)
    assert series.values.sum() > 0.7 * TWO_KW.sum()


def test_a_counter_runs_on_from_file_to_file(tmp_path):
    files = {
        f"{name}.csv": text("time,kWh", ROW, times=TWO_DAYS[part], values=900 + RISE_KWH[part])
        for name, part in (("first", slice(50)), ("second", slice(50, None)))
    }
    assert_reads(read(tmp_path, files), TWO_DAYS[1:], TWO_KW[1:], 1e-3)


def test_the_counters_of_inverters_add_up(tmp_path):
    content = text(
        "time,Inverter 1 total kWh,Inverter 2 total kWh",
        lambda t, v: f"{t:%F %R},{100 + 0.6 * v:.4f},{7000 + 0.4 * v:.4f}",
        times=TWO_DAYS,
        values=RISE_KWH,
    )
    assert_reads(read(tmp_path, content), TWO_DAYS[1:], TWO_KW[1:], 1e-3)


def test_a_coarse_counter_is_read_over_longer_intervals(tmp_path):
    times, power = days(step_min=1)
    series = read(
        tmp_path, text("time,kWh", "{t:%F %R},{v:.1f}", times=times, values=700 + np.cumsum(power) / 60)
    )
    assert series.interval_s == 300
    assert series.values == pytest.approx(power[1:-4].reshape(-1, 5).mean(axis=1), abs=1.21)  # not 6 kW


def test_the_last_tick_of_a_coarse_counter_is_no_shifted_day(tmp_path):
    times, power = days(3, 5)
    for start_kwh in np.arange(5) / 5:
        values = (start_kwh + np.cumsum(power) / 12) // 1 / 1000
        assert read(tmp_path, text("time,Total MWh", ROW, times=times, values=30 + values)).warnings == ()


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    step_min=st.sampled_from([5, 15, 30, 60]),
    unit=st.sampled_from([("Energy (Wh)", 1000), ("Total production kWh", 1), ("yield", 1)]),
    edge=st.sampled_from(["end", "start", "Start time", "range"]),
)
def test_energy_for_each_interval_is_its_mean_power_at_its_end(tmp_path_factory, step_min, unit, edge):
    starts, _ = days(step_min=step_min)
    power, step = days(step_min=1)[1].reshape(-1, step_min).mean(axis=1), timedelta(minutes=step_min)

    def row(start, value):
        stamp = {"end": f"{start + step:%F %R}", "range": f"{start:%F %R}-{start + step:%R}"}
        return f"{stamp.get(edge, f'{start:%F %R}')},{value * unit[1] * step_min / 60:.6f}"

    content = text(f"{edge if ' ' in edge else 'time'},{unit[0]}", row, times=starts, values=power)
    series = read(tmp_path_factory.mktemp("energy"), content, stamped="start" if edge == "start" else None)
    assert_reads(series, [start + step for start in starts], power, 1e-3)
    assert (series.interval_s, series.averaged) == (60 * step_min, True)


def test_a_gap_does_not_lengthen_an_interval_and_production_is_found(tmp_path):
    kept = [n for n in range(96) if not 44 < n < 48]
    content = text(
        "Date/Time,Energy Consumed (Wh),Energy Produced (Wh),Exported to Grid (Wh),CO2 saved (kg)",
        lambda t, v: f"{t:%m/%d/%Y %R},80,{250 * v:.1f},3,0.1",
        times=[TIMES[n] for n in kept],
        values=KW[kept],
    )
    assert_reads(read(tmp_path, content), [TIMES[n] for n in kept], KW[kept])


@pytest.mark.parametrize(("unit", "factor"), [("Wh/m²", 1 / 4), ("kJ/m2", 0.9), ("J/cm^2", 0.09)])
def test_irradiation_gives_irradiance(unit, factor, tmp_path):
    times, ghi = days(sunlight=True)
    content = text(f"time,{unit}", ROW, times=times, values=ghi * factor)
    assert_reads(read(tmp_path, content, STATION), times, ghi, 1e-3)


def test_a_short_rise_that_could_be_either_is_asked_about(tmp_path):
    content = text("time,kWh", ROW, times=TIMES[48:52], values=[1, 2, 3, 4])
    with pytest.raises(SunaheadError, match="--energy counter or --energy interval"):
        read(tmp_path, content)
    assert read(tmp_path, content, energy="counter").values.tolist() == [4, 4, 4]
    assert read(tmp_path, content, energy="interval").values.tolist() == [4, 8, 12, 16]


def test_a_count_may_be_stamped_at_the_start_of_its_interval(tmp_path):
    content = text("start,kWh", ROW, times=TWO_DAYS[:-1], values=900 + RISE_KWH[1:])
    assert_reads(read(tmp_path, content, stamped="start"), TWO_DAYS[2:], TWO_KW[2:], 1e-3)


@pytest.mark.parametrize(
    "stamp",
    [
        "{0:%d.%m.%Y %R} - {1:%d.%m.%Y %R} (CET/CEST)",
        "{0:%FT%T}.0/{1:%FT%T}.0",
        "{0:%FT%T}+02:00/{1:%FT%T}+02:00",
    ],
)
def test_the_power_of_a_range_of_time_is_known_at_its_end(stamp, tmp_path):
    step = timedelta(minutes=15)
    series = read(tmp_path, text("time,kW", lambda t, v: f"{stamp.format(t - step, t)},{v}"))
    assert_reads(series)
    assert series.averaged


def test_a_days_counter_that_is_zero_at_night_is_pointed_out(tmp_path):
    content = text("time,value", ROW, times=TWO_DAYS, values=TODAY_KWH / 7 * (TWO_KW > 0))
    assert "only rise" in read(tmp_path, content).warnings[0]


def test_daily_totals_are_refused(tmp_path):
    with pytest.raises(SunaheadError, match="every 24 hours"):
        read(tmp_path, text("time,kWh", ROW, times=TWO_DAYS[::96], values=[90, 80]))


@pytest.mark.parametrize("start_kwh", [2300, 90000])
def test_a_counter_under_a_plain_name_is_pointed_out(start_kwh, tmp_path):
    content = text("time,value", ROW, times=TWO_DAYS, values=start_kwh + RISE_KWH)
    try:
        said = read(tmp_path, content).warnings[0]
    except SunaheadError as error:
        said = str(error)
    assert "only rise" in said and "--power-unit kWh" in said
    assert_reads(read(tmp_path, content, power_unit="kWh"), TWO_DAYS[1:], TWO_KW[1:], 1e-3)
