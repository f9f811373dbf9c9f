import bz2
import contextlib
import gzip
import io
import lzma
import tarfile
import zipfile

import openpyxl
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

from sunahead.errors import SunaheadError
from sunahead.files import containers, workbooks
from support.exports import KW, TIMES, assert_reads, read, text

CSV = text("time,kW", "{t:%F %R},{v}").encode()
ROWS = [[time.replace(tzinfo=None), value] for time, value in zip(TIMES, KW.tolist(), strict=True)]
SHEET = [["Plant report"], [], ["Time", "Power (kW)"], *ROWS, ["Total", 99]]


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def tarred(content):
    stream, entry = io.BytesIO(), tarfile.TarInfo("logs/a.csv")
    entry.size = len(content)
    with tarfile.open(fileobj=stream, mode="w:gz") as archive:
        archive.addfile(entry, io.BytesIO(content))
    return stream.getvalue()


def xlsx(**sheets):
    book, stream = openpyxl.Workbook(write_only=True), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def xls(rows):
    book, stream, dated = xlwt.Workbook(), io.BytesIO(), xlwt.easyxf(num_format_str="yyyy-mm-dd hh:mm")
    sheet = book.add_sheet("Data")
    for y, row in enumerate(rows):
        for x, cell in enumerate(row):
            sheet.write(y, x, cell, *[dated] * hasattr(cell, "year"))
    book.save(stream)
    return stream.getvalue()


def markup(start, row, cell):
    return start + "".join(row.format("".join(map(cell.format, cells))) for cells in SHEET)


PACKED = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV, preset=0),
    "tar": lambda: tarred(CSV),
    "zip": lambda: zipped({"a/b.csv": CSV, "__MACOSX/a/._b.csv": b"\0\5", "readme.txt": "Thanks"}),
    "zip of gzip": lambda: zipped({"../../b.csv.gz": gzip.compress(CSV)}),
    "xlsx": lambda: xlsx(Overview=[["Site", "Roof"]], Data=SHEET),
    "xlsx with date and time": lambda: xlsx(
        Data=[["Day", "Time", "kW"]] + [[t.date(), t.time(), v] for t, v in ROWS]
    ),
    "xlsx of text": lambda: xlsx(
        Data=[["Zeit", "kW"]] + [[f"{t:%d.%m.%Y %R}", f"{v}".replace(".", ",")] for t, v in ROWS]
    ),
    "a sheet for each inverter": lambda: xlsx(
        **{f"Inverter {n}": [["time", "kW"]] + [[t, v / 2] for t, v in ROWS] for n in (1, 2)}
    ),
    "xls": lambda: xls(SHEET),
    "a web page named xls": lambda: markup("<html><table>", "<tr>{}</tr>", "<td><b>{}</b></td>"),
    "Excel 2003 XML": lambda: markup(
        "<?xml version='1.0'?><Table>", "<Row>{}</Row>", "<Cell><Data>{}</Data></Cell>"
    ),
}


@pytest.mark.parametrize("name", PACKED)
def test_a_container_reads_like_the_file_in_it(name, tmp_path):
    assert_reads(read(tmp_path, PACKED[name]()))


def test_what_lies_beside_the_data_is_left_out_and_named(tmp_path):
    head, *lines = CSV.splitlines(keepends=True)
    strays = {
        "month.csv": "date,kWh\n2024-06-20,90\n2024-06-21,95\n",
        "peaks.csv": "time,kW\n2024-06-20 00:00,16\n2024-06-21 00:00,17\n2024-06-22 00:00,15\n",
        "events.log": "time,code,text\n2024-06-21 09:03,301,Grid fault\n2024-06-21 09:08,302,Restart\n",
        "weather.csv": text("time,GHI (W/m2)", "{t:%F %R},500"),
        "notes.txt": "Cleaned in May.",
        "torn.csv.gz": gzip.compress(CSV)[:60],
    }
    data = {"CR1000.dat": head + b"".join(lines[:40]), "LOG.001": head + b"".join(lines[40:])}
    series = read(tmp_path, data | strays | {"~$open.xlsx": b"\5", "sky.jpg": b"\xff\xd8\xff"})
    assert_reads(series)
    assert all(f"left out {tmp_path / name}: " in " ".join(series.notes) for name in strays)
    assert len(series.notes) == len(strays)


def test_a_folder_is_refused_when_much_of_it_cannot_be_read(tmp_path):
    with pytest.raises(SunaheadError, match=r"b\.csv: line 2 has no valid number"):
        read(tmp_path, {"a.csv": CSV, "b.csv": CSV.replace(b",0.0", b",0.0.0").replace(b"06-21", b"06-22")})


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (lambda: gzip.compress(bytes(3 << 20)), "limit of 2 MB a file"),
        (lambda: zipped({f"{n}.csv": bytes(1 << 20) for n in range(5)}), "4 MB in all"),
        (lambda: zipped({"xl/workbook.xml": bytes(3 << 20)}), "limit of 2 MB"),
        (lambda: gzip.compress(gzip.compress(gzip.compress(gzip.compress(CSV)))), "more than 3 deep"),
        (lambda: xlsx(Data=[[1] * 100] * 11), "more than 1,000 cells"),
        (lambda: zipped({"xl/workbook.xml": "<"}), "workbook is damaged"),
        (lambda: zipped({"a.csv": CSV})[:-30], "cannot be unpacked"),
    ],
)
def test_limits_and_damage(content, words, tmp_path, monkeypatch):
    monkeypatch.setattr(containers, "MAX_FILE_BYTES", 2 << 20)
    monkeypatch.setattr(containers, "MAX_UNPACKED_BYTES", 4 << 20)
    monkeypatch.setattr(workbooks, "MAX_CELLS", 1000)
    with pytest.raises(SunaheadError, match=rf"power\.csv.*{words}"):
        read(tmp_path, content())


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(["gzip", "tar", "zip", "xls", "xlsx"]), st.floats(0, 1), st.binary(max_size=4))
def test_a_damaged_container_gives_readings_or_a_message(tmp_path_factory, name, place, piece):
    content = PACKED[name]()
    at = int(place * len(content))
    with contextlib.suppress(SunaheadError):
        assert read(tmp_path_factory.mktemp("damaged"), content[:at] + piece + content[at + 4 :]).values.size
