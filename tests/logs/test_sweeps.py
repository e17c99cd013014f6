import gzip

import flights
import gpxpy
import numpy as np
import pytest
from helpers import AWKWARD, real_data

import specarto_jax as sj
from specarto_jax.logs.description import describe
from specarto_jax.logs.reading import read_log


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


def test_a_log_that_begins_inside_a_row_counts_that_row(write):
    row = "2026-01-01, 10:00:00, 100000000, 102000000, 1000000.00, 4, -1, -2, -2\n"
    log = read_log(write(f"\n{row[30:]}{row}"))
    assert (log.power.tolist(), +log.skipped) == ([[-1, -2]], {"row that is not part of a sweep": 1})


@pytest.mark.parametrize("hops", [[(30, 4), (10, 4), (20, 4)], [(30, 2), (10, 4), (11, 3)]], ids=["apart", "overlap"])
def test_each_level_keeps_its_sweep_and_frequency_in_a_long_log_of_shuffled_hops(write, monkeypatch, hops):
    monkeypatch.setattr("specarto_jax.logs.delimited._BLOCK_BYTES", (3000, 3000))
    rows = [
        f"2026-01-01, 10:{sweep // 60:02}:{sweep % 60:02}, {low}000000, {low + 2 * bins}000000, 2000000.00, 4, "
        + ", ".join(f"{-low - 2 * min(index, bins - 1) - sweep / 4}" for index in range(bins + 1))
        for sweep in range(130)
        for low, bins in hops
    ]
    log = read_log(write("\n".join(rows) + "\n"))
    megahertz = sorted(low + 2 * index for low, bins in hops for index in range(bins))
    np.testing.assert_array_equal(log.frequencies / 1e6, megahertz)
    np.testing.assert_array_equal(log.power, -np.add.outer(np.arange(130) / 4, megahertz))


@pytest.mark.parametrize("fraction", ["", ".250000"])
def test_sweeps_that_span_blocks_stay_whole_and_in_order(write, monkeypatch, fraction):
    monkeypatch.setattr("specarto_jax.logs.delimited._BLOCK_BYTES", (500, 500))
    power = -np.arange(50 * 6).reshape(50, 3, 2) / 4
    rows = [
        f"2026-01-01, 10:00:{i:02}{fraction}, {10 + hop}0000000, {11 + hop}0000000, 5000000.00, 20, {low}, {high}\n"
        for i, sweep in enumerate(power)
        for hop, (low, high) in enumerate(sweep)
    ]
    log = read_log(write("".join(rows)))
    np.testing.assert_array_equal(log.power, power.reshape(50, 6))
    np.testing.assert_array_equal(np.diff(log.times), 1)
    assert not +log.skipped


@pytest.mark.parametrize(
    "name, expected", [("rtl_power.csv", (3, 19.13, 786.5e6)), ("hackrf_sweep.txt", (1, -8.3, 0.5e6))]
)
def test_real_logs(name, expected):
    found = describe(read_log(real_data("logs") / name))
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


def on_flight(name, **options):
    return sj.read(AWKWARD / name, track=AWKWARD / "flight.gpx", **options)


def flight_at(seconds):
    """Where the drone is so long after 10:00."""
    points = [point for point, *_ in gpxpy.parse((AWKWARD / "flight.gpx").read_text()).walk()]
    return np.transpose(
        [
            np.interp(seconds, range(len(points)), [getattr(p, axis) for p in points])
            for axis in ("longitude", "latitude")
        ]
    )


@pytest.mark.parametrize("options, early", [({}, 5), ({"integration": 4}, 2), ({"integration": 0}, 0)])
def test_a_row_is_placed_at_the_middle_of_its_integration(options, early):
    found = on_flight("rtl-10s.csv", **options)
    np.testing.assert_allclose(found.places, flight_at(130 - early + 10 * np.arange(48)), atol=1e-8)
    assert found.bands[0].centre_hz == 433.5e6


def test_each_hop_of_a_slow_sweep_has_its_own_place():
    found = on_flight("soapy-slow.csv", bands=20)
    np.testing.assert_allclose(found.places, flight_at(120 + np.arange(60)), atol=1e-8)
    np.testing.assert_array_equal(np.argwhere(~np.isnan(found.values))[:, 1], np.arange(60) % 20)


def test_linear_sweeps_are_converted_or_asked_about():
    values = on_flight("soapy-linear.csv", scale="linear").values
    assert (round(values.min()), round(values.max())) == (-106, -90)
    with pytest.raises(ValueError, match="--scale linear"):
        on_flight("soapy-linear.csv")


@pytest.mark.parametrize("bins, crop", [(16, 0.2), (64, 0.3), (256, 0.25), (32, 0.15), (32, 0.0)])
def test_cropped_rows_keep_their_frequencies(write, bins, crop):
    """As rtl_power cuts them: it rounds the number of bins that it states and the number that it drops apart."""
    step, dropped, half = 2e6 / bins, int(bins * crop / 2), int(bins * (1 - crop)) * 1e6 / bins
    levels = [*range(dropped, bins - dropped), bins - dropped - 1]
    row = (
        f"2026-01-01, 10:00:00, {434e6 - half:.0f}, {434e6 + half:.0f}, {step:.2f}, 1, {', '.join(map(str, levels))}\n"
    )
    log = read_log(write(row))
    np.testing.assert_allclose(log.frequencies, 433e6 + step * log.power[0].astype(float), atol=1)


def test_a_second_range_with_wider_rows_is_read_and_so_are_epoch_stamps(write):
    found = describe(read_log(AWKWARD / "keenerd-two-ranges.csv"))
    assert (found["peak_db"], found["channels"], found["skipped"]) == (-5, 226, {})
    found = describe(read_log(write("1777629720, roof, 433000000, 434000000, 500000.00, 4, -1, -2, -2\n")))
    assert (found["start"], found["peak_hz"]) == ("2026-05-01 10:02:00", 433e6)


def test_sweeps_on_the_ground_are_set_aside_by_the_tracks_heights():
    found = on_flight("with-ground.csv")
    assert found.skipped == {"on the ground": 119, "outside the track's time span": 1} and found.levels_m == (50,)
    assert found.values[found.level_of() == 0].min() > -45
