"""Values and places that cannot be right, and clean ones that look like them."""

import numpy as np
import pandas as pd
import pytest
from helpers import AWKWARD

import specarto_jax as sj
from specarto_jax.logs.description import describe
from specarto_jax.logs.reading import read_log, read_options

BOUNDS = [9.0, 47.0, 9.00461, 47.003144]
RNG = np.random.default_rng(0)
ROUTE = {"lat": 47 + np.arange(300) // 20 * 2e-4, "lon": 9 + np.arange(300) % 20 * 2e-4}
WAVE = np.round(np.sin(np.arange(300) / 25) * 14 + RNG.normal(size=300))


def table(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.mark.parametrize(
    "name, expected",
    [
        ("zero-sentinel.csv", {"readings": 98, "peak_db": -71, "skipped": {"code for no value": 2}}),
        ("rail-sentinels.txt", {"readings": 180, "peak_db": -71, "skipped": {"code for no value": 20}}),
        ("meshtastic-rangetest.csv", {"format": "meshtastic", "bounds": BOUNDS}),
        ("degrees-in-xy.csv", {"bounds": BOUNDS, "position": "longitude, latitude"}),
        ("edgetx-gps-column.csv", {"format": "edgetx", "readings": 64, "peak_db": -67, "bounds": BOUNDS}),
        ("many-power-columns.csv", {"readings": 40, "peak_db": -78}),
        ("px4-boot-clock.csv", {"span_s": 11.8, "start": None}),
    ],
)
def test_the_right_value_of_an_awkward_table(name, expected):
    found = describe(read_log(AWKWARD / name))
    assert {key: found.get(key) for key in expected} == expected


def test_more_fields_than_names_are_not_guessed_at():
    with pytest.raises(ValueError, match="7 fields under 5 names"):
        read_log(AWKWARD / "short-header.txt")


@pytest.mark.parametrize(
    "codes", [(0,), (-24,), (-164,), (-200,), (2147483647,), (0, -1), (-24, -164), (99, -140), (-33,)]
)
@pytest.mark.parametrize("rows", [slice(7, None, 30), slice(40, 240)])
def test_codes_are_set_aside_however_many_there_are(write, codes, rows):
    levels = WAVE - 90
    levels[rows] = np.resize(codes, count := len(levels[rows]))
    found = sj.read(write(table(**ROUTE, rsrp=levels)))
    if codes == (-33,) and count == 200:  # one long run of an unusual value is a receiver parked beside a transmitter
        assert not found.skipped
    else:
        assert sum(found.skipped.values()) == count and found.values.min() > -110 and found.values.max() < -70


@pytest.mark.parametrize(
    "levels",
    [
        WAVE,
        np.maximum(WAVE, 0),
        np.full(300, -100.0),
        np.where(WAVE > 10, WAVE - 75, -100),
        np.append(WAVE[1:] - 90, -51),
    ],
    ids=["through zero", "held at zero", "flat", "a carrier over a flat floor", "one strong reading"],
)
def test_clean_levels_are_read_whole(write, levels):
    found = sj.read(write(table(**ROUTE, power=levels)))
    np.testing.assert_array_equal(found.values[:, 0], levels)
    assert not found.skipped and not found.notes


def test_zeros_among_readings_that_pass_through_zero_are_found_by_their_number(write):
    levels = WAVE + RNG.uniform(0.01, 0.5, 300).round(2)
    levels[::15] = 0
    assert sj.read(write(table(**ROUTE, power=levels))).skipped == {"code for no value": 20}


@pytest.mark.parametrize("limits, skipped", [((-200, 0), {}), ((-140, -20), {"outside --valid-range": 10})])
def test_a_valid_range_overrides_the_guess(limits, skipped):
    assert sj.read(AWKWARD / "rail-sentinels.txt", valid_range=limits).skipped == skipped


def test_each_row_is_counted_once(write):
    rows = ["47,9,-inf", "0,0,-inf", "47,9,0", ",,2147483647", "47,9,2147483647", "47,9,", "0,0,oops"]
    found = sj.read(write(table(**ROUTE, rsrp=WAVE - 90) + "\n".join(rows) + "\n"))
    assert len(found.values) == 300 and sum(found.skipped.values()) == len(rows)


@pytest.mark.parametrize(
    "x, y",
    [
        (np.arange(300) % 20 / 7, np.arange(300) // 20 / 7),
        (9 + np.arange(300) % 20 / 100, 47 + np.arange(300) // 20 / 100),
    ],
    ids=["a room", "a bench, in centimetres"],
)
def test_true_metres_near_the_origin_stay_metres(write, x, y):
    found = sj.read(write(table(x=x, y=y, power=WAVE)))
    assert not found.geographic and len(found.values) == 300
    assert not sj.read(AWKWARD / "degrees-in-xy.csv", positions="metres").geographic


@pytest.mark.parametrize(
    "columns",
    [
        {"tx_lat": 47.5, "tx_lon": 9.5, "rx_lat": ROUTE["lat"], "rx_lon": ROUTE["lon"]},
        {"lat": 47.5, "lon": 9.5, "drone lat": ROUTE["lat"], "drone lon": ROUTE["lon"]},
        {name: np.round(1e7 * degrees) for name, degrees in ROUTE.items()},
        {name: 100 * (degrees // 1) + 60 * (degrees % 1) for name, degrees in ROUTE.items()},
        {"WKT": [f"POINT ({lon:.5f} {lat:.5f})" for lat, lon in zip(*ROUTE.values())]},
        {"location": [f"{lat:.5f}, {lon:.5f}" for lat, lon in zip(*ROUTE.values())]},
    ],
    ids=["a sender first", "a plainly named base", "whole numbers", "degrees and minutes", "text", "one column"],
)
def test_the_receivers_position_is_found(write, columns):
    found = sj.read(write(table(**columns, power=WAVE)))
    np.testing.assert_allclose(found.places, np.transpose([ROUTE["lon"], ROUTE["lat"]]), atol=1e-7)


@pytest.mark.parametrize("start, tick", [(150e6, 1e-6), (1.5e9, 1e-6), (150e3, 1e-3), (41_000, 1), (1.5e12, 1e-9)])
def test_a_clock_that_counts_from_boot_has_no_date(write, start, tick):
    found = describe(read_log(write(table(timestamp=start + np.arange(300) * 0.2 / tick, **ROUTE))))
    assert found["span_s"] == 59.8 and "start" not in found


def test_a_boot_clock_is_not_matched_to_a_calendar_by_guessing(write):
    with pytest.raises(ValueError, match="counts from a start.*--time-offset"):
        sj.read(AWKWARD / "bracket-power-log.txt", track=AWKWARD / "px4-boot-clock.csv")


@pytest.mark.parametrize("spell", [lambda level: -level, lambda level: level + 256])
def test_edgetx_levels_without_their_sign(write, spell):
    frame = pd.read_csv(AWKWARD / "edgetx-gps-column.csv")
    right, frame["1RSS(dB)"] = frame["1RSS(dB)"][1:], [0, *spell(frame["1RSS(dB)"][1:])]
    found = sj.read(write("Model 3\n" + frame[frame.columns[::-1]].to_csv(index=False, sep=";")))
    assert found.values[:, 0].tolist() == right.tolist() and found.skipped == {"telemetry lost": 1}


def test_an_edgetx_elevator_stick_is_no_height_and_a_radio_may_have_no_clock(write):
    frame = pd.read_csv(AWKWARD / "edgetx-gps-column.csv").drop(columns=["Date", "Time", "Alt(m)"])
    frame.insert(0, "tmr10ms", 100 * frame.index)
    found = describe(read_log(write(frame.assign(Ele=RNG.integers(-1024, 1024, 64), Ail=0).to_csv(index=False))))
    assert (found["format"], found["readings"], found.get("heights_m")) == ("edgetx", 64, None)


def test_levels_too_high_for_dbm_name_the_option(write):
    path = write(table(**ROUTE, rsrp=90 - WAVE))
    assert "--scale unsigned" in sj.read(path).notes[0]
    np.testing.assert_array_equal(read_log(path, read_options(scale="unsigned")).power[:, 0], WAVE - 90)
