"""Missions, judged from the files that a ground station would load."""

import json
import math

import numpy as np
import pytest
import shapely
from helpers import AWKWARD
from planned import SQUARE, SQUARE_M, Planned
from pymavlink import mavwp
from sites import CORNER_AREA, CORNER_WALL, HOME, in_degrees, polygons_in, written

from specarto_jax.missions import geography, planning
from specarto_jax.missions.battery import Battery
from specarto_jax.missions.safety import Hazard, route_faults


@pytest.mark.slow
def test_a_long_edge_is_kept_clear_of_where_it_lies_in_degrees(tmp_path):
    zone = AWKWARD / "long-zone.geojson"
    Planned(tmp_path, no_fly=zone).assert_safe(polygons_in(SQUARE), polygons_in(zone))


def test_a_roof_is_overflown_only_with_a_margin_above_it(tmp_path):
    roof = shapely.box(50, 50, 210, 210)
    low, high = (written(tmp_path / f"{top}.json", roof, heights=[top]) for top in (39.9, 40.1))
    assert Planned(tmp_path, buildings=low).route.intersects(roof)
    Planned(tmp_path, buildings=high).assert_safe(SQUARE_M, roof)


def test_walls_and_courtyards_are_fenced_and_a_straight_return_is_warned_of(tmp_path):
    area, zones = AWKWARD / "u-area.geojson", AWKWARD / "zones.geojson"
    planned = Planned(tmp_path, area, no_fly=zones)
    planned.assert_safe(polygons_in(area), polygons_in(zones))
    assert "failsafe return" in planned.warnings


def test_a_field_out_of_reach_is_named_and_promises_nothing(tmp_path):
    planned = Planned(tmp_path, AWKWARD / "two-fields.geojson")
    assert "59% of the area cannot be reached" in planned.warnings and "failsafe" not in planned.warnings
    assert planned.summary["expected_std_fall"] < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("seed, home", [(0, HOME), (1, (-16.8, 179.999)), (2, (69.6, 18.0))])
def test_many_ragged_zones_get_fences_that_fit_anywhere_on_earth(tmp_path, seed, home):
    rng = np.random.default_rng(seed)
    places = rng.uniform(60, 270, (30, 2))
    zones = [shapely.LineString(place + rng.normal(0, 3, (4, 2))).buffer(rng.uniform(0.2, 3)) for place in places]
    files = written(tmp_path / "area.json", SQUARE_M, home=home), written(tmp_path / "zones.json", *zones, home=home)
    Planned(tmp_path, files[0], home, no_fly=files[1]).assert_safe(SQUARE_M, shapely.union_all(zones))


def test_a_home_in_a_courtyard_is_not_fenced_in(tmp_path):
    zone = shapely.box(-60, -60, 270, 270) - shapely.box(-18, -18, 230, 230)
    Planned(tmp_path, no_fly=written(tmp_path / "zone.json", zone)).assert_safe(SQUARE_M, zone)


def test_a_home_within_the_margin_is_warned_of_and_left_by_the_shortest_way(tmp_path):
    wall = shapely.box(-25, -4.2, 100, -4)
    planned = Planned(tmp_path, no_fly=written(tmp_path / "wall.json", wall))
    corners = shapely.get_coordinates(planned.route)
    assert "Home is 4.0 m from" in planned.warnings and shapely.LineString(corners[1:-1]).distance(wall) >= 10
    np.testing.assert_allclose(corners[[1, -2]], [(0, 6.5)] * 2, atol=0.3)
    planned.assert_fenced(SQUARE_M, wall)


def test_both_files_say_the_same_and_px4_would_take_them(tmp_path):
    planned, loader = Planned(tmp_path, battery=Battery(speed_m_s=7)), mavwp.MAVWPLoader()
    loader.load(str(tmp_path / "mission.waypoints"))
    for item, row in zip(planned.items, loader.wpoints[1:], strict=True):
        numbers = row.param1, row.param2, row.param3, row.param4, row.x, row.y, row.z
        np.testing.assert_allclose(numbers, [math.nan if each is None else each for each in item["params"]], atol=1e-7)
        assert (row.command, row.frame) == (item["command"], item["frame"]) and item["frame"] == {16: 3, 22: 3}.get(
            row.command, 2
        )
    assert [item["params"][:2] for item in planned.items if item["command"] == 178] == [[1, 7]]
    assert "The paper's 6 J a metre" in planned.warnings


def test_minutes_hold_the_whole_flight_with_its_turns_and_reserve(tmp_path):
    planned = Planned(tmp_path, battery=Battery(minutes=8, speed_m_s=5, reserve_percent=25))
    straight = planned.route.length / 5 + 50 / 2.5 + 50 / 1.5 + 20
    assert straight + 0.3 * planned.summary["turns"] < planned.summary["duration_s"]
    assert 320 < planned.summary["duration_s"] <= 360 and not planned.warnings


def test_a_slanting_strip_is_flown_along_and_not_by_stairs(tmp_path):
    strip = shapely.LineString([(0, 0), (260, 260)]).buffer(30)
    planned = Planned(tmp_path, written(tmp_path / "strip.json", strip))
    legs = np.abs(np.diff(shapely.get_coordinates(planned.route), axis=0))
    assert np.hypot(*legs[legs.min(1) > 0.3 * legs.max(1)].T).sum() > planned.route.length / 2
    assert planned.summary["turns"] < 25 and strip.contains(planned.route)


def test_a_planner_that_forgets_a_zone_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(geography, "read_obstacles", lambda *_: ([], []))
    monkeypatch.setattr(planning, "read_outline", lambda *given: shapely.box(499980, 5316280, 500280, 5316580))
    with pytest.raises(ValueError, match="failed its safety check: leg . enters a no-fly zone"):
        Planned(tmp_path, no_fly=AWKWARD / "long-zone.geojson")
    assert not list(tmp_path.iterdir())


def test_the_safety_check_agrees_with_shapely():
    rng, verdicts = np.random.default_rng(0), []
    area = shapely.box(-100, -100, 100, 100) - shapely.box(40, -110, 60, 20)
    for _ in range(200):
        zone = shapely.Point(rng.uniform(40, 90, 2) * rng.choice([-1, 1], 2)).buffer(rng.uniform(1, 25), quad_segs=2)
        route = shapely.LineString([(0, 0), *rng.uniform(-70, 70, (2, 2)), (0, 0)])
        rings = [[shapely.get_coordinates(in_degrees(each))] for each in (area, zone)]
        faults = route_faults(shapely.get_coordinates(in_degrees(route)), 50, 10, rings[:1], [Hazard("it", rings[1])])
        verdicts.append((bool(faults), route.distance(zone) < 9.9 or not area.buffer(0.1).contains(route)))
    assert all(ours == theirs for ours, theirs in verdicts) and 50 < np.sum(verdicts) / 2 < 150


@pytest.mark.slow
@pytest.mark.parametrize(
    "battery, options, cause",
    [
        ({"minutes": 1}, {}, "climb and the landing"),
        ({"reserve_percent": 0.3}, {}, "percentage"),
        ({"speed_m_s": math.nan}, {}, "--speed"),
        ({"joules": 20}, {}, "No move"),
        ({}, {"margin_m": -1}, "--margin"),
        ({}, {"no_fly": SQUARE}, "Home is in a no-fly zone"),
        ({}, {"no_fly": AWKWARD / "long-zone.geojson", "margin_m": 200}, "no way out"),
    ],
)
def test_what_cannot_be_flown_is_refused_with_its_cause(tmp_path, battery, options, cause):
    with pytest.raises(ValueError, match=cause):
        Planned(tmp_path, battery=Battery(**battery), **options)


def test_the_way_in_from_the_areas_edge_keeps_its_margin_from_a_zone(tmp_path):
    area, zone = shapely.box(-150, -0.5, 150, 299.5), shapely.Point(8, 7).buffer(0.3)
    planned = Planned(tmp_path, written(tmp_path / "area.json", area), no_fly=written(tmp_path / "zone.json", zone))
    planned.assert_safe(area, zone)


def test_a_gap_narrower_than_a_move_is_flown_through(tmp_path):
    walls = shapely.box(30, -30, 32, 2), shapely.box(30, 31, 32, 290), shapely.box(-30, 31, 32, 33)
    planned = Planned(tmp_path, battery=Battery(24000), no_fly=written(tmp_path / "walls.json", *walls))
    planned.assert_safe(SQUARE_M, shapely.union_all(walls))
    assert planned.route.bounds[2] > 200


def test_the_way_out_goes_round_a_wall_and_keeps_the_whole_margin_from_what_is_not_near_home(tmp_path):
    area, mast = written(tmp_path / "area.json", CORNER_AREA), shapely.Point(24, 22).buffer(0.5)
    planned = Planned(tmp_path, area, no_fly=written(tmp_path / "zones.json", CORNER_WALL, mast))
    planned.assert_safe(CORNER_AREA, mast)
    assert 2.5 <= planned.route.distance(CORNER_WALL) < 5 and not planned.route.intersects(planned.excluded)
    assert shapely.LineString(planned.route.coords[4:-4]).distance(CORNER_WALL) >= 10


def test_the_safety_check_eases_the_margin_only_from_what_is_near_home():
    route = shapely.get_coordinates(in_degrees(shapely.LineString([(0, 0), (0, 50), (0, 60), (0, 50), (0, 0)])))
    near, far = (
        Hazard(name, [shapely.get_coordinates(in_degrees(shapely.box(5, north, 6, north + 1)))])
        for name, north in (("the shed", -1), ("the mast", 30))
    )
    assert route_faults(route, 50, 10, None, [near, far], lane_legs=1) == ["leg 1 passes 5.0 m from the mast"]
    assert route_faults(route, 50, 10, None, [near]) == ["leg 1 passes 5.0 m from the shed"]


CORRIDORS = {
    "L": shapely.box(-15, -15, 385, 15) | shapely.box(355, -15, 385, 415),
    "T": shapely.box(-15, -15, 300, 15) | shapely.box(285, -200, 315, 200),
    "a field with a slanting arm": shapely.box(-20, -20, 180, 180)
    | shapely.LineString([(170, 170), (400, 330)]).buffer(14),
}


def farthest_from(route, area):
    return shapely.distance(route, shapely.points(shapely.get_coordinates(area.segmentize(5)))).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", CORRIDORS)
def test_a_corridor_is_flown_to_its_ends(tmp_path, name):
    area = CORRIDORS[name]
    planned = Planned(tmp_path, written(tmp_path / "area.json", area), battery=Battery(minutes=20))
    assert area.contains(planned.route) and farthest_from(planned.route, area) < 50
    assert planned.summary["unreachable_share"] == 0 and "of the area" not in planned.warnings


def test_what_the_battery_leaves_of_a_corridor_is_reported(tmp_path):
    area = CORRIDORS["L"]
    planned = Planned(tmp_path, written(tmp_path / "area.json", area), battery=Battery(minutes=6))
    left = (area - planned.route.buffer(30)).area / area.area
    assert planned.summary["duration_s"] > 0.9 * 0.7 * 360 and "too far to go there" in planned.warnings
    assert planned.summary["unreachable_share"] + planned.summary["left_out_share"] == pytest.approx(left, abs=0.1)


def test_mission_planner_gets_whole_speeds_and_the_plans_fences_as_a_list(tmp_path):
    planned = Planned(tmp_path, battery=Battery(speed_m_s=4.5), no_fly=AWKWARD / "long-zone.geojson")
    plan = json.loads((tmp_path / "mission.plan").read_text())
    assert type(plan["mission"]["cruiseSpeed"]) is type(plan["mission"]["hoverSpeed"]) is int
    assert [item["params"][1] for item in planned.items if item["command"] == 178] == [4.5]
    loader = mavwp.MAVWPLoader()
    loader.load(str(tmp_path / "fence.waypoints"))
    expected = [
        (5001 if fence["inclusion"] else 5002, len(fence["polygon"]), *vertex)
        for fence in plan["geoFence"]["polygons"]
        for vertex in fence["polygon"]
    ]
    rows = [(row.command, row.param1, row.x, row.y) for row in loader.wpoints]
    np.testing.assert_allclose(rows, [(16, 0, *HOME), *expected], rtol=0, atol=1e-7)
    assert rows[-1][0] == 5002
