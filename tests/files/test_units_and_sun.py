from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files.daylight import sun_height
from sunahead.files.options import PowerOptions
from sunahead.files.power import parse_column, understand_power
from sunahead.solar.plant import Plant
from sunahead.solar.sun import sun_direction
from support.exports import KW, PLACE, PLANT, STATION, TIMES, assert_reads, days, read, text

ROW = "{t:%F %R},{v}"
FINE, FINE_KW = days(2, 5)


def test_each_cell_has_its_own_unit(tmp_path):
    def row(time, value):
        return f"{time:%F %R}," + (
            f"{value} kW" if value > 1 else f"{1000 * value:.0f} W" if value else "0 mW"
        )

    assert_reads(read(tmp_path, text("Time,Roof", row)))


@pytest.mark.parametrize("second_day", [0.002 * KW, np.full(96, -0.08)], ids=["dim", "standby"])
def test_a_folder_has_one_unit(second_day, tmp_path):
    times = days(2)[0]
    files = {
        "21.csv": text("time,power", ROW, values=1000 * KW),
        "22.csv": text("time,power", ROW, times=times[96:], values=1000 * second_day),
    }
    assert read(tmp_path, files).values == pytest.approx(np.append(KW, np.maximum(second_day, 0)))


def test_standby_alone_is_zero(tmp_path):
    series = read(tmp_path, text("time,power", ROW, values=np.resize([-100, -200], 96)))
    assert not series.values.any()
    assert "zero all day" in series.warnings[0]


@pytest.mark.parametrize("heading", ["kW", "power"])
def test_negative_generation_is_noticed_on_a_dull_day(heading, tmp_path):
    dull = KW * (0.15 + 0.05 * np.sin(np.arange(KW.size) / 5))
    content = text(f"time,{heading}", ROW, values=0.02 - dull)
    with pytest.raises(SunaheadError, match="--power-unit=-kW"):
        read(tmp_path, content)
    assert_reads(read(tmp_path, content, power_unit="-kW"), values=np.maximum(dull - 0.02, 0))


def test_millivolts_are_noticed_and_can_be_scaled(tmp_path):
    times, ghi = days(sunlight=True)
    content = text("time,sensor", ROW, times=times, values=ghi / 125)
    assert "peak is 1 % of clear sky" in (warning := read(tmp_path, content, STATION).warnings[0])
    assert "--power-scale" in warning
    assert_reads(read(tmp_path, content, STATION, power_scale="125"), times, ghi)
    with pytest.raises(SunaheadError, match="no factor"):
        read(tmp_path, content, STATION, power_scale="0")


@pytest.mark.parametrize(
    ("hours", "words", "zone"),
    [(-2, "2.0 hours before", "UTC"), (-1, "daylight saving", "+01:00"), (6, "hours after", "+08:00")],
)
def test_a_shifted_day_names_the_zone_that_fits(hours, words, zone, tmp_path):
    content = text("time,kW", ROW, times=[time + timedelta(hours=hours) for time in FINE], values=FINE_KW)
    (warning,) = read(tmp_path, content).warnings
    assert words in warning and f"--power-timezone={zone}." in warning
    assert_reads(read(tmp_path, content, power_timezone=zone), FINE, FINE_KW)


def test_hourly_energy_stamped_at_the_start_is_noticed(tmp_path):
    means = days(2, 1)[1].reshape(-1, 60).mean(axis=1)
    content = text("time,kWh", ROW, times=days(2, 60)[0], values=means)
    assert "--stamped start" in read(tmp_path, content).warnings[0]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (KW + 2, "night's readings"),
        (KW - 1, "too much for standby"),
        (1.9 * KW, "times clear sky"),
        (0.03 * KW, "3 % of clear sky"),
        (0.3 * KW, "the shape of a clear one"),
    ],
)
def test_readings_that_do_not_fit_the_sun_are_warned_of(values, words, tmp_path):
    assert words in read(tmp_path, text("time,kW", ROW, values=values)).warnings[0]


@pytest.mark.parametrize(
    "case", ["east", "west", "morning outage", "morning only", "daylight only", "clipped"]
)
def test_sound_readings_raise_no_warning(case, tmp_path):
    times, values, hours = np.array(FINE), FINE_KW, np.array([time.hour for time in FINE])
    if case in ("east", "west"):  # which the site file does not know
        turned = Site(
            version=1,
            site=PLACE,
            plant={"dc_kw": 20, "tilt_deg": 40, "azimuth_deg": 270 - 180 * (case == "east")},
        )
        values = Plant(turned).clear_sky([time.timestamp() for time in times])
    values = {"morning outage": values * (hours > 10), "clipped": np.minimum(values, 9)}.get(case, values)
    kept = {"morning only": np.arange(hours.size) < 130, "daylight only": values > 0}.get(case, hours >= 0)
    assert read(tmp_path, text("time,kW", ROW, times=times[kept], values=values[kept])).warnings == ()


@pytest.mark.parametrize("name", ["stanford/train/power.csv", "brookhaven/ghi-1min.csv"])
def test_real_records_raise_no_warning(name, real_data):
    from sunahead.config.loading import load_site

    site = Site(version=1, site={"name": "b", "latitude": 40.869, "longitude": -72.852})
    site = load_site(real_data / "stanford/site.yaml") if name.startswith("stanford") else site
    assert understand_power(real_data / name, site, PowerOptions()).warnings == ()


def test_the_quick_sun_is_within_a_degree():
    times_s = 1.72e9 + np.arange(0, 86400, 3600) + 86400 * np.array([[0], [100], [1000]])
    assert sun_height(PLANT.site, times_s) == pytest.approx(
        sun_direction(PLANT.site, times_s)[..., 2], abs=0.017
    )


def test_further_columns_reach_the_readings(tmp_path):
    content = text(
        "time,P (W),online %,Limit (%),POA,Ref (W)",
        "{t:%F %R},9000,50,60,812,",
        times=TIMES[50:52],
        values=KW[:2],
    )
    options = {
        f"{name}_column": str(n)
        for n, name in enumerate(("availability", "limit", "irradiance", "reference"), 3)
    }
    reading = next(read(tmp_path, content.replace(",\n", ",9500\n", 1), **options).readings())
    assert (reading.availability, reading.limit, reading.irradiance, reading.reference) == (0.5, 12, 812, 9.5)
    assert parse_column(
        content.encode(), Path("a"), PLANT, PowerOptions(power_column="4")
    ).values.tolist() == [60, 60]


def test_an_archive_of_both_formats_is_read_back_without_options(tmp_path):
    heading = "time,power_kw,curtailed"
    files = {
        "2024-06-20/readings.csv": f"{heading}\n2024-06-20T10:00:00.000Z,7,1\n",
        "2024-06-21/readings.csv": f"{heading},availability,limit_kw,"
        "irradiance_w_m2,reference_kw,averaged_s\n"
        "2024-06-21T10:00:00.000Z,9,0,0.5,12,,9.5,900\n2024-06-21T10:15:00.000Z,8,0,,,700,,900\n",
        "2024-06-21/forecasts.jsonl": "{}",
    }
    fields = [[*vars(reading).values()][1:] for reading in read(tmp_path, files).readings()]
    assert fields == [
        [7, True, None, None, None, None, None, False],
        [9, False, 0.5, 12, None, 9.5, 900, True],
        [8, False, None, None, 700, None, 900, True],
    ]


def test_a_meter_that_changes_its_rate_says_so(tmp_path):
    times = [*TIMES[:48:4], *FINE[144:288]]
    intervals_s = [
        r.interval_s for r in read(tmp_path, text("time,kW", ROW, times=times, values=[0] * 156)).readings()
    ]
    assert set(intervals_s[4:12]) == {3600} and set(intervals_s[16:]) == {300}


def test_energy_that_names_no_unit_is_suspected(tmp_path):
    content = text("time,value", ROW, values=250 * KW)
    assert "give --power-unit Wh." in read(tmp_path, content).warnings[0]
    assert_reads(read(tmp_path, content, power_unit="Wh"))


@pytest.mark.parametrize(("heading", "scale"), [("Power (kW/kWp)", 20), ("Power (0.1 kW)", 0.1)])
def test_a_factor_in_the_unit_is_asked_about(heading, scale, tmp_path):
    content = text(f"time,{heading}", ROW, values=KW / scale)
    with pytest.raises(SunaheadError, match="--power-scale"):
        read(tmp_path, content)
    assert_reads(read(tmp_path, content, power_scale=str(scale)))


def test_a_unit_above_the_table_counts(tmp_path):
    assert_reads(read(tmp_path, "Unit: Wh\n\n" + text("time,value", ROW, values=250 * KW)))


def test_a_full_register_is_a_gap(tmp_path):
    values = np.where(np.arange(96) == 50, 32767, 1000 * KW)
    series = read(tmp_path, text("time,W", ROW, values=values))
    assert_reads(series, np.delete(TIMES, 50), np.delete(KW, 50))


def test_other_columns_show_the_decimal_mark(tmp_path):
    few = {"times": TIMES[:40], "values": KW[:40]}
    content = text("time;W;V", lambda t, v: f"{t:%F %R};{1000 * v:_.0f};230,5".replace("_", "."), **few)
    assert_reads(read(tmp_path, content), **few)


def test_many_marked_numbers_among_hundreds_are_thousands(tmp_path):
    content = text("time,W", '{t:%F %R},"{v:,.0f}"', times=FINE, values=1000 * FINE_KW)
    assert_reads(read(tmp_path, content), FINE, FINE_KW)


def test_one_file_of_another_sign_is_warned_of(tmp_path):
    content = text("time,kW", ROW, times=days(2)[0], values=np.append(KW, -0.1 * KW))
    assert "too far below zero" in read(tmp_path, content).warnings[0]


def test_direct_sunlight_is_not_taken_for_global_in_silence(tmp_path):
    content = text("time,DNI (W/m2)", ROW, values=days(sunlight=True)[1])
    assert "not named like global" in read(tmp_path, content, STATION).warnings[0]
    assert read(tmp_path, content, STATION, power_column="2").warnings == ()


@pytest.mark.parametrize("step_min", [15, 30])
def test_whole_days_of_energy_stamped_at_the_start_are_noticed(step_min, tmp_path):
    starts, means = days(3, step_min)[0], days(3, 1)[1].reshape(-1, step_min).mean(axis=1) * step_min / 60
    assert "--stamped start" in read(tmp_path, text("time,kWh", ROW, times=starts, values=means)).warnings[0]
    assert read(tmp_path, text("time,kWh", ROW, times=starts, values=np.roll(means, 1))).warnings == ()
