"""Each format gives the same flight, and meets a file that is cut, empty, too large or hostile."""

import gzip
from functools import partial

import flights
import numpy as np
import pytest
import track_files as files
from helpers import AWKWARD
from pymavlink import DFReader

import specarto_jax as sj
from specarto_jax.logs.log import ReadOptions
from specarto_jax.logs.reading import read_log

TRACKS = {
    "nmea": files.nmea,
    "nmea among binary messages": lambda: files.nmea().replace(b"\r\n", b"\r\n\xb5b\x01\x00\x00\xfe"),
    "kml track": files.kml_track,
    "kml points": files.kml_points,
    "kmz": files.kmz,
    "ardupilot": files.dataflash,
    "px4": files.ulog,
    "px4 before 1.14": partial(files.ulog, new=False),
    "aerpaw": files.aerpaw,
    **{f"dji {name}": partial(files.subtitles, caption) for name, caption in files.CAPTIONS.items()},
}
TABLES = {name: (AWKWARD / name).read_bytes for name in ("wigle-three-aps.csv", "meshtastic-rangetest.csv")}
TABLES |= {name: (AWKWARD / name).read_bytes for name in ("edgetx-gps-column.csv", "bracket-power-log.txt")}


@pytest.mark.parametrize("name", TRACKS)
def test_a_track_has_the_flights_times_places_and_height(write, name):
    for content in (TRACKS[name](), gzip.compress(TRACKS[name]())):
        log = read_log(write(content))
        np.testing.assert_allclose(log.times, files.TIMES, rtol=0, atol=1e-3)  # across midnight
        np.testing.assert_allclose(log.places, np.transpose([files.LON, files.LAT]), rtol=0, atol=1e-6)
        np.testing.assert_allclose(log.heights, files.HEIGHT)


def test_the_dataflash_log_is_read_as_pymavlink_reads_it(write):
    reader, log = DFReader.DFReader_binary(str(path := write(files.dataflash()))), read_log(path)
    fixes = [(m.Lng, m.Lat, m._timestamp) for m in iter(lambda: reader.recv_match(type="GPS"), None) if m.I == 0]
    reader.close()
    np.testing.assert_allclose(np.column_stack([log.places, log.times]), fixes, rtol=1e-12)


@pytest.mark.parametrize(
    "name, kind, count",
    [
        ("track.nmea", "nmea", 60),
        ("track.kml", "kml", 60),
        ("headerless-track.txt", "aerpaw vehicle log", 60),
        ("bracket-power-log.txt", "aerpaw power log", 60),
        ("with-tracker.tlog", "tlog", 120),
    ],
)
def test_awkward_tracks_and_timed_logs(name, kind, count):
    log = read_log(AWKWARD / name)
    assert (log.format, len(log)) == (kind, count)


def test_the_testbeds_two_logs_join():
    found = sj.read(AWKWARD / "bracket-power-log.txt", AWKWARD / "headerless-track.txt")
    assert (
        found.values[0, 0] == pytest.approx(-92.5347)
        and found.places[1].tolist() == [9.0001317, 47]
        and found.levels_m == (30,)
    )


def test_a_track_with_times_of_day_alone_is_taken_to_be_of_the_logs_day(write):
    sweeps = write(flights.sweep_log(), "sweeps")
    dated, undated = (sj.read(sweeps, track=write(files.nmea(kinds))) for kinds in (("RMC",), ("GGA",)))
    np.testing.assert_array_equal(dated.places, undated.places)


def test_a_sentence_with_a_wrong_checksum_is_counted(write):
    log = read_log(write(files.nmea(("RMC",)).replace(b",S,", b",N,", 1)))
    assert len(log) == 199 and log.skipped["damaged sentence"] == 1 and log.places[:, 1].max() < 0


def test_points_in_kml_may_carry_levels(write):
    data = b'<ExtendedData><Data name="RSRP"><value>-91 dBm</value></Data></ExtendedData></Placemark>'
    found = sj.read(write(files.kml_points().replace(b"</Placemark>", data)))
    assert found.values.tolist() == [[-91]] * 200 and found.unit == "dBm"


@pytest.mark.parametrize("name", TRACKS | TABLES)
def test_a_cut_file_gives_only_right_rows_or_a_clear_error(write, name, capfd):
    content = (TRACKS | TABLES)[name]()
    whole, opened = read_log(write(content)), 0
    for length in [0, 1, 9, 40, 130, *np.random.default_rng(0).integers(len(content), size=25), len(content) - 3]:
        try:
            part = read_log(write(content[:length]))
        except ValueError as error:
            assert str(error).split(": ", 1)[1].startswith(("it", "nothing in it"))
            continue
        opened += 1
        for column in ("places", "times", "power", "heights"):
            if (rows := getattr(part, column)) is not None and len(part) > 1:  # one fix may lack its date or ground
                np.testing.assert_allclose(rows, getattr(whole, column)[: len(part)], rtol=1e-12)
    assert (opened > 10 or name == "kmz") and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", TRACKS | TABLES)
def test_a_file_past_a_limit_names_it(write, name):
    path = write((TRACKS | TABLES)[name]())
    for options, option in ((ReadOptions(max_rows=20), "--max-rows"), (ReadOptions(max_mb=0.002), "--max-mb")):
        with pytest.raises(ValueError, match=option):
            read_log(path, options)


ENTITIES = b'<!DOCTYPE x [<!ENTITY a "aaaaaaaaaa"><!ENTITY b "&a;&a;&a;&a;">]>'


@pytest.mark.parametrize(
    "content, message",
    [
        (files.kml_track().replace(b"<kml", ENTITIES + b"<kml"), "entities"),
        (files.kml_track().replace(b"<kml", ENTITIES + b"<kml").decode().encode("utf-16"), "entities"),
        (ENTITIES + b'<gpx version="1.1"><name>&b;</name></gpx>', "entities"),
        (files.zipped({"[Content_Types].xml": ENTITIES + b"<Types/>"}), "entities"),
        (files.zipped({"doc.kml": bytes(3_000_000)}), "--max-mb"),
        (files.zipped({"inner.zip": files.kmz()}), "archive inside an archive"),
        (files.zipped({"a.csv": b"", "b.csv": b""}), "zip archive of 2 files"),
        (b"<kml><Placemark><LineString><coordinates>9,47 9,48</coordinates></LineString></Placemark></kml>", "KML"),
        (b'{"type": "FeatureCollection", "features": []}', "GeoJSON.*--area"),
        (b'[{"lat": 47, "lon": 9, "rssi": -60},\n{"lat": 47, "lon": 9, "rssi": -61}]', "JSON"),
        (b"SQLite format 3\0" + bytes(100), "SQLite"),
        (b"1\n00:00:01,000 --> 00:00:02,000\nHello\n", "subtitles"),
        (b"$GPGSV,1,1,00*79\n", "NMEA"),
        (b"Flight notes\nIt was windy, and we left early.\n", "no rows of numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_format_and_advises_no_header(write, content, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read_log(write(content), ReadOptions(max_mb=1))
    assert "Add such a header" not in str(refusal.value)
