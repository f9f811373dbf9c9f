import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sunahead.meters import open_meter
from sunahead.observations import Reading
from support.devices import at, only_fault, site_with


def meter_on(path, unit="kW", scale=1, **settings):
    return open_meter(site_with(meter={"csv": {"path": path, **settings}, "unit": unit, "scale": scale}))


def rows(*seconds):
    return "".join(f"{at(second):%Y-%m-%dT%H:%M:%SZ},{second % 100}\n" for second in seconds)


def append(path, text, encoding="utf-8"):
    with path.open("a", encoding=encoding, newline="") as stream:
        stream.write(text)


def test_each_row_is_delivered_once_and_only_when_its_line_is_whole(tmp_path):
    meter = meter_on(path := tmp_path / "log.csv")
    append(path, "time,power\n" + rows(-20, -10) + "2026-06-21T12:00:00Z,1")
    assert meter.poll(at(0)) == [Reading(at(-20), 80), Reading(at(-10), 90)]
    assert meter.poll(at(5)) == []
    append(path, "2.5\n")
    assert meter.poll(at(10)) == [Reading(at(0), 12.5)]
    assert meter.faults.take() == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_long_spreadsheet_export_is_followed_by_its_end(tmp_path, encoding):
    def lines(*seconds):
        return "".join(
            f"{at(second + 7200):%d.%m.%Y;%H:%M:%S};-1500,5;{second % 2};20\r\n" for second in seconds
        )

    path = tmp_path / "log.csv"
    meter = meter_on(path, "W", -1, power_column="Süd", curtailed_column=4)
    append(path, "Anlage\r\nDatum;Zeit;Süd;Limit;Nord\r\n" + lines(*range(-60 * 1500, 1, 60)), encoding)
    assert len(meter.poll(at(0))) == 121
    append(path, lines(61), encoding)
    assert meter.poll(at(65)) == [Reading(at(61), 1.5005, True)]


def test_a_file_with_its_newest_row_first_is_followed_too(tmp_path):
    meter = meter_on(path := tmp_path / "log.csv")
    path.write_text("time,power\n" + rows(*range(0, -60 * 3000, -60)))
    meter.poll(at(0))
    path.write_text("time,power\n" + rows(*range(60, -60 * 3000, -60)))
    assert meter.poll(at(60)) == [Reading(at(60), 60)]


def test_a_new_or_rotated_file_is_taken_up(tmp_path):
    meter = meter_on(tmp_path / "log-*.csv")
    append(tmp_path / "log-b.csv", "time,power\n" + rows(1, 2, 3))
    os.utime(tmp_path / "log-b.csv", (0, 0))
    assert len(meter.poll(at(5))) == 3
    append(tmp_path / "log-a.csv", "time,power\n" + rows(3, 7, 8))
    assert [reading.value for reading in meter.poll(at(10))] == [7, 8]
    (tmp_path / "log-a.csv").write_text("time,power\n" + rows(14))
    assert [reading.value for reading in meter.poll(at(15))] == [14]


@pytest.mark.parametrize(
    ("content", "kind", "remedy"),
    [
        (None, "unreachable", "meter.csv.path"),
        ("time,power\n" + rows(-60, 3600), "rejected", "meter.csv.power_timezone"),
        ("time,power\n" + rows(-9000), "rejected", "meter.csv.power_timezone"),
        ("time,power\n2026-06-21T12:00:00Z,50000\n", "rejected", "meter.unit"),
        ("time,power\n2026-06-21T12:00:00Z,-90\n", "rejected", "meter.scale: -1"),
        ("time,east,west\n2026-06-21T12:00:00Z,1,2\n", "rejected", "meter.csv.power_column"),
    ],
)
def test_remedies_name_keys_of_the_site_file(tmp_path, content, kind, remedy):
    meter = meter_on(path := tmp_path / "log.csv")
    if content:
        path.write_text(content)
    assert meter.poll(at(0)) == []
    fault = only_fault(meter)
    assert fault.kind == kind and remedy in fault.message and " --" not in fault.message


def test_rows_go_on_after_the_clock_was_set_back(tmp_path):
    meter = meter_on(path := tmp_path / "log.csv")
    append(path, "time,power\n" + rows(3600))
    meter.poll(at(3600))
    append(path, rows(10))
    assert meter.poll(at(10)) == [Reading(at(10), 10)]


@given(st.lists(st.integers(0, 250), max_size=5), st.sampled_from(["utf-8-sig", "utf-16"]))
def test_however_the_writes_fall_the_readings_are_the_same(tmp_path_factory, cuts, encoding):
    meter = meter_on(path := tmp_path_factory.mktemp("logger") / "log.csv")
    content, readings = ("time,power\n" + rows(-45, -34, -23, -12)).encode(encoding), []
    for number, cut in enumerate([*sorted(cuts), len(content)]):
        path.write_bytes(content[:cut])
        readings += meter.poll(at(5 * number))
    assert readings == [Reading(at(second), second % 100) for second in (-45, -34, -23, -12)]


def test_an_energy_counter_gives_the_mean_power_of_each_interval(tmp_path):
    meter = meter_on(path := tmp_path / "log.csv", unit="kWh", scale=10, energy="counter")
    append(path, "time,yield\n2026-06-21T11:30:00Z,500\n2026-06-21T11:45:00Z,501\n")
    meter.poll(at(-900))
    append(path, "2026-06-21T12:00:00Z,502.5\n")
    assert meter.poll(at(0)) == [Reading(at(0), pytest.approx(60), interval_s=900, averaged=True)]
