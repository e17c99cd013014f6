import gzip
import re

import numpy as np
import openpyxl
import pytest

import specarto_jax as sj
from specarto_jax.logs.description import describe
from specarto_jax.logs.reading import read_log

ROWS = [(48.1 + i * 1e-4, 11.5 + i % 3 * 1e-4, -60.25 - i, -70.5 + i) for i in range(8)]
CLEAN = "lat,lon,2437 MHz,5.18e9\n" + "".join("{:.4f},{:.4f},{:.2f},{:.2f}\n".format(*row) for row in ROWS)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(write):
    return lambda content, **options: sj.read(write(content), **options)


def assert_clean(found):
    np.testing.assert_allclose(np.hstack([found.places[:, ::-1], found.values]), ROWS)
    assert [band.centre_hz for band in found.bands] == [2.437e9, 5.18e9]


SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("lat,lon", "Lat (°),Lng (°)").encode("cp1252"),
    "decimal commas": EUROPEAN,
    "separator line": "sep=;\r\n" + EUROPEAN.replace("\n", "\r\n"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "upper case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " , "),
    "blanks only": CLEAN.replace("2437 MHz", "2437MHz").replace(",", "  "),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "title": "Power at lat, lon, by time\n\n" + CLEAN,
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "typeset minus": CLEAN.replace("-", "−"),
    "accountants' negatives": re.sub(r"-([\d.]+)", r"(\1)", CLEAN),
    "no last line end": CLEAN.strip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "long": "Latitude,Longitude,freq (MHz),rssi (dBm)\n"
    + "".join(f"{a},{o},2437,{p}\n{a},{o},5180,{q}\n" for a, o, p, q in ROWS),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, form):
    assert_clean(found := read(SAVED[form]))
    assert found.skipped == {}


def test_a_workbook_with_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Survey notes"])
    sheet = book.create_sheet()
    for row in (["Flight 3"], [], ["lat", "lon", "2437 MHz", 5.18e9], *ROWS):
        sheet.append(row)
    book.save(tmp_path / "book")
    assert_clean(sj.read(tmp_path / "book"))


@pytest.mark.parametrize(
    "extra, reason",
    [
        ("48.1,11.5,-61", "cut last line"),
        ("48.1,11.5,-61.00,-7", "cut last line"),
        ("0,0,-50,-50\n", "no GPS fix"),
        ("12.3,-45.6,-50,-50\n", "wild GPS fix"),
        ("148.1,11.5,-50,-50\n", "position out of range"),
        ("Total,,-50,-50\n", "no position"),
        ("48.1,11.5,-,-\n", "no power"),
        ("48.1,11.5,-50,-50,3,4\n", "row with too many fields"),
    ],
)
def test_what_is_set_aside_is_counted(read, extra, reason):
    assert_clean(found := read(CLEAN + extra))
    assert found.skipped == {reason: 1}


def test_a_table_of_many_blocks_keeps_its_order_and_counts_every_wide_row(read, monkeypatch):
    monkeypatch.setattr("specarto_jax.logs.delimited._BLOCK_BYTES", (500, 500))
    rows = [f"{48 + i * 1e-5:.5f},11.5,{-60 - i / 100:.2f}" + ",3" * (i > 200 and i % 50 == 0) for i in range(1000)]
    found = read("lat,lon,power\n" + "\n".join(rows) + "\n")
    assert found.skipped == {"row with too many fields": 15}
    assert len(found.values) == 985 and (np.diff(found.values[:, 0]) < 0).all()


def test_a_spoilt_cell_is_counted_and_its_row_kept(read):
    found = read(CLEAN.replace("-60.25", "#DIV/0!"))
    assert len(found.values) == 8 and found.skipped == {"power that is not a finite number": 1}


def test_a_drive_test_log_asks_which_column_is_the_power(read):
    log = "Timestamp,Longitude,Latitude,Operatorname,CellID,RSRP,RSRQ,SNR\n"
    log += "2019.12.14_10.16.30,-8.39,51.88,B,11,-99,-13,7\n2019.12.14_10.16.31,-8.39,51.88,B,11,-,-13,7\n"
    with pytest.raises(ValueError, match="'RSRP', 'RSRQ', 'SNR'. Choose with --power"):
        read(log)
    found = read(log, power="rsrp")
    assert found.values.tolist() == [[-99]] and found.unit == "dBm" and found.skipped == {"no power": 1}


def test_units_in_headers_and_averaging_in_power(read):
    found = read("x (ft),y (ft),band,power_mW\n10,0,a,0.001\n10,0,A,0.003\n10,0,b,1\n")
    np.testing.assert_allclose(found.places, [[3.048, 0]])
    np.testing.assert_allclose(found.values, [[10 * np.log10(0.002), 0]], atol=1e-5)


@pytest.mark.parametrize(
    "content, options, message",
    [
        ("x;y;power\n1,234;2,345;-60\n", {}, "--decimal"),
        ("x,y,power\n1,2,1e-9\n", {}, "--scale linear"),
        ("time,power\n01/02/2026 10:00:00,-60\n", {}, "--date-order"),
        ("time,power\n2026-01-02 10:00:00,-60\n", {}, "--track"),
        ("a,b,c\n1,2,3\n", {}, "names a position"),
        ("x,y,power\n", {}, "no rows"),
        ("", {}, "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "neither text"),
        (CLEAN, {"power": "watts"}, "no column 'watts'"),
        (CLEAN, {"max_rows": 5}, "--max-rows"),
        (gzip.compress(b"1" * 3_000_000), {"max_mb": 1}, "--max-mb"),
        (CLEAN, {"bands": 999}, "--bands"),
        ("x,y,band,power\n" + "".join(f"0,0,b{i},-9\n" for i in range(300)), {}, "more than 256"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_what_cannot_be_settled_names_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    "stamp",
    [
        "2026-03-14T10:16:30Z",
        "2026-03-14 12:16:30+02:00",
        "2026.03.14_10.16.30",
        "14.03.2026 10:16:30",
        "3/14/26 10:16:30 AM",
    ]
    + ["14 Mar 2026 10:16:30", "1773483390", "1773483390000", "46095.428125"],
)
def test_date_spellings(tmp_path, stamp):
    (tmp_path / "t").write_text(f"time,lat,lon\n{stamp},48,11\n")
    assert describe(read_log(tmp_path / "t"))["start"] == "2026-03-14 10:16:30"


@pytest.mark.parametrize("stray, wild", [("48.2,11.5", 1), ("48.1,11.4", 1), ("48.101,11.5", 0)])
def test_one_wild_fix_is_found_among_more_rows_than_are_sampled(read, stray, wild):
    header, rows = CLEAN.split("\n", 1)
    found = read(f"{header}\n{rows * 1500}{ROWS[0][0]},{ROWS[0][1]},-60,-70\n{stray},-60,-70\n")
    assert found.skipped.get("wild GPS fix", 0) == wild and len(found.values) == 12_002 - wild
