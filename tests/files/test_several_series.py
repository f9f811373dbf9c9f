from datetime import timedelta

import numpy as np
import pytest

from sunahead.errors import SunaheadError
from support.exports import KW, STATION, TIMES, assert_reads, days, read, share, text


def columns(heading, *parts, separator=","):
    return text(heading, lambda t, v: separator.join([f"{t:%F %R}", *(f"{part * v:.4f}" for part in parts)]))


def inverter(part, heading="time,power_kw", **day):
    return text(heading, share("{t:%F %R},{v}", part), **day)


def in_turn(*rows):
    return "".join(text("", row) for row in rows)


ONE_PLANT = {
    "a row each": text(
        "time,inverter,kW", share("{t:%F %R},roof,{v}", 0.7), share("{t:%F %R},barn,{v}", 0.3)
    ),
    "numbered rows": text("time,INV,Pac", share("{t:%F %R},1,{v}", 500), share("{t:%F %R},2,{v}", 500)),
    "historian": text(
        "DATE_TIME,PLANT_ID,SOURCE_KEY,DC_POWER,AC_POWER,DAILY_YIELD",
        *(share(f"{{t:%d-%m-%Y %R}},4135001,{n}W{n}x,9,{{v}},3", 1 / 25) for n in range(25)),
    ),
    "one after the other": "entity_id,state,last_changed\n"
    + in_turn(*(share(f"sensor.inverter_{n}_power,{{v}},{{t:%FT%T%z}}", 500) for n in (1, 2))),
    "silent at night": text(
        "time,unit,kW", share("{t:%F %R},a,{v}", 0.5), lambda t, v: f"{t:%F %R},b,{v / 2}" if v else None
    ),
    "rows with a total": text(
        "time,inverter,kW",
        *(share(f"{{t:%F %R}},{n},{{v}}", p) for n, p in (("A", 0.6), ("B", 0.4), ("Total", 1))),
    ),
    "a column each": columns("time,Inverter East (kW),Inverter West (kW)", 0.6, 0.4),
    "one as large as the others together": columns("time,WR1 [W],WR2 [W],WR3 [W]", 500, 250, 250),
    "a logger's ports": text(
        "time,object,kW", *(share(f"{{t:%F %R}},Logger-1/Inverter(COM1-{n}),{{v}}", 0.5) for n in (1, 2))
    ),
    "lettered columns": columns("time,Inverter A,Inverter B,Inverter C", 0.3, 0.3, 0.4),
    "spaced units over a rule": columns("time,Inverter 1 (K W),Inverter 2 (K W)\n,-,-", 0.5, 0.5),
    "labels typed in two ways": text(
        "time,inverter,kW",
        lambda t, v: f"{t:%F %R},{'North.' if t.hour == 12 else 'north'},{v / 2}",
        share("{t:%F %R},south,{v}", 0.5),
    ),
    "an inverter's registers": columns("time,Ppv(W),Vpv1(V),PacR(W),Pac(W)", 1040, 30, 333, 1000),
    "called energy, but power": columns("time,solar energy", 1),
    "no quantity named": columns("time,INV01,INV02", 0.5, 0.5),
    "repeated headings": columns("#Date Time;Pac;Pdc1;Pac;Pdc1", 600, 610, 400, 410, separator=";"),
    "merged headings": columns(",Inverter 1,,Inverter 2,\ntime,Volt,kW,Volt,kW", 9, 0.5, 9, 0.5),
    "six heading rows": columns(
        "sep=;\n\n;SN: 2100000001;SN: 2100000002\n;SB 5000;SB 4000\n;2100000001;2100000002\n;Power;Power\n"
        ";Analog;Analog\ndd.MM.yyyy HH:mm;kW;kW",
        *(0.6, 0.4),
        separator=";",
    ),
    "phases": columns("time,Power L1 (W),Power L2 (W),Power L3 (W)", 300, 300, 400),
    "columns with a total": columns("time,Inv 1 kW,Inv 2 kW,Plant kW", 0.51, 0.5, 1),
    "beside other flows": columns(
        "time,Grid power,Battery power,PV power,House power,Pac max", 2, 3, 1, 4, 5
    ),
    "a file each": {"inv1.csv": inverter(0.5), "inv2.csv": inverter(0.5)},
    "a folder each": {"Inverter A/2024-06-21.csv": inverter(0.6), "Inverter B/2024-06-21.csv": inverter(0.4)},
    "an export made twice": {"june.csv": inverter(1), "june (1).csv": inverter(1), "all.csv": inverter(1)},
    "beside consumption": {"production.csv": inverter(1), "consumption.csv": inverter(0.3)},
    "beside hourly values": {
        "a.csv": inverter(1),
        "b.csv": inverter(1, times=TIMES[::4], values=KW[::4] + 0.1),
    },
    "among sensors": "entity_id,state,last_changed\n"
    + in_turn(
        "sensor.roof_temperature,21.5,{t:%FT%T%z}",
        "sensor.roof_last_seen,{u:%FT%T},{t:%FT%T%z}",
        share("sensor.roof_power,{v},{t:%FT%T%z}", 1000),
        "sensor.roof_energy_today,{n},{t:%FT%T%z}",
    ),
    "with a column of units": text(
        "time,tag,value,unit", "{t:%F %R},a,230,V", share("{t:%F %R},b,{v},W", 1000), "{t:%F %R},c,{n},kWh"
    ),
    "time-series database": text(
        ",result,table,_start,_stop,_time,_value,_field",
        ",,0,2024-06-20T00:00:00Z,2024-06-23T00:00:00Z,{u:%FT%TZ},{v},power",
        ",,1,2024-06-20T00:00:00Z,2024-06-23T00:00:00Z,{u:%FT%TZ},230,voltage",
    ),
    "one inverter and the plant": columns("time,Inverter kW,Plant kW", 1.02, 1),
    "named by their model": columns("time,Power | Symo 8.2 (W),Power | Primo 5.0 (W)", 600, 400),
    "called like a load": text(
        "time,inverter,kW", share("{t:%F %R},House,{v}", 0.7), share("{t:%F %R},MAX 8,{v}", 0.3)
    ),
    "a table each": "".join(f"Inverter {n}\n{inverter(part)}\n" for n, part in ((1, 0.6), (2, 0.4))),
    "files laid end to end": inverter(1, times=TIMES[:50], values=KW[:50])
    + inverter(1, times=TIMES[50:], values=KW[50:]),
    "columns that change on the way": text("time,kW,V", "{t:%F %R},{v},230", times=TIMES[:50], values=KW[:50])
    + text("time,V,W", share("{t:%F %R},230,{v}", 1000), times=TIMES[50:], values=KW[50:]),
    "a logger among its inverters": text(
        "time,device,kW",
        *(share(f"{{t:%F %R}},{n},{{v}}", p) for n, p in (("INV1", 0.5), ("INV2", 0.5), ("Logger", 1))),
    ),
    "inverter 0 is the total": text(
        "time,inverter,kW", *(share(f"{{t:%F %R}},{n},{{v}}", p) for n, p in enumerate((1, 0.6, 0.4)))
    ),
    "inverters and their phases": columns(
        "time,Inv1 Pac,Inv1 Pac L1,Inv1 Pac L2,Inv2 Pac,Inv2 Pac L1,Inv2 Pac L2", *[0.5, 0.25, 0.25] * 2
    ),
    "beside a load of any name": text("time,Moc (kW),Zużycie (kW)", "{t:%F %R},{v},0.6"),
    "beside a station's number": text("STN,time,kWh", share("260,{t:%F %R},{v}", 0.25)),
    "an inverter's backup": {
        "inv1.csv": inverter(0.2),
        "inv2.csv": inverter(0.8),
        "old/inv1.csv": inverter(0.2),
    },
    "an inverter at two rates": {
        "inverter_15min.csv": inverter(1),
        "inverter_hourly.csv": inverter(1, times=TIMES[::4], values=KW[::4]),
    },
    "another day's alarms": {
        "data.log": inverter(1),
        "alarms.log": inverter(0.1, times=days(2)[0][96:], values=KW + 1),
    },
    "the quarter's number is no series": text(
        "time,quarter,kW", lambda t, v: f"{t:%F %R},{t.minute // 15 + 1},{v}"
    ),
    "numbered exports that overlap": text(
        "time,batch,kW", "{t:%F %R},1,{v}", times=TIMES[:60], values=KW[:60]
    )
    + text("", "{t:%F %R},2,{v}", times=TIMES[44:], values=KW[44:]),
    "a status is no series": text("time,state,kW", lambda t, v: f"{t:%F %R},{'MPP' if v else 'off'},{v}"),
    "a row number is no series": text("id,time,kW", "{n},{t:%F %R},{v}"),
}


@pytest.mark.parametrize("name", ONE_PLANT)
def test_what_is_plainly_one_plant_gives_its_power(name, tmp_path):
    assert_reads(read(tmp_path, ONE_PLANT[name]), tolerance=2e-3)


UNCLEAR = {
    "columns": columns("time,north kW,south kW", 0.6, 0.4),
    "rows": text("time,where,kW", share("{t:%F %R},north,{v}", 0.6), share("{t:%F %R},south,{v}", 0.4)),
    "rows polled in turn": text(
        "time,where,kW", share("{t:%F %R}:00,north,{v}", 0.6), share("{t:%F %R}:07,south,{v}", 0.4)
    ),
    "files": {"north_20240621.csv": inverter(0.6), "south_20240621.csv": inverter(0.4)},
}


@pytest.mark.parametrize("name", UNCLEAR)
def test_other_series_are_named_and_can_be_picked_or_added(name, tmp_path):
    with pytest.raises(SunaheadError, match=r"north.*south.*--series"):
        read(tmp_path, UNCLEAR[name])
    assert_reads(read(tmp_path, UNCLEAR[name], series="North"), values=0.6 * KW)
    for series in ("all", "north, south", "*th*"):
        assert read(tmp_path, UNCLEAR[name], series=series).values == pytest.approx(KW)
    with pytest.raises(SunaheadError, match=r"'west' fits none of .*north"):
        read(tmp_path, UNCLEAR[name], series="west")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (columns("time,Inverter 1 kW,Inverter 2 kW", 1, 1.1), "sum is too much for 20 kW"),
        (columns("time,Meter 1 kW,Meter 2 kW", 0.5, 0.51), "Meter 1"),
        (text("time,device,kW", "{t:%F %R},pv,{v}", "{t:%F %R},pump,1.5"), "pump has power at night"),
        (columns("time,House kW,Garage kW", 0.3, 0.7), "House kW.*Garage"),
        (text("time,inverter,kW", "{t:%F %R},1,{v}", ",2,{v}"), "has a reading but no time"),
        (
            text(
                "time,what,value",
                "{t:%F %R},a,{v}",
                lambda t, v: None if t.minute else f"{t:%F %R},b,{v / 2}",
            )
            + text("", "{t:%F %R},a,{v}", times=days(2)[0][96:]),
            "a, b",
        ),
    ],
    ids=["two plants", "two meters", "a load", "two roofs", "a merged time", "a rare second sensor"],
)
def test_what_is_not_one_plant_is_not_added_up(content, words, tmp_path):
    with pytest.raises(SunaheadError, match=words):
        read(tmp_path, content)


@pytest.mark.parametrize("part", [0.7, 0.502])
def test_rows_that_take_turns_without_a_label_are_not_averaged(part, tmp_path):
    content = text("time,kW", share("{t:%F %R},{v}", part), share("{t:%F %R},{v}", 1 - part))
    with pytest.raises(SunaheadError, match="row 1 of each time, row 2"):
        read(tmp_path, content)
    assert_reads(read(tmp_path, content, series="all"))


def test_stamps_that_lost_their_seconds_are_one_series(tmp_path):
    values, minutes = np.linspace(5, 9, 12), days(step_min=1)[0][720:724]
    series = read(tmp_path, text("time,kW", "{t:%F %R},{v}", times=np.repeat(minutes, 3), values=values))
    assert_reads(series, minutes, values[1::3])
    with pytest.raises(SunaheadError, match="row 1 of each time"):  # lost seconds explain no quarter hour
        read(tmp_path, text("time,kW", "{t:%F %R},{v}", times=np.repeat(TIMES[48:52], 3), values=values))


def test_pyranometers_are_never_added(tmp_path):
    content = text("time,sensor,GHI", "{t:%F %R},1,500", "{t:%F %R},2,510")
    for series in (None, "all"):
        with pytest.raises(SunaheadError, match="--series NAME"):
            read(tmp_path, content, STATION, series=series)
    assert set(read(tmp_path, content, STATION, series="2").values) == {510}


def test_a_sum_has_a_gap_while_a_producing_inverter_is_missing(tmp_path):
    def unreliable(time, value):
        return None if time.hour == 12 else f"{time:%F %R},2,{value / 2}"

    series = read(tmp_path, text("time,inverter,kW", share("{t:%F %R},1,{v}", 0.5), unreliable))
    kept = np.array([time.hour != 12 for time in TIMES])
    assert_reads(series, np.array(TIMES)[kept], KW[kept])
    assert "has no reading: 4" in " ".join(series.notes)


def test_inverters_polled_in_turn_give_one_sum_a_round(tmp_path):
    rows = [lambda t, v, n=n: f"{t + timedelta(seconds=7 * n):%F %T},{n},{v / 4}" for n in range(4)]
    series = read(tmp_path, text("time,inverter,kW", *rows))
    assert_reads(series, [time + timedelta(seconds=21) for time in TIMES])


def test_each_inverter_passes_the_repeated_hour_on_its_own(tmp_path):
    times, values = days(first=(2024, 10, 27))
    rows = [share(f"{{t:%F %R}},{n},{{v}}", 0.5) for n in (1, 2)]
    assert_reads(read(tmp_path, text("time,inverter,kW", *rows, times=times, values=values)), times, values)


def test_daily_files_of_each_inverter_are_joined_and_then_added(tmp_path):
    times, values = days(3)
    files = {
        f"wr{n}_{times[at]:%y%m%d}.csv": inverter(
            part, times=times[at : at + 96], values=values[at : at + 96]
        )
        for n, part in ((1, 0.6), (2, 0.4))
        for at in (0, 96, 192)
    }
    assert_reads(read(tmp_path, files), times, values)


def test_an_inverter_that_is_missing_for_a_day_is_warned_of(tmp_path):
    times, values = days(2)
    files = {"inv1.csv": inverter(0.5, times=times, values=values), "inv2.csv": inverter(0.5)}
    assert "Counted as zero where silent by day: inv2" in read(tmp_path, files).warnings[0]


def test_a_flow_that_may_not_be_the_output_is_warned_of(tmp_path):
    series = read(tmp_path, columns("time,Grid feed-in kW,Yield kWh", 0.8, 0.25))
    assert "may not be all that the plant gives" in series.warnings[0] and "Yield" in series.warnings[0]
    content = text(
        "time,Import kWh,Export kWh", lambda t, v: f"{t:%F %R},{0 if v else 0.1 + t.minute / 600},{v / 4}"
    )
    assert "'Export kWh' may not be all" in read(tmp_path, content).warnings[0]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (columns("time,Inv 1 (W),Inv 2", 600, 400), "without column 3 'Inv 2'"),
        ({"inv1.csv": inverter(0.7), "inv2.csv": inverter(0.7, times=days(2)[0][96:])}, "without inv2"),
        (text("time,kW", share("{t:%F %R}:00,{v}", 0.7), share("{t:%F %R}:07,{v}", 0.3)), "as if 2 series"),
        (columns("time,Inverter roof,Inverter barn,Inverter shed", 0.5, 0.3, 0.2), "If it is their total"),
        (columns("time,PV current (A)", 1.4), "not named like AC power"),
    ],
    ids=["another heading", "another day", "no labels", "perhaps a total", "amperes"],
)
def test_what_may_be_another_series_than_the_plants_is_warned_of(content, words, tmp_path):
    assert words in read(tmp_path, content).warnings[0]
