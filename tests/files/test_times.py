from datetime import timedelta, timezone

import pytest

from sunahead.errors import SunaheadError
from support.exports import KW, STATION, TIMES, assert_reads, days, read, text

GHI = days(sunlight=True)[1]


def at(hours, row):
    return lambda time, value: row.format(t=time.astimezone(timezone(timedelta(hours=hours))), v=value)


SAME = {
    "standard time in the heading": text("Time (CET),kW", at(1, "{t:%F %R},{v}")),
    "both of the zone's names": text("Time (CET/CEST),kW", "{t:%F %R},{v}"),
    "a far zone in the heading": text("timestamp_pst,kW", at(-8, "{t:%F %R},{v}")),
    "local standard time": text("Local Standard Time,kW", at(1, "{t:%F %R},{v}")),
    "a zone's name in the heading": text("Date/Time (Asia/Tokyo),kW", at(9, "{t:%F %R},{v}")),
    "a zone above the table": text("Time zone: UTC\n\ntime,kW", "{u:%F %R},{v}"),
    "a Windows zone above the table": text("Time zone: (UTC+01:00) Berlin\n\ntime,kW", "{t:%F %R},{v}"),
    "a far zone beside the stamp": text("time,kW", at(-4, "{t:%F %r} EDT,{v}")),
    "a zone's name beside the stamp": text("time,kW", at(1, "{t:%F %T} Europe/London,{v}")),
    "DST beside the stamp": text("time,kW", "{t:%F %T} DST,{v}"),
    "kept from a spreadsheet": text("time;kW", '"=""{t:%F %R}""";{v}'),
    "offset and name": text("time,kW", "{t:%FT%T}+02:00[Europe/Berlin],{v}"),
    "a browser's stamp": text("time,kW", "{t:%a %b %d %Y %T} GMT+0200 (Central European Summer Time),{v}"),
    "the date command's": text("time,kW", "{t:%a %b %d %T %Z %Y},{v}"),
    "a column of zones": text("time,tz,kW", "{u:%F %R},UTC,{v}"),
    "year, day and HHMM": text("Site,Year,DOY,HHMM,kW", "53131,{t:%Y,%j,%-H%M},{v}"),
    "compact with a colon": text("time,kW", "{t:%Y%m%d:%H%M},{v}"),
    "five columns": text("Year,Month,Day,Hour,Minute,kW", "{t:%Y,%-m,%-d,%-H,%-M},{v}"),
    "day first": text("Tag;Monat;Jahr;Stunde;Minute;kW", "{t:%d;%m;%Y;%H;%M};{v}"),
    "date and HHMM": text("UTC_DATE,UTC_TIME,kW", "{u:%Y%m%d,%H%M},{v}"),
    "date, hour and minute": text("Date,Hour,Minute,kW", "{t:%F,%H,%M},{v}"),
    "no headings": text("", "{t:%Y,%j,%-H%M},{v}"),
    "a serial number like a time": text(
        "serial,epoch,kW", lambda t, v: f"2100000001,{t.timestamp():.0f},{v}"
    ),
    "the time of the export": text("exported,time,kW", "2024-07-01 08:30,{t:%F %R},{v}"),
    "a constant length": text("Date,Time,Length,kW", "{t:%F,%R},00:15,{v}"),
    "a sentence on the zone": text("All times are in UTC\n\ntime,kW", "{u:%F %R},{v}"),
    "the date above the table": text("Date: 21.06.2024\n\ntime,kW", "{t:%R},{v}"),
    "the date in the first row only": text(
        "date,time,kW", lambda t, v: f"{t:%F}" * (t == TIMES[0]) + f",{t:%R},{v}"
    ),
    "a workbook's merged date": text(
        "date,time,kW", lambda t, v: f"{t:%F %T}" * (t == TIMES[0]) + f",{t:%T},{v}"
    ),
    "a name before the offset": text("time,kW", "{t:%F %T} CEST+0200,{v}"),
    "a and p for the halves of the day": text(
        "time,kW", lambda t, v: f"{t:%F %I:%M}{'ap'[t.hour // 12]},{v}"
    ),
    "the half of the day first": text(
        "time,kW", lambda t, v: f"{t:%Y/%m/%d} {'上下'[t.hour // 12]}午{t:%I:%M},{v}"
    ),
    "the time of storing": text("time,created_at,kW", "{t:%F %R},{t:%F %R}:09,{v}"),
    "a time for each curve": text("time,kW,time,V", "{t:%F %R},{v},{t:%F %R},230"),
    "a column of hours ahead": text("time,utc_offset,kW", at(1, "{t:%F %R},1,{v}")),
    "a table of details": text("Source,Time Zone,Elevation\nx,-7,500\ntime,kW", at(-7, "{t:%F %R},{v}")),
    "universal time": text("# Time reference: Universal time (UT)\ntime,kW", "{u:%F %R},{v}"),
    "a column for AM and PM": text("date,time,half,kW", "{t:%F,%I:%M,%p},{v}"),
    "an h in the clock": text("Date;Heure;kW", "{t:%d/%m/%Y;%Hh%M};{v}"),
    "date and HHMMSS": text("Date,Time,kW", "{t:%Y%m%d,%H%M%S},{v}"),
    "decimal hours": text("Year,DoY,Hour,kW", lambda t, v: f"{t:%Y,%j},{t.hour + t.minute / 60},{v}"),
    "a spreadsheet's bare time": text("Date,Time,kW", "{t:%F} 00:00:00,1899-12-30 {t:%T},{v}"),
    "HHMM over a row of totals": text("Year,DOY,HHMM,kW", "{t:%Y,%j,%-H%M},{v}") + "Total,16608,112560,530\n",
    "HHMM with a thousands mark": text(
        "Year;DOY;HHMM;kW", lambda t, v: f"{t:%Y;%j};{100 * t.hour + t.minute:,};{v}"
    ),
    "a long preamble": "note\n" * 1500 + text("time,kW", "{t:%F %R},{v}"),
}


@pytest.mark.parametrize("name", SAME)
def test_times_as_people_have_them(name, tmp_path):
    assert_reads(read(tmp_path, SAME[name]))


def test_split_columns_can_be_named(tmp_path):
    content = text("a,b,c,kW", "{t:%H%M,%j,%Y},{v}")
    assert_reads(read(tmp_path, content, time_column="c+b+a"))


def test_an_unknown_zone_or_an_endless_preamble_is_refused(tmp_path):
    with pytest.raises(SunaheadError, match="IST"):
        read(tmp_path, text("time,kW", "{t:%F %R} IST,{v}"))
    with pytest.raises(SunaheadError, match="limit of 2000 lines"):
        read(tmp_path, "note\n" * 3000 + text("time,kW", "{t:%F %R},{v}"))


@pytest.mark.parametrize("shown_by", ["heading", "name", "another file"])
def test_day_and_month_are_settled_by_what_surrounds_them(shown_by, tmp_path):
    times, values = days(2, first=(2024, 6, 12))
    heading = "dd/MM/yyyy HH:mm,kW" if shown_by == "heading" else "time,kW"
    files = {
        "20240612.csv" if shown_by == "name" else "a.csv": text(
            heading, "{t:%d/%m/%Y %R},{v}", times=times[:96], values=values[:96]
        )
    }
    if shown_by == "another file":
        files["b.csv"] = text(heading, "{t:%d/%m/%Y %R},{v}", times=times[96:], values=values[96:])
    assert_reads(read(tmp_path, files), times[: 96 * len(files)], values[: 96 * len(files)])


def uscrn(time, value):
    utc = time.astimezone(timezone.utc)
    return (
        f"53131 {utc:%Y%m%d %H%M} {time:%Y%m%d %H%M}      3   11.00   48.00    10.4     0.0 {value:6.1f} 0"
        "     9.0 C 0    52 0 -99.000 -9999.0  1144 0   2.20 0"
    )


def bsrn(time, value):
    utc = time.astimezone(timezone.utc)
    first = (
        f" {utc.day:2} {60 * utc.hour + utc.minute:4}  {value:5.0f}   0.1 -999 -999"
        + "   -999 -99.9 -999 -999"
    )
    return first + "\n" + " " * 8 + "   -999 -99.9 -999 -999" * 2 + "     20.0  50.0  950"


BSRN_HEAD = (
    "*U0001\n 21  6 2024  1\n*U0004\n -1 -1 -1\n 13  4\nA field\n" + "X" * 36 + "\n" + "X" * 66 + "\n"
    " 138.000 191.000  500 00000\n -1 -1 -1\n  0  1 -1 -1\n*U0100"
)
STATIONS = {
    "MIDC": text(
        "DATE (MM/DD/YYYY),MST,Direct [W/m^2],Global [W/m^2]", at(-7, "{t:%m/%d/%Y,%R},5,{v}"), values=GHI
    ),
    "MIDC raw": text(
        "Unnamed,Year,DOY,PST,Global [W/m^2],Temp", at(-8, "0,{t:%Y,%j,%-H%M},{v},9"), values=GHI
    ),
    "SURFRAD": text(
        " A field\n 48.0 -11.0 500 m version 1",
        " {u:%Y %j %-m %-d %-H %-M} 0.0 50.0 {v} 0" + " 1.0 0" * 19,
        values=GHI,
    ),
    "SRML": text(
        "94255\t2024\t1000\t0\t2010\t0", at(-8, "{t:%j\t%-H%M}\t{v}\t11\t3\t11"), values=GHI
    ).replace("173\t000\t", "172\t2400\t"),
    "USCRN": text("", uscrn, values=GHI),
    "USCRN, spaced otherwise and torn": "\0" * 9
    + text("", lambda t, v: " ".join(uscrn(t, v).split()), values=GHI)
    + "53131 2024",
    "MIDC with few headings": text(
        "Unnamed,Year,DOY,PST,Global [W/m^2]", at(-8, "0,{t:%Y,%j,%-H%M},{v},9,3"), values=GHI
    ),
    "BSRN": text(BSRN_HEAD, bsrn, values=GHI),
}


@pytest.mark.parametrize("name", STATIONS)
def test_a_stations_file_gives_its_global_irradiance(name, tmp_path):
    assert_reads(read(tmp_path, STATIONS[name], STATION), TIMES, GHI, 0.51)


def test_a_clock_of_twelve_hours_is_refused(tmp_path):
    with pytest.raises(SunaheadError, match="without AM or PM"):
        read(tmp_path, text("time,kW", "{t:%F %I:%M},{v}"))


def test_the_option_overrules_a_column_of_zones(tmp_path):
    assert_reads(read(tmp_path, text("time,tz,kW", "{u:%F %R},Europe/Berlin,{v}"), power_timezone="UTC"))


@pytest.mark.parametrize("row", ["{t:%FT%T}Z,{v}", lambda t, v: f"{t.timestamp() + 7200:.0f},{v}"])
def test_local_time_that_claims_to_be_utc_is_noticed(row, tmp_path):
    assert "--offsets ignore" in read(tmp_path, text("time,kW", row)).warnings[0]
    assert_reads(read(tmp_path, text("time,kW", row), offsets="ignore"))


def test_a_date_and_an_hour_are_no_count_of_seconds(tmp_path):
    hourly = {"times": TIMES[::4], "values": KW[::4]}
    assert_reads(read(tmp_path, text("time,kW", "{t:%Y%m%d%H},{v}", **hourly)), **hourly)


def test_six_digits_in_the_name_are_a_date_once_their_order_is_given(tmp_path):
    files = {"int_240621.txt": text("time,kW", "{t:%T},{v}")}
    with pytest.raises(SunaheadError, match="--date-order"):
        read(tmp_path, files)
    assert_reads(read(tmp_path, files, date_order="ymd"))


def test_rows_whose_split_time_is_spoilt_are_not_lost_in_silence(tmp_path):
    content = text("Year,DOY,HHMM,kW", lambda t, v: f"{t:%Y,%j,%H%M}{'x' * (t.hour > 12)},{v}")
    with pytest.raises(SunaheadError, match="has no valid time"):
        read(tmp_path, content)
