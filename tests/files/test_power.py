import contextlib
import random
from datetime import datetime, timedelta, timezone
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunahead.config.site import Site
from sunahead.errors import SunaheadError
from sunahead.files import power
from sunahead.files.options import PowerOptions
from sunahead.files.power import parse_power, read_power
from sunahead.minutes import minute_means


def site_in(zone="Europe/Berlin", dc_kw=3000):
    place = {"name": "a", "latitude": 48, "longitude": 11, "timezone": zone}
    return Site(version=1, site=place, plant=dc_kw and {"dc_kw": dc_kw})


SITE = site_in()
TIMES = [
    datetime(2024, 6, 21, 12, 57, tzinfo=ZoneInfo("Europe/Berlin")) + timedelta(minutes=n) for n in range(6)
]
VALUES = [0, 0.5, 987.25, 1234.5, 2000, 12.125]


def read(content, site=SITE, name="power.csv", **options):
    content = content.encode() if isinstance(content, str) else content
    return parse_power(content, Path(name), site, PowerOptions(**options))


def table(heading="time,power_kw", row="{t:%Y-%m-%d %H:%M},{v}", swap=""):
    """`swap` is a pair of strings: the characters to change in each value, and their replacements."""
    rows = [
        row.format(t=t, u=t.astimezone(timezone.utc), s=t.timestamp(), v=v, w=1000 * v, mw=v / 1000, n=n)
        for n, (t, v) in enumerate(zip(TIMES, VALUES, strict=True))
    ]
    rows = [line.translate(str.maketrans(*swap)) if swap else line for line in rows]
    return "\n".join([heading] * bool(heading) + rows) + "\n"


def assert_clean(series):
    assert series.times_s.tolist() == [time.timestamp() for time in TIMES]
    assert series.values == pytest.approx(VALUES)


CLEAN = table()
HEAD, *ROWS = CLEAN.splitlines(keepends=True)
SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": table("Zeit,Leistung Süd (kW)").encode("cp1252"),
    "gbk": table("时间,功率(kW)").encode("gbk"),
    "windows ends": CLEAN.replace("\n", "\r\n"),
    "mac ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "spaces": table("date time kW", "{t:%Y-%m-%d %H:%M}   {v}"),
    "decimal comma": table("time;kW", "{t:%Y-%m-%d %H:%M};{v}", (".", ",")),
    "thousands points": table("time;kW", "{t:%Y-%m-%d %H:%M};{v:,}", (".,", ",.")),
    "thousands spaces": table("time;kW", "{t:%Y-%m-%d %H:%M};{v:,}", (".,", ",\xa0")),
    "thousands commas": table(row='"{t:%Y-%m-%d %H:%M}","{v:,}"'),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Plant report, June\n\n" + CLEAN,
    "details": "Site,Roof\nExported,2024-06-22 08:00\nFrom,2024-06-21,1\nRating kW,3000\n\n" + CLEAN,
    "comments": "# made 2024-06-22 08:00,5\n# " + CLEAN,
    "units row": table("time,output\n,W", "{t:%Y-%m-%d %H:%M},{w}"),
    "logger": table(
        '"TOA5","x"\n"TIMESTAMP","RECORD","P_Avg"\n"TS","RN","kW"\n"","","Avg"', '"{t:%F %T}",{n},{v}'
    ),
    "blank rows": HEAD + "\n" + "\n,\n  \n".join(ROWS) + ",,\nTotal,4234.375\n\0\0\0",
    "two exports joined": CLEAN + CLEAN,
    "newest first": HEAD + "".join(reversed(ROWS)),
    "remarks": table("time,kW,remark", '{t:%F %R},{v},"cleaned,\nby hand"'),
    "wrapped heading": table('time,other,"Output\n(W)"', "{t:%F %R},x,{w}"),
    "wrapped name": table("time,site,kW", '{t:%F %R},"North\nroof",{v}'),
    "spreadsheet date and time": table("Date,Time,kW", "45464,{t:%R},{v}"),
    "upper case": table(" TIME , POWER_KW "),
    "unnamed time": table(",AC Power [kW]"),
    "row numbers": table(",time,output", "{n},{t:%F %R},{v}"),
    "no heading": table(""),
    "power first": table("kW,time", "{v},{t:%F %R}"),
    "other columns": table(
        "time,Temp,DC Power kW,AC Power kW,Energy kWh,GHI W/m²", "{t:%F %R},21,5,{v},7,800"
    ),
    "start and end": table("start,end,kW", "2024-06-21 00:00,{t:%F %R},{v}"),
    "date and time": table("Date,Time,kW", "{t:%d.%m.%Y},{t:%T},{v}"),
    "midnight date and time": table("Date,Time,kW", "{t:%F} 00:00:00,{t:%T},{v}"),
    "watts": table("time,Power (W)", "{t:%F %R},{w}"),
    "megawatts": table("time,activePowerMW", "{t:%F %R},{mw}"),
    "watts unnamed": table("time,value", "{t:%F %R},{w}"),
    "unit in cells": table("time,value", "{t:%F %R},{v} kW"),
    "negative night": CLEAN.replace(",0\n", ",-0.3\n"),
    "offset": table(row="{t:%FT%T%z},{v}"),
    "zulu": table(row="{u:%FT%T}.000Z,{v}"),
    "abbreviation": table(row="{t:%F %T %Z},{v}"),
    "utc heading": table("Time (UTC),kW", "{u:%F %T},{v}"),
    "offset heading": table("Time (UTC+02:00),kW"),
    "epoch": table(row="{s:.0f},{v}"),
    "epoch ms": table(row="{s:.0f}000,{v}"),
    "compact": table(row="{t:%Y%m%d%H%M%S},{v}"),
    "day first": table(row="{t:%d/%m/%Y %R},{v}"),
    "month first": table(row="{t:%-m/%-d/%y %-I:%M:%S %p},{v}"),
    "month name": table(row='"{t:%a, %d %b %Y %R}",{v}'),
    "dotted clock": table("aika;kW", "{t:%d.%m.%Y %H.%M};{v}"),
    "spreadsheet days": HEAD + "".join(f"{45464 + (777 + n) / 1440:.6f},{v}\n" for n, v in enumerate(VALUES)),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_have_it_reads_like_a_clean_one(name):
    assert_clean(read(SAME[name]))


@pytest.mark.parametrize(
    ("content", "words", "options"),
    [
        (table("time,east kW,west kW", "{t:%F %R},1,{v}"), "--power-column", {"power_column": "WEST_KW"}),
        (table("", "{t:%F %R},1,{v}"), "--power-column", {"power_column": "3"}),
        (table("sent,seen,kW", "{u:%F %R},{t:%F %R},{v}"), "--time-column", {"time_column": "seen"}),
        (table("a,b,c,kW", "{t:%F},{u:%R},{t:%R},{v}"), "--time-column", {"time_column": "a+c"}),
        (table(row="{t:%R},{v}"), "--date YYYY-MM-DD", {"date": "2024-06-21"}),
        (table(row="{t:%F %R},{w}"), "--power-unit", {"power_unit": "w"}),
        (table(row="{t:%F %R},-{v}"), "--power-unit=-kW", {"power_unit": "-kW"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, words, options):
    with pytest.raises(SunaheadError, match=words):
        read(content)
    assert_clean(read(content, **options))


def test_options_for_zone_encoding_and_year_first():
    assert_clean(read(table(row="{u:%F %R},{v}"), power_timezone="UTC"))
    assert_clean(read(table(row="{t:%y/%m/%d %R},{v}"), date_order="ymd"))
    content = table("время,юг,север", "{t:%F %R},{v},1").encode("cp1251")
    assert_clean(read(content, encoding="cp1251", power_column="ЮГ"))


def test_day_and_month_are_settled_by_a_later_row_or_by_the_option():
    content = "time,kW\n03/04/2024 12:00Z,1\n"
    with pytest.raises(SunaheadError, match=r"03/04/2024.*--date-order dmy"):
        read(content)
    april, march = (datetime(2024, *day, 12, tzinfo=timezone.utc).timestamp() for day in ((4, 3), (3, 4)))
    assert read(content, date_order="mdy").times_s[0] == march
    assert read(content + "13/04/2024 12:00Z,1\n").times_s[0] == april
    assert read(content.replace("03/", "04/")).times_s[0] == april + 86400


def test_a_mark_that_could_be_for_thousands_is_asked_about():
    content = "time;kW\n2024-06-21 12:00;987\n2024-06-21 12:01;1.234\n"
    with pytest.raises(SunaheadError, match="--decimal"):
        read(content)
    assert read(content, decimal="comma").values.tolist() == [987, 1234]
    assert read(content, decimal="point").values.tolist() == [987, 1.234]


def test_a_unit_that_the_rating_does_not_show_is_asked_about():
    with pytest.raises(SunaheadError, match="--power-unit W, kW or MW"):
        read("time,power\n2024-06-21 12:00,20\n")


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        (HEAD, "no rows"),
        (b"PK\x03\x04...", "save it as CSV"),
        (b"\xff\xd8\xff\xe0...", "this is a picture"),
        (table("time,Energy (kWh)"), "read as kWh.*far above"),
        (table("time,GHI (W/m2)"), "Remove its plant section"),
        (table("time,temperature"), "--power-column"),
        (table(row="{t:%F},{v}"), "no times of day"),
        (CLEAN + "2024-06-31 12:00,1\n" * 2, "line 8 has no valid time"),
        (CLEAN + "2024-06-21 14:00,ca. 12\n" * 2, "line 8 has no valid number"),
        (table(row="{t:%F %R},{v}", swap=(".", ",")), "more cells"),
        (HEAD + ROWS[0] + '2024-06-21 14:00,"1\n' + "".join(ROWS[1:]), "quotation mark on line 3"),
        (table(row="{t:%y-%m-%d %R},{v}"), "year first or last"),
        (CLEAN + "14:00,1\n1970-01-01 00:01,2\n", "2 rows have no date"),
        (CLEAN + "2024-06-21 14:00,1 kW\n2024-06-21 14:01,900 Wh\n", "mix Wh and kW"),
        (CLEAN + "words\n" * 2000, "line 1014 has no time"),
        (CLEAN + "9" * 70000, "line 8 is longer"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_broken_file_gets_a_message_with_its_cause(content, words):
    with pytest.raises(SunaheadError, match=f"^power.csv: .*{words}"):
        read(content)


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "n/a", "#DIV/0!", "-9999", "1e30"])
def test_a_missing_reading_is_a_gap(cell):
    assert_clean(read(f"{CLEAN}2024-06-21 14:00,{cell}\n"))


def test_a_last_line_cut_short_is_noted():
    series = read(CLEAN + "2024-06-21 13:0")
    assert_clean(series)
    assert "line 8" in series.notes[0]


def test_rival_readings_are_averaged_and_noted():
    series = read(CLEAN + ROWS[4] + ROWS[4].replace("2000", "1000"))
    assert series.values[4] == 1500
    assert "different readings" in series.notes[0]


def test_a_curtailment_column_is_found():
    content = "time,curtailed,kW\n2024-06-21 12:00,0.00,5\n2024-06-21 12:01,TRUE,4\n2024-06-21 12:02,,5\n"
    assert [reading.curtailed for reading in read(content).readings()] == [False, True, False]


def test_times_of_day_take_the_date_in_the_name_and_run_past_midnight():
    series = read("23:59:59,1\n00:00:00,2\n00:00:01,3\n", site_in("UTC", None), "GHI19700102.csv")
    assert series.times_s.tolist() == [2 * 86400 - 1, 2 * 86400, 2 * 86400 + 1]


def local_rows(zone, change):
    times = [datetime(*change, tzinfo=timezone.utc) + timedelta(minutes=10 * n) for n in range(-18, 18)]
    rows = [f"{time.astimezone(ZoneInfo(zone)):%F %R},{n}\n" for n, time in enumerate(times)]
    return [time.timestamp() for time in times], rows


@pytest.mark.parametrize(
    ("zone", "change"),
    [
        ("Europe/Berlin", (2024, 3, 31, 1)),
        ("Europe/Berlin", (2024, 10, 27, 1)),
        ("America/Santiago", (2024, 4, 7, 3)),  # at midnight
        ("America/Santiago", (2024, 9, 8, 4)),
        ("Australia/Lord_Howe", (2024, 4, 6, 15)),  # by half an hour
    ],
)
@pytest.mark.parametrize(
    "arrange",
    [list, reversed, lambda rows: sorted(rows, key=lambda row: row[:16]), lambda rows: rows * 2],
    ids=["as logged", "newest first", "sorted as text", "twice"],
)
def test_local_stamps_cross_both_daylight_saving_changes(zone, change, arrange):
    times_s, rows = local_rows(zone, change)
    series = read(HEAD + "".join(arrange(rows)), site_in(zone))
    assert series.times_s.tolist() == times_s
    assert series.values.tolist() == list(range(36))


def test_a_logger_that_ignores_daylight_saving_is_noticed():
    series = read(HEAD + "2024-03-31 01:30,1\n2024-03-31 02:30,2\n2024-03-31 03:30,3\n")
    assert series.values.tolist() == [1, 3]
    assert "--power-timezone" in series.notes[0]


def test_a_folder_of_files_is_one_series(tmp_path):
    (tmp_path / "b.CSV").write_text(HEAD + "".join(ROWS[:4]))
    (tmp_path / "a.csv").write_text(HEAD + "".join(ROWS[3:]))
    (tmp_path / "a day with no data.csv").write_text(HEAD)
    (tmp_path / "._a.csv").write_bytes(b"\0\5\26")
    assert_clean(read_power(tmp_path, SITE))


def test_limits_and_missing_files(tmp_path, monkeypatch):
    path = tmp_path / "power.csv"
    with pytest.raises(SunaheadError, match="No such file"):
        read_power(path, SITE)
    with path.open("wb") as stream:
        stream.truncate(power.MAX_CSV_BYTES + 1)
    with pytest.raises(SunaheadError, match="limit of 256 MB"):
        read_power(path, SITE)
    monkeypatch.setattr(power, "MAX_LINES", 6)
    with pytest.raises(SunaheadError, match="more than 6 lines"):
        read(CLEAN)


def test_the_logger_files(real_data):
    pyranometer, folder = site_in("America/New_York", None), real_data / "loggers"
    serf = read_power(folder / "serf_east_1min_ac_power.csv", site_in(dc_kw=6))
    assert (serf.values.size, serf.values.min(), serf.values.max()) == (2607, 0, 4.6285)
    midc = read_power(folder / "midc_bms_ghi_20220120.csv", pyranometer)
    assert (midc.values.size, midc.values.max(), midc.times_s[0]) == (1440, 566.412, 1642662000)
    seconds = read_power(folder / "GHI20180915.csv", pyranometer)
    minutes = read_power(real_data / "brookhaven" / "ghi-1min.csv", pyranometer)
    means = minute_means(seconds.times_s, seconds.values, minutes.times_s)
    assert np.isfinite(means).sum() == 660
    assert np.nanmax(np.abs(means - minutes.values)) < 0.051


@given(
    readings=st.dictionaries(st.integers(0, 500_000), st.integers(0, 30_000), min_size=1, max_size=30),
    stamp=st.sampled_from(["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M", "%Y/%m/%d{}%I:%M %p", "%d %B %Y %H:%M"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    unit=st.sampled_from([("W", 100), ("kW", 0.1), ("MW", 1e-4)]),
    title=st.sampled_from(["", "Report\n", "Report, 2024\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_any_mix_of_habits_gives_the_readings_back(readings, stamp, marks, unit, title, encoding, end):
    (separator, decimal), start = marks, datetime(2024, 1, 1, tzinfo=ZoneInfo("Asia/Kolkata"))
    rows = [
        f"{start + timedelta(minutes=minute):{stamp}}".format(separator)
        + f"{separator}{count * unit[1]:.4f}".replace(".", decimal)
        for minute, count in readings.items()
    ]
    rows = random.Random(0).sample(rows + rows[:3], len(rows + rows[:3]))
    heading = separator.join(["Tag"] * ("{}" in stamp) + ["Zeit", f"Süd [{unit[0]}]"])
    series = read(
        (title + "\n".join([heading, *rows])).replace("\n", end).encode(encoding), site_in("Asia/Kolkata")
    )
    assert series.times_s.tolist() == [start.timestamp() + 60 * minute for minute in sorted(readings)]
    assert series.values == pytest.approx([readings[minute] / 10 for minute in sorted(readings)])


DAMAGE = st.sampled_from([bytes([c]) for c in b',;:"\n\r\t-./9e\0 ']) | st.binary(max_size=6)


@given(st.sampled_from(sorted(SAME)), st.lists(st.tuples(st.integers(0, 300), st.integers(0, 9), DAMAGE)))
def test_any_damage_gives_a_valid_series_or_a_message(name, edits):
    content = SAME[name] if isinstance(SAME[name], bytes) else SAME[name].encode()
    for at, length, piece in edits:
        content = content[:at] + piece + content[at + length :]
        with contextlib.suppress(SunaheadError):
            series = read(content)
            assert (np.diff(series.times_s) > 0).all()
            assert ((series.values >= 0) & (series.values <= 9000)).all()
