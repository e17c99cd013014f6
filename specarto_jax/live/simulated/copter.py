"""A multicopter as a point mass, behind as much of MAVLink as a survey meets."""

from __future__ import annotations

import select
import socket
import time
from collections import deque
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyproj
from jaxtyping import Float
from pymavlink.dialects.v20 import common as mavlink

from specarto_jax.live.autopilots import PX4_GAIN_NAME
from specarto_jax.live.simulated.device import Device

_STEP_S, _HEARTBEAT_STEPS, _POSITION_STEPS = 0.1, 10, 2
_CLIMB_M_S = 2.5
_PILOT_M_S = 5.0
_BRAKING = 2.0  # m/s², with which ArduCopter and the pilot plan to stop
_ACCELERATION = {"arducopter": 2.5, "px4": 9.8}  # m/s². In Offboard, only its tilt limits PX4
_DEFAULT_M_S = {"arducopter": 10.0, "px4": 12.0}
_MODES = {
    "arducopter": {"pilot": 5, "altitude": 2, "guided": 4, "auto": 3, "return": 6},
    "px4": {
        "pilot": 3 << 16,
        "altitude": 2 << 16,
        "guided": 6 << 16,
        "auto": 4 << 16 | 4 << 24,
        "return": 4 << 16 | 5 << 24,
    },
}
_OFFBOARD_TIMEOUT_S = 0.5  # by this computer's clock, as the set-points are sent
_HOME_ALTITUDE_M, _ARRIVED_M = 420.0, 1.0
_IGNORES_POSITION = 0b11
_KEPT = 200_000  # steps and messages
Place = Float[np.ndarray, " 3"]  # metres east and north of home, and above it


class Received(NamedTuple):
    message: Any
    place: Place
    mode: str
    clock_s: float


class SimulatedCopter(Device):
    """It listens on a TCP port of its own, or sends to ``udp_port``. Its attributes play the pilot and the faults.

    It keeps the autopilots' unkind rules. ArduCopter goes back to 10 m/s whenever the kind of target changes. PX4
    flies at its gain times the distance to the set-point, and returns from a failsafe to Offboard as soon as set-points
    resume.
    """

    def __init__(
        self,
        home: tuple[float, float],
        speed_up: float = 1.0,
        firmware: str = "arducopter",
        udp_port: int | None = None,
    ) -> None:
        super().__init__("copter")
        self.place, self.velocity, self.clock_s = np.zeros(3), np.zeros(3), 0.0
        self.armed, self.charge, self.endurance_s = False, 100.0, 1800.0
        self.chosen_mode = "pilot"  # by the pilot's switch
        self.failsafe_mode = "pilot"  # in which PX4 is while Offboard is chosen but gets no set-points
        self.position_gain = 0.95  # m/s for each metre still to go
        self.ignores_speed = False  # as ArduCopter does if GUID_OPTIONS selects its waypoint controller
        self.deaf = False  # the link is one-way
        self.route: list[Place] = []  # that the pilot, or a mission, is flying
        self.wind = np.zeros(3)  # m/s that carry it off whatever it does
        self.has_fix, self.silent, self.speed_up = True, False, speed_up
        self.received: deque[Received] = deque(maxlen=_KEPT)
        self.flown: deque[Place] = deque(maxlen=_KEPT)
        self.plane = pyproj.Proj(proj="aeqd", lat_0=home[0], lon_0=home[1], ellps="WGS84")
        self._home, self._firmware, self._cruise = home, firmware, _DEFAULT_M_S[firmware]
        self._target: Place | None = None
        self._offered_at, self._streaming = -np.inf, firmware == "px4"
        self._codec = mavlink.MAVLink(self, 1, 1)
        self._codec.robust_parsing = True
        self._peer: socket.socket | None = None
        self._server = socket.create_server(("127.0.0.1", 0)) if udp_port is None else None
        if self._server is None:
            self._peer = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            self._peer.connect(("127.0.0.1", udp_port))
        self.address = (
            f"tcp:127.0.0.1:{self._server.getsockname()[1]}" if self._server else f"udpin:127.0.0.1:{udp_port}"
        )

    def _sockets(self) -> list[socket.socket | None]:
        return [self._server, self._peer]

    @property
    def lon_lat(self) -> tuple[float, float]:
        east, north, _ = self.place
        return self.plane(east, north, inverse=True)

    @property
    def in_failsafe(self) -> bool:
        return self.chosen_mode == "guided" and self._starved

    @property
    def mode(self) -> str:
        return self.failsafe_mode if self.in_failsafe else self.chosen_mode

    def take_off(self, height_m: float) -> None:
        self.armed, self.route = True, [np.array([*self.place[:2], height_m])]

    def switch(self, mode: str) -> bool:
        """Whether it did: PX4 refuses Offboard unless set-points are coming."""
        if mode == "guided" and self._starved:
            return False
        self._aim_at(None)
        self.chosen_mode = mode
        return True

    def hang_up(self) -> None:
        """As when a cable is pulled."""
        if self._server is not None and (peer := self._peer) is not None:
            with suppress(OSError):
                peer.shutdown(socket.SHUT_RDWR)

    def write(self, data: bytes) -> None:
        if (peer := self._peer) is not None and not self.silent:
            with suppress(OSError):
                peer.send(data)

    @property
    def _starved(self) -> bool:
        return self._firmware == "px4" and time.monotonic() - self._offered_at > _OFFBOARD_TIMEOUT_S

    def run(self) -> None:
        steps = 0
        while not self._closing.wait(_STEP_S / self.speed_up):
            self._receive()
            self._move()
            if steps % _HEARTBEAT_STEPS == 0:
                self._report_status()
            if steps % _POSITION_STEPS == 0 and self._streaming and self.has_fix:
                self._report_position()
            steps += 1

    def _receive(self) -> None:
        if self._server is not None and select.select([self._server], [], [], 0)[0]:
            if self._peer is not None:
                self._peer.close()
            self._peer = self._server.accept()[0]
            self._peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._peer.setblocking(False)
        with suppress(OSError):
            while (
                self._peer is not None and select.select([self._peer], [], [], 0)[0] and (data := self._peer.recv(4096))
            ):
                for message in () if self.silent or self.deaf else self._codec.parse_buffer(data) or ():
                    self.received.append(Received(message, self.place, self.mode, self.clock_s))
                    self._obey(message)

    def _obey(self, message: Any) -> None:
        kind = message.get_type()
        if getattr(message, "target_system", None) != 1:
            return
        if kind == "REQUEST_DATA_STREAM":
            self._streaming = True
        elif kind == "COMMAND_LONG":
            self._carry_out(message)
        elif kind == "PARAM_REQUEST_READ" and message.param_id == PX4_GAIN_NAME and self._firmware == "px4":
            self._codec.param_value_send(
                PX4_GAIN_NAME.encode(), self.position_gain, mavlink.MAV_PARAM_TYPE_REAL32, 1, 0
            )
        elif kind == "SET_POSITION_TARGET_GLOBAL_INT":
            self._offered_at = time.monotonic()
            self._aim_at(self.target_of(message) if self.mode == "guided" else None)

    def _carry_out(self, message: Any) -> None:
        if message.command == mavlink.MAV_CMD_GET_HOME_POSITION:
            lat, lon = (round(each * 1e7) for each in self._home)
            self._codec.home_position_send(lat, lon, round(_HOME_ALTITUDE_M * 1e3), 0, 0, 0, [1, 0, 0, 0], 0, 0, 0)
        elif message.command == mavlink.MAV_CMD_DO_CHANGE_SPEED and self._firmware != "px4" and not self.ignores_speed:
            self._cruise = message.param2
        sender = message.get_srcSystem(), message.get_srcComponent()
        self._codec.command_ack_send(message.command, mavlink.MAV_RESULT_ACCEPTED, 0, 0, *sender)

    def _aim_at(self, target: Place | None) -> None:
        if (target is None) != (self._target is None):
            self._cruise = _DEFAULT_M_S[self._firmware]
        self._target = target

    def target_of(self, message: Any) -> Place | None:
        """``None`` for a set-point that only says to stand still."""
        if message.type_mask & _IGNORES_POSITION:
            return None
        above_sea = message.coordinate_frame == mavlink.MAV_FRAME_GLOBAL_INT
        return np.array(
            [*self.plane(message.lon_int / 1e7, message.lat_int / 1e7), message.alt - above_sea * _HOME_ALTITUDE_M]
        )

    def _goal(self) -> Place | None:
        if self.route and np.linalg.norm(self.route[0] - self.place) < _ARRIVED_M / (1 if self.route[1:] else 5):
            self.armed &= bool(self.route.pop(0)[2] > 0)
        if self.mode == "guided" and self._target is not None:
            return self._target
        return self.route[0] if self.route else None

    def _speed_towards(self, metres: float) -> float:
        """Return the speed at which it approaches a goal this far away."""
        guided = self.mode == "guided" and self._target is not None
        speed = min(self._cruise if guided else _PILOT_M_S, self.position_gain * metres)
        return speed if guided and self._firmware == "px4" else min(speed, (2 * _BRAKING * metres) ** 0.5)

    def _move(self) -> None:
        wanted = np.zeros(3)
        if (goal := self._goal()) is not None and self.armed:
            away = goal - self.place
            metres = float(np.hypot(*away[:2])) + 1e-9
            wanted[:2] = away[:2] / metres * self._speed_towards(metres)
            wanted[2] = np.clip(self.position_gain * away[2], -_CLIMB_M_S, _CLIMB_M_S)
        change = wanted - self.velocity
        most_change = _ACCELERATION[self._firmware] * _STEP_S
        self.velocity = self.velocity + change * min(most_change / (np.linalg.norm(change) + 1e-9), 1)
        self.place, self.clock_s = self.place + (self.velocity + self.wind) * _STEP_S, self.clock_s + _STEP_S
        self.charge = max(self.charge - self.armed * 100 * _STEP_S / self.endurance_s, 0)
        self.flown.append(self.place)

    def _report_status(self) -> None:
        firmware = mavlink.MAV_AUTOPILOT_PX4 if self._firmware == "px4" else mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA
        flags = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED | self.armed * mavlink.MAV_MODE_FLAG_SAFETY_ARMED
        failsafe = self.in_failsafe
        mode = _MODES[self._firmware][self.failsafe_mode if failsafe else self.chosen_mode]
        status = mavlink.MAV_STATE_CRITICAL if failsafe else mavlink.MAV_STATE_ACTIVE
        self._codec.heartbeat_send(mavlink.MAV_TYPE_QUADROTOR, firmware, flags, mode, status)
        if self._streaming:
            self._codec.sys_status_send(0, 0, 0, 0, 15000, 2000, int(self.charge), 0, 0, 0, 0, 0, 0)
            self._codec.gps_raw_int_send(0, 3 if self.has_fix else 1, 0, 0, 0, 100, 100, 0, 0, 12 * self.has_fix)

    def _report_position(self) -> None:
        lon, lat = (round(each * 1e7) for each in self.lon_lat)
        height, (east, north, up) = self.place[2], np.round(100 * (self.velocity + self.wind)).astype(int).tolist()
        heights = round((_HOME_ALTITUDE_M + height) * 1e3), round(height * 1e3)
        self._codec.global_position_int_send(round(self.clock_s * 1e3), lat, lon, *heights, north, east, -up, 0)
