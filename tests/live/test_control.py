"""The speed, the link and the pilot's control, against a vehicle that keeps the autopilots' unkind rules."""

import socket
import time

import numpy as np
import pytest
from helpers import free_port
from pymavlink.dialects.v20 import common as mavlink

from specarto_jax.live import Battery, Flight
from specarto_jax.live.telemetry import OUR_SYSTEM, PROBE_COMMAND, Telemetry

pytestmark = pytest.mark.slow

SLOW = Battery(38000, 20, 0, speed_m_s=3)
PX4 = {"firmware": "px4", "speed_up": 5}


def top_speed(copter):
    return np.hypot(*np.diff(np.array(list(copter.flown))[:, :2], axis=0).T).max() / 0.1


def flies_on(outing, metres):
    flown = outing.path().length
    outing.until(lambda: outing.path().length > flown + metres)


def test_the_speed_holds_after_a_lost_fix(outing):
    outing.under_way(vehicle={"speed_up": 10}, battery=SLOW)
    outing.copter.has_fix = False
    outing.hears("Holding until the fix is back")
    outing.lets_pass(3)
    outing.copter.has_fix = True
    flies_on(outing, 80)
    assert 2.9 < top_speed(outing.copter) < 3.3


def test_a_drone_that_ignores_the_speed_is_held_until_the_pilot_takes_over(outing):
    copter = outing.vehicle(speed_up=5)
    copter.ignores_speed = True
    outing.start(battery=SLOW)
    outing.hand_over()
    outing.hears("but was told 3. Holding")
    outing.lets_pass(12)
    assert np.linalg.norm(copter.velocity) < 0.2 and top_speed(copter) < 8
    assert outing.flight.status().action() == "Take over, and land."


@pytest.mark.parametrize("gain", [0.5, 2.0])
def test_px4_flies_at_the_speed_whatever_its_gain(outing, gain):
    outing.vehicle(**PX4).position_gain = gain
    outing.start(battery=SLOW)
    outing.hand_over()
    flies_on(outing, 50)
    assert 2.4 < top_speed(outing.copter) < 3.3


@pytest.mark.parametrize("fault", ["silent", "deaf", "restart"])
def test_px4_stays_with_the_pilot_after_an_interruption_until_the_mode_is_changed(outing, fault):
    outing.under_way(1900, PX4)
    copter = outing.copter
    if fault == "restart":
        outing.flight.stop()
        outing.running.result(20)
        outing.flight.__exit__()
        outing.until(lambda: copter.mode == "pilot")
        outing.said.clear()
        outing.start(1900)
    else:
        setattr(copter, fault, True)
        outing.until(lambda: copter.mode == "pilot" and outing.flight.status().phase == "link lost")
        setattr(copter, fault, False)
    outing.hears("no set-points until the pilot has changed mode")
    copter.received.clear()
    time.sleep(1.5)
    assert copter.mode == "pilot" and not any(
        each.message.get_type().startswith("SET_") for each in list(copter.received)
    )
    copter.switch("altitude")
    outing.until(lambda: copter.switch("guided"))
    flies_on(outing, 15)


def test_a_link_that_cannot_send_is_not_called_ready(outing):
    copter = outing.vehicle()
    copter.deaf = copter._streaming = True
    outing.start(awaited="the link is one-way")
    outing.hand_over()
    outing.lets_pass(10)
    assert not any("Ready" in line or "In control" in line for line in outing.said)
    copter.deaf = False
    outing.hears("In control")
    copter.deaf, copter.speed_up = True, 1  # a lost link is timed by this computer's clock
    outing.hears("no longer acknowledges commands")
    copter.speed_up = 20
    outing.lets_pass(30)
    assert not any("wind" in line for line in outing.said)


@pytest.mark.parametrize("addressee, counts", [(OUR_SYSTEM, True), (0, True), (255, False)])
def test_an_answer_to_a_ground_station_does_not_show_that_we_are_heard(addressee, counts):
    answer = mavlink.MAVLink_command_ack_message(PROBE_COMMAND, 0, 0, 0, addressee, 0)
    assert (Telemetry().after(answer, 7.0).acknowledged_at == 7.0) == counts


def test_a_port_is_neither_taken_from_a_ground_station_nor_lost_to_one(outing):
    place = "127.0.0.1", free_port()

    def ground_station():
        station = outing.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        station.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        station.bind(place)
        return station

    def flight():
        return Flight(f"udpin:{place[0]}:{place[1]}", outing.radio, "1M:2M", 1, outing.folder, listen=True)

    with ground_station(), pytest.raises(ValueError, match="in use, probably by a ground station"), flight():
        pass
    with flight(), pytest.raises(OSError, match="in use"):
        ground_station()
