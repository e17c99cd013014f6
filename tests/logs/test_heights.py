import numpy as np
import pandas as pd
import pytest
from flights import START, degrees, track
from helpers import AWKWARD

import specarto_jax as sj

_, EAST, NORTH = track()
RNG = np.random.default_rng(0)


def log(east, north, heights, name="altitude"):
    lon, lat = degrees(east, north)
    columns = {"time": START + np.arange(len(lon)), "lat": lat, "lon": lon, name: heights}
    return pd.DataFrame(columns | {"power": RNG.normal(-70, 3, len(lon)).round(2)}).to_csv(index=False)


def flight(level, ground=0.0, drift=0.0):
    """Forty rows on the ground, a climb, the route, a descent, and twenty rows on the ground."""
    climb = np.linspace(8, np.ravel(level)[0] - 8, 10)
    heights = np.concatenate([np.zeros(40), climb, level + 0 * EAST, climb[::-1], np.full(20, drift)])
    east, north = (np.pad(axis, (50, 30), "edge") for axis in (EAST, NORTH))
    return east, north, ground + heights + RNG.normal(0, 0.2, len(heights))


@pytest.mark.parametrize(
    "ground, name, unit, drift",
    [
        (0, "altitude", 1, 0),
        (412, "alt (m)", 1, 4),
        (0, "height_above_takeoff(feet)", 0.3048, -3),
        (-28, "Elevation [ft]", 0.3048, 0),
    ],
)
def test_heights_count_from_take_off_and_the_ground_is_set_aside(write, ground, name, unit, drift):
    east, north, heights = flight(50, ground, drift)
    found = sj.read(write(log(east, north, heights / unit, name)))
    assert found.levels_m == (50,) and found.above_ground and found.skipped == {"on the ground": 60}
    assert (found.level_of() < 0).sum() == 20


def test_flights_from_several_files_share_the_ground(write):
    files = [
        write(log(*flight(30, 412)), "a"),
        write(log(EAST, NORTH, 482 + 0 * EAST), "b"),
        write(log(*flight(110)), "c"),
    ]
    assert sj.read(*files).levels_m == (30, 70, 110)


@pytest.mark.parametrize("levels, noise", [((30, 110), 0.3), ((10, 15, 20, 25), 0.2), ((430, 460), 2.5)])
def test_levels_are_told_apart_in_any_order_of_rows(write, levels, noise):
    east, north = (np.repeat(axis, len(levels)) for axis in (EAST, NORTH))
    found = sj.read(write(log(east, north, np.resize(levels, len(east)) + RNG.normal(0, noise, len(east)))))
    assert found.levels_m == levels and not found.skipped


HILL = 400 + 45 * np.exp(-((EAST / 70) ** 2) - (NORTH / 90) ** 2)


@pytest.mark.parametrize(
    "heights",
    [
        HILL,
        HILL + RNG.normal(0, 6, len(HILL)),
        HILL + 12 * np.sin(np.arange(len(HILL)) / 40),
        np.where(np.arange(len(HILL)) % 9, HILL, 0),
        400 + np.clip(NORTH, -20, 20),
    ],
    ids=["a hill", "a phone's GPS", "a drifting one", "zero for no height", "a valley and a plateau"],
)
def test_a_drive_is_one_level_and_loses_nothing(write, heights):
    found = sj.read(write(log(10 * EAST, 10 * NORTH, heights)))
    assert len(found.levels_m) == 1 and found.heights is None and not found.skipped


def test_a_flight_that_follows_the_ground_is_one_level_without_its_climbs(write):
    east, north, heights = flight(HILL - 360)
    found = sj.read(write(log(3 * east, 3 * north, heights)))
    assert (
        found.heights is None
        and found.skipped["on the ground"] == 60
        and len(EAST) <= len(found.values) < len(EAST) + 5
    )


def test_a_hover_at_the_lower_of_two_levels_is_no_take_off(write):
    east, north = (np.pad(np.tile(axis, 2), (60, 0), "edge") for axis in (EAST, NORTH))
    found = sj.read(write(log(east, north, np.where(np.arange(len(east)) < len(EAST) + 60, 30, 110))))
    assert found.levels_m == (30, 110) and not found.skipped


def test_a_spiral_keeps_its_heights(write):
    turn = np.linspace(0, 12 * np.pi, 600)
    found = sj.read(write(log(80 * np.cos(turn), 80 * np.sin(turn), 20 + 2.5 * turn)))
    np.testing.assert_allclose(found.heights, 20 + 2.5 * turn)
    assert len(found.levels_m) > 2 and (found.level_of() >= 0).all()


def test_a_walk_at_ground_level_is_not_set_aside(write):
    found = sj.read(write(log(EAST, NORTH, RNG.normal(1, 0.3, len(EAST)), "rel_alt")))
    assert found.levels_m == (1,) and not found.skipped


def test_heights_can_be_ignored_or_taken_from_another_column(write):
    assert sj.read(AWKWARD / "two-heights.csv").levels_m == (30, 110)
    assert sj.read(AWKWARD / "two-heights.csv", height_column="none").levels_m == ()
    renamed = write((AWKWARD / "two-heights.csv").read_text().replace("altitude", "Höhe"))
    assert sj.read(renamed, height_column="höhe").levels_m == (30, 110)
