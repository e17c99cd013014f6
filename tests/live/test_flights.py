"""What must hold of a live flight, each against the built-in vehicle."""

import time

import jax
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import free_port
from pymavlink.dialects.v20 import common as mavlink
from sites import (
    AREA,
    CARRIER_HZ,
    CORNER_AREA,
    CORNER_WALL,
    HOME,
    ZONE,
    elevation_raster,
    hill,
    in_degrees,
    level,
    written,
)

from specarto_jax import Pilot
from specarto_jax.live import Battery, steering
from specarto_jax.live.simulated.copter import SimulatedCopter

pytestmark = pytest.mark.slow

FREE = AREA.buffer(-10) - ZONE.buffer(10)
COMMANDS = {mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, mavlink.MAV_CMD_GET_HOME_POSITION, mavlink.MAV_CMD_DO_CHANGE_SPEED}


def lines_to_targets(outing):
    return [shapely.LineString([each.place[:2], goal[:2]]) for each, goal in outing.targets()]


def test_the_default_method_surveys_within_its_battery_and_compiles_nothing_in_flight(outing):
    compiled = []
    outing.vehicle(speed_up=10)
    outing.start(700, method=None)
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    outing.hand_over()
    assert outing.ends_over_home() in ("the survey is done", "the battery is nearly spent")
    assert not [event for event in compiled if "compile" in event]
    assert 300 < outing.path().length < 700 and all(FREE.covers(line) for line in lines_to_targets(outing))
    assert {round(goal[2]) for _, goal in outing.targets()} == {30}
    messages = [each.message for each in outing.copter.received]
    assert {each.command for each in messages if each.get_type() == "COMMAND_LONG"} <= COMMANDS
    assert {each.get_type() for each in messages} == {
        *("HEARTBEAT", "REQUEST_DATA_STREAM", "COMMAND_LONG", "SET_POSITION_TARGET_GLOBAL_INT")
    }
    grid, result = outing.flight.status().map
    places = np.stack(np.meshgrid(grid.x, grid.y)) - grid.projection.from_degrees(np.array([HOME[::-1]])).reshape(
        2, 1, 1
    )
    assert np.sqrt(np.mean((result.mean[..., 1] - level(CARRIER_HZ, places)) ** 2)) < 2.5


def test_it_listens_on_the_move_and_logs_each_reading_where_it_was_read(outing):
    outing.under_way(400, {"speed_up": 10})
    outing.ends_over_home()
    steps = np.hypot(*np.diff(shapely.get_coordinates(outing.path()), axis=0).T)
    moving = np.flatnonzero(steps > 0.2)
    assert (steps[moving[0] : moving[-1]] > 0.1).mean() > 0.8
    table = pd.read_csv(outing.flight.log, skiprows=1).dropna()
    true = level(CARRIER_HZ, outing.copter.plane(table.lon, table.lat))
    assert len(table) > 200 and np.quantile(np.abs(table["432.75 MHz"] - true), 0.95) < 0.5


def test_it_waits_out_a_take_off_in_guided_and_then_climbs_in_place_to_the_height_asked(outing):
    outing.vehicle().switch("guided")
    outing.start(300, height_m=45, battery=Battery(6000, 20, speed_m_s=7))
    outing.copter.take_off(20)
    outing.ends_over_home()
    flown = np.array(outing.copter.flown)
    assert outing.targets()[0][0].place[2] > 19 and flown[np.hypot(*flown[:, :2].T) > 5, 2].min() > 41
    assert 6 < np.hypot(*np.diff(flown[:, :2], axis=0).T).max() / 0.1 < 7.01


def test_after_wind_has_pushed_it_off_course_every_line_still_keeps_the_margins(outing):
    outing.under_way(900)
    # Across the zone, and then into its margin.
    for place in ([115, 75, 30], [35, 75, 30], [104, 60, 30]):
        outing.copter.silent = True
        outing.lets_pass(1)
        outing.copter.place, outing.copter.velocity, outing.copter.silent = np.array(place, float), np.zeros(3), False
        outing.copter.received.clear()
        outing.lets_pass(12)
        lines = [line for line in lines_to_targets(outing) if FREE.covers(shapely.get_point(line, -1))]
        assert len(lines) == len(outing.targets()) > 0
        # One may have been on its way when the gust came.
        assert sum(not FREE.covers(line) and (line.length > 12 or line.intersects(ZONE)) for line in lines) <= 1
    assert outing.copter.place[0] > 110 or FREE.covers(shapely.Point(outing.copter.place))
    outing.copter.wind = np.array([-1.2, 0.8, 0])
    outing.copter.received.clear()
    outing.ends_over_home()
    # This vehicle does not lean into the wind, so it drifts towards the margin, and is led straight back.
    for line in lines_to_targets(outing):
        assert FREE.covers(shapely.get_point(line, -1)) and FREE.buffer(0.5).covers(line)


def test_a_drone_that_does_not_follow_is_reported_and_one_that_was_told_to_hold_is_not(outing):
    outing.under_way(900)
    outing.deaf = OSError("unplugged")
    outing.hears("Holding for")
    outing.lets_pass(25)
    outing.deaf, held = None, outing.copter.place
    outing.until(lambda: np.hypot(*(outing.copter.place - held)[:2]) > 20)
    assert not any("not following" in line for line in outing.said)
    outing.copter.position_gain = 0.0
    outing.hears("not following its targets")


def test_no_target_is_sent_once_the_pilot_changes_mode_and_handing_back_resumes(outing):
    outing.under_way()
    outing.copter.switch("pilot")
    outing.hears("The pilot has taken over")
    outing.lets_pass(1)
    sent = len(outing.targets())
    outing.copter.route = [np.array([20.0, 150, 36])]
    outing.until(lambda: not outing.copter.route)
    time.sleep(1.2)  # longer than a target goes unrepeated
    assert len(outing.targets()) == sent
    outing.copter.switch("guided")
    outing.ends_over_home()
    assert outing.targets()[-1][1][2] == pytest.approx(36, abs=0.5)
    assert all(FREE.covers(line) or line.length < 12 for line in lines_to_targets(outing))


def test_it_is_home_before_the_autopilots_charge_is_down_to_the_reserve(outing):
    outing.vehicle().endurance_s = 200
    outing.start(1900)
    outing.hand_over()
    assert "charge" in outing.ends_over_home() and 30 <= outing.copter.charge < 55


def test_time_spent_hovering_in_the_pilots_hands_counts_against_the_minutes(outing):
    outing.under_way(battery=Battery(minutes=4))
    outing.copter.switch("pilot")
    outing.lets_pass(40)
    outing.copter.switch("guided")
    outing.ends_over_home()
    first_aloft = np.argmax(np.array(outing.copter.flown)[:, 2] > 0) / 10
    assert 90 < outing.copter.clock_s - first_aloft < 0.7 * 240 - 30 / 1.5 - 15


def test_a_lost_link_fix_and_receiver_each_lead_to_a_hold_and_it_goes_on(outing):
    outing.under_way(1900, {"speed_up": 10})

    def holds():
        outing.lets_pass(12)
        place = outing.copter.place
        outing.lets_pass(2)
        return np.linalg.norm(outing.copter.place - place) < 0.5 and FREE.covers(shapely.Point(place))

    def goes_on():
        place = outing.copter.place
        outing.until(lambda: np.linalg.norm(outing.copter.place - place) > 15)

    outing.copter.silent = True
    outing.copter.hang_up()
    outing.hears("The link to the vehicle is lost")
    assert holds()
    outing.copter.silent = False
    outing.hears("The link is back")
    goes_on()

    outing.copter.has_fix = False
    outing.hears("Holding until the fix is back")
    assert holds()
    outing.copter.has_fix = True
    goes_on()

    outing.deaf = OSError("unplugged")
    outing.hears("The receiver is lost: unplugged")
    assert holds()
    outing.deaf = None
    goes_on()
    assert pd.read_csv(outing.flight.log, skiprows=1).lat.isna().any() and not outing.running.done()


@pytest.mark.parametrize("error", [OSError("unplugged"), EOFError("the pipe has ended")])
def test_a_receiver_that_stays_lost_sends_it_home(outing, monkeypatch, error):
    monkeypatch.setattr(steering, "RECEIVER_PATIENCE_S", 0.5)
    outing.under_way(1900)
    outing.deaf = error
    assert outing.ends_over_home() == f"the receiver is lost ({error})"


def test_a_map_that_is_not_finite_sends_it_home(outing, monkeypatch):
    outing.under_way(1900)
    tell = Pilot.tell

    def spoil(pilot, values, at):
        readings = pilot._state.measurements
        pilot._state = pilot._state._replace(measurements=readings._replace(values=readings.values * np.nan))
        tell(pilot, values, at)

    monkeypatch.setattr(Pilot, "tell", spoil)
    assert "not finite" in outing.ends_over_home() and all(FREE.covers(line) for line in lines_to_targets(outing))


def test_another_system_on_the_link_is_ignored(outing):
    port = free_port()
    stranger = SimulatedCopter((48.001, 9.001), 20, udp_port=port)
    stranger._codec.srcSystem, stranger.armed, stranger.chosen_mode = 2, True, "guided"
    stranger.place = np.array([0, 0, 60.0])
    stranger.charge, stranger._streaming = 5, True
    outing.enter_context(stranger)
    outing.under_way(300, {"udp_port": port})
    assert "charge" not in outing.ends_over_home() and "system 2 is on the link too" in " ".join(outing.said)
    assert {each.message.target_system for each, _ in outing.targets()} == {1}
    assert pd.read_csv(outing.flight.log, skiprows=1).height_above_home_m.max() < 31


def test_px4_gets_a_stream_before_offboard_and_until_the_pilot_has_it_back(outing):
    outing.under_way(220, {"firmware": "px4", "speed_up": 7})
    outing.ends_over_home()
    assert all(each.mode == "guided" and each.message.coordinate_frame == 5 for each, _ in outing.targets())
    assert np.hypot(*np.diff(shapely.get_coordinates(outing.path()), axis=0).T).max() / 0.1 < 5.5
    time.sleep(1)
    assert outing.copter.mode == "guided" and abs(outing.copter.place[2] - 30) < 0.5
    outing.copter.switch("pilot")
    outing.flight.wait_for_pilot()


def test_it_does_not_take_control_outside_the_area(outing):
    outing.vehicle()
    outing.start()
    outing.copter.place = np.array([-60.0, 0, 0])
    outing.copter.armed = True
    outing.hand_over()
    outing.hears("Not taking control: the drone is outside --area")
    assert not outing.targets()


def test_a_roof_that_is_not_a_margin_below_the_hand_over_is_flown_round(outing):
    roof = shapely.box(0, 30, 140, 70)
    outing.under_way(500, no_fly=None, buildings=written(outing.folder / "roof.json", roof, heights=[21]))
    outing.ends_over_home()
    assert min(line.distance(roof) for line in lines_to_targets(outing)) >= 10


def test_a_hill_and_every_file_of_zones_are_flown_round(outing):
    mast = shapely.box(10, 100, 14, 104)
    zones = [outing.zone, written(outing.folder / "mast.json", mast)]
    ground = elevation_raster(outing.folder / "ground.tif", lambda east, north: hill(east - 30, north - 30))
    outing.under_way(900, no_fly=zones, terrain=ground)
    outing.ends_over_home()
    obstacles = ZONE | mast | shapely.Point(160, 160).buffer(70)
    assert min(line.distance(obstacles) for line in lines_to_targets(outing)) >= 10 and outing.path().length > 500
    assert any("m above home, clear of 2 no-fly zone(s)" in line for line in outing.said)


def test_a_corridor_that_the_planners_moves_do_not_fit_is_flown_to_its_end(outing):
    corridor = shapely.LineString([(0, 0), (165, 100), (20, 165)]).buffer(15)
    zone = written(outing.folder / "beside.json", AREA - corridor.buffer(3))
    outing.under_way(1900, no_fly=zone)
    outing.ends_over_home()
    assert outing.path().distance(shapely.Point(20, 165)) < 30 and corridor.covers(outing.path())
    assert not any("of the area cannot" in line or "another flight" in line for line in outing.said)


def test_a_home_behind_a_wall_is_left_and_reached_round_it(outing):
    area, wall = written(outing.folder / "corner.json", CORNER_AREA), written(outing.folder / "wall.json", CORNER_WALL)
    outing.under_way(400, area=area, no_fly=wall)
    outing.ends_over_home()
    assert all(CORNER_AREA.covers(line) and line.distance(CORNER_WALL) > 1 for line in lines_to_targets(outing))


def test_listening_sends_no_target_and_follows_a_missions_bands(outing):
    stops = [(0, 30), (0, 60), (0, 90), (0, 120)]
    rows = [
        (1, *in_degrees(shapely.Point(stop)).coords[0][::-1], "", "", 432e6 + n * 5e5, 432.5e6 + n * 5e5)
        for n, stop in enumerate(stops)
    ]
    names = ["leg", "lat", "lon", "first_band", "last_band", "low_hz", "high_hz"]
    pd.DataFrame(rows, columns=names).to_csv(outing.folder / "mission.csv", index=False)
    outing.vehicle()
    outing.start(area=None, listen=True, mission=outing.folder / "mission.csv")
    outing.copter.switch("guided")
    outing.copter.take_off(30)
    outing.copter.route += [np.array([0, 125, 30.0]), np.array([0, 125, 0.0])]
    assert outing.running.result(60) == "the drone has landed"
    assert not [each for each in outing.copter.received if each.message.get_type().startswith("SET_")]
    for band, (_, north) in enumerate(stops):
        assert {tuple(asked) for place, asked in outing.asked if abs(place[1] - north) < 4} == {(432e6 + band * 5e5,)}


@pytest.mark.parametrize("offset, used", [(0, True), (20, False)])
def test_it_starts_from_earlier_logs_unless_they_are_of_another_receiver(outing, offset, used):
    places = np.random.default_rng(0).uniform((-20, -20), (45, 180), (400, 2))
    lon, lat = shapely.get_coordinates(in_degrees(shapely.multipoints(places))).T
    table = {"lat": lat, "lon": lon} | {
        f"{hz / 1e6} MHz": level(hz, places.T) + offset for hz in (432.25e6, CARRIER_HZ)
    }
    pd.DataFrame(table).to_csv(outing.folder / "earlier.csv", index=False)
    outing.under_way(500, earlier=[outing.folder / "earlier.csv"])
    outing.ends_over_home()
    ground, logged = outing.flight.map(validate=False), len(outing.flight.status().readings)
    assert ("+20 dB" not in " ".join(ground.readings.notes)) == used
    assert (len(ground.readings.values) + sum(ground.readings.skipped.values()) > logged + 300) == used
    assert not used or outing.path().centroid.x > 60
    # The map that steers it has the level of its own receiver, also where the earlier log was read.
    assert np.median(outing.flight.status().map[1].mean[:, :10, 0]) == pytest.approx(-60, abs=1)
