import gzip

import flights
import numpy as np
import pytest
from helpers import ROOT

import specarto_jax as sj
from specarto_jax.logs.reading import read_log

SHARED = ROOT.parent / "shared" / "data" / "logs"


@pytest.fixture
def write(tmp_path):
    def write(content, name="log"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "row, tool, centres",
    [
        ("100000000, 102000000, 1000000.00, 4, -1, -2, -2", "rtl_power", [100e6, 101e6]),
        ("100000000, 102000000, 1000000.00, 4, -1, -2", "rtl_power", [100e6, 101e6]),
        ("100000000.0, 105000000.0, 2500000.0, 4, -1, -2", "soapy_power", [100e6, 102.5e6]),
        ("100000000, 105000000, 2500000.00, 4, -1, -2", "hackrf_sweep", [101.25e6, 103.75e6]),
    ],
)
def test_bin_centres_by_tool(write, row, tool, centres):
    log = read_log(write(f"2026-01-01, 10:00:00, {row}\n"))
    assert (log.format, log.frequencies.tolist(), log.power.tolist()) == (tool, centres, [[-1, -2]])


def test_a_sweep_ends_when_a_frequency_comes_round_and_gaps_are_counted(write):
    hops = [(0, "-inf"), (10, 1), (5, "-nan(ind)"), (15, 3), (0, 4), (10, "-1.#J"), (5, 6)]
    rows = [
        f"2026-01-01, 10:00:0{i}.250000, {low}000000, {low + 5}000000, 5000000.00, 20, {db}\n"
        for i, (low, db) in enumerate(hops)
    ]
    log = read_log(write("".join(rows) + rows[3][:40]))
    np.testing.assert_array_equal(log.power, [[np.nan, np.nan, 1, 3], [4, 6, np.nan, np.nan]])
    assert +log.skipped == {"bin with no reading": 3, "cut last line": 1}


@pytest.mark.skipif(not SHARED.exists(), reason="needs the reference logs")
@pytest.mark.parametrize(
    "name, expected", [("rtl_power.csv", (3, 19.13, 786e6)), ("hackrf_sweep.txt", (1, -8.3, 0.5e6))]
)
def test_real_logs(name, expected):
    found = read_log(SHARED / name).describe()
    assert (found["readings"], found["peak_db"], found["peak_hz"]) == expected


@pytest.mark.parametrize("track", [flights.gpx, flights.tlog, flights.csv_track])
def test_sweeps_are_placed_on_each_kind_of_track(write, track):
    log = write(gzip.compress(flights.sweep_log(zone_hours=11).encode()))
    found = sj.read(log, track=write(track(), "track"), time_offset="-11h", bands=2)
    _, east, north = (column[::2] for column in flights.track())
    np.testing.assert_allclose(found.places, np.transpose(flights.degrees(east, north)), atol=3e-7)
    bins = np.array([line.split(", ")[6:10] for line in flights.sweep_log().splitlines()], float).reshape(-1, 2, 4)
    np.testing.assert_allclose(found.values, 10 * np.log10((10 ** (bins / 10)).mean(-1)), atol=1e-4)
    assert [band.name for band in found.bands] == ["433–434.5 MHz", "435–436.5 MHz"]


def test_a_log_in_local_time_is_told_its_offset(write):
    with pytest.raises(ValueError, match=r"2026-03-15 10:57:00 to .* \(2026-03-14 23:57:00 to .*--time-offset=-39600"):
        sj.read(write(flights.sweep_log(zone_hours=11)), track=write(flights.gpx(), "track"))


def test_nothing_is_placed_outside_the_track_across_a_gap_or_by_a_wild_fix(write):
    header, *rows = flights.csv_track().splitlines(keepends=True)
    rows[200] = rows[200].replace("-33.9", "-3.9")
    found = sj.read(write(flights.sweep_log()), track=write(header + "".join(rows[100:1001] + rows[1600:]), "track"))
    assert found.skipped == {"outside the track's time span": 5, "in a gap of the track": 29, "track: wild GPS fix": 1}
    assert np.ptp(found.places, axis=0).max() < 0.003


def test_several_logs_share_bands_and_ranges_choose_them(write):
    lines = flights.sweep_log().splitlines(keepends=True)
    parts, track = [write("".join(lines[:100]), "a"), write("".join(lines[100:]), "b")], write(flights.gpx(), "track")
    whole, joined = (sj.read(*logs, track=track, bands=["435:437M"]) for logs in ([write("".join(lines))], parts))
    np.testing.assert_array_equal(whole.values, joined.values)
    assert whole.values.shape == (len(lines) // 2, 1)


def test_cut_files_give_what_they_hold(write):
    assert (
        read_log(write(gzip.compress(flights.sweep_log().encode())[:2000])).skipped["cut end of the gzip stream"] == 1
    )
    assert read_log(write(flights.tlog()[:-5])).skipped["cut last frame"] == 1
    assert len(read_log(write(flights.gpx()[:-60]))) == len(flights.track()[0]) - 1
