"""The one thread that talks to the autopilot. It asks for telemetry, and passes on targets and their speed."""

from __future__ import annotations

import math
import time
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from specarto_jax.live.autopilots import PX4_GAIN_NAME, Autopilot, Target
from specarto_jax.live.link import Link
from specarto_jax.live.telemetry import OUR_SYSTEM, PROBE_COMMAND, Telemetry, Track
from specarto_jax.live.worker import Worker
from specarto_jax.missions.defaults import SPEED_M_S

_ROLL_CALL_S = 1.2  # in which every autopilot on the link has sent a heartbeat
_POLL_S = 0.005
_HEARTBEAT_S = 1.0
_PROBE_S = 0.5
_POSITION_HZ, _STATUS_HZ = 5, 2
_RATES_HZ = {
    mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT: _POSITION_HZ,
    mavlink.MAVLINK_MSG_ID_HEARTBEAT: _POSITION_HZ,  # so that a change of mode is soon known
    mavlink.MAVLINK_MSG_ID_SYS_STATUS: _STATUS_HZ,
    mavlink.MAVLINK_MSG_ID_GPS_RAW_INT: _STATUS_HZ,
}


class Vehicle(Worker):
    """Of several autopilots on the link it takes ``system``, or else the copter with the lowest number."""

    def __init__(self, address: str, system: int | None = None, speed_m_s: float = SPEED_M_S) -> None:
        super().__init__("vehicle")
        self.link, self.telemetry, self.track = Link(address), Telemetry(), Track()
        self.others: set[int] = set()  # systems that are ignored
        self.target: Target | None = None  # sent only while the vehicle obeys, and forgotten when it does not
        self.offering = False  # PX4 enters Offboard only if set-points are coming already
        self._system, self._speed = system, speed_m_s
        self._codec = mavlink.MAVLink(self.link, OUR_SYSTEM, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._codec.robust_parsing = True
        self._candidates: dict[Autopilot, float] = {}
        self._sent: Target | None = None
        self._sent_at = self._beaten_at = self._probed_at = -math.inf
        self._version_1, self._asked = False, False

    def run(self) -> None:
        while not self._closing.is_set():
            data, now = self.link.read(_POLL_S), time.monotonic()
            for message in (self._codec.parse_buffer(data) if data else None) or ():
                self._take(message, now)
            self._guide(now)
            if now - self._beaten_at >= _HEARTBEAT_S:
                self._beat(now)
            if now - self._probed_at >= _PROBE_S:
                self._probe(now)
        self._guide(time.monotonic())
        self.link.close()

    def close(self) -> None:
        self.end(2 * _HEARTBEAT_S)

    def _take(self, message: Any, now: float) -> None:
        ours = self.telemetry.autopilot
        if message.get_type() == "HEARTBEAT" and (sender := Autopilot.of(message)) and sender != ours:
            if ours is None and self._system in (None, sender.system):
                ours = self._chosen(sender, now)
            elif ours is None or sender.system != ours.system:
                self.others = self.others | {sender.system}
        if ours is None or (message.get_srcSystem(), message.get_srcComponent()) != ours.address:
            return
        before = self.telemetry
        self._version_1 = message.get_msgbuf()[0] == mavlink.PROTOCOL_MARKER_V1
        self.telemetry = before._replace(autopilot=ours).after(message, now)
        if self.telemetry.fix is not before.fix and self.telemetry.fix is not None:
            self.track.add(self.telemetry.fix)

    def _chosen(self, sender: Autopilot, now: float) -> Autopilot | None:
        self._candidates.setdefault(sender, now)
        if self._system is None and now - min(self._candidates.values()) < _ROLL_CALL_S:
            return None
        self._beaten_at = -math.inf
        best = min(self._candidates, key=lambda each: (not each.can_be_guided, each.system))
        return best if best == sender else None

    def _send(self, message: Any) -> None:
        self._codec.send(message, force_mavlink1=self._version_1)

    def _command(self, autopilot: Autopilot, command: int, *params: float) -> None:
        self._send(self._codec.command_long_encode(*autopilot.address, command, 0, *params, *[0] * (7 - len(params))))

    def _beat(self, now: float) -> None:
        """Say that we are here, and ask for what is missing. An autopilot forgets what it was asked when it boots."""
        self._beaten_at, state = now, self.telemetry
        kind = mavlink.MAV_TYPE_ONBOARD_CONTROLLER, mavlink.MAV_AUTOPILOT_INVALID
        self._send(self._codec.heartbeat_encode(*kind, 0, 0, mavlink.MAV_STATE_ACTIVE))
        if (autopilot := state.autopilot) is None:
            return
        if not (self._asked and state.two_way and state.fixed):
            streams = {
                mavlink.MAV_DATA_STREAM_POSITION: _POSITION_HZ,
                mavlink.MAV_DATA_STREAM_EXTENDED_STATUS: _STATUS_HZ,
            }
            for stream, rate in streams.items():
                self._send(self._codec.request_data_stream_encode(*autopilot.address, stream, rate, 1))
            for message, rate in _RATES_HZ.items():
                self._command(autopilot, mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, message, 1e6 / rate)
            self._asked = True
        if autopilot.is_px4 and state.position_gain is None:
            self._send(self._codec.param_request_read_encode(*autopilot.address, PX4_GAIN_NAME.encode(), -1))
        if state.armed and not state.home_stated:
            self._command(autopilot, mavlink.MAV_CMD_GET_HOME_POSITION)

    def _probe(self, now: float) -> None:
        if self.telemetry.autopilot is not None:
            self._probed_at = now
            position = mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT
            self._command(self.telemetry.autopilot, PROBE_COMMAND, position, 1e6 / _POSITION_HZ)

    def _guide(self, now: float) -> None:
        state = self.telemetry
        target = self.target
        if not state.takes_targets:
            target = self.target = None
        if (autopilot := state.autopilot) is None or state.fix is None:
            return
        here = state.fix.as_target()
        if target is None and self.offering and autopilot.is_px4 and state.two_way and not state.awaits_mode_change:
            target = here._replace(stop=True)
        is_news = target != self._sent and not (target and self._sent and target.stop and self._sent.stop)
        if target is not None and (is_news or now - self._sent_at >= autopilot.repeat_s):
            self._send(autopilot.set_point(target, here, state.home_altitude_m, self._speed, state.position_gain))
            # ArduCopter may go back to its default speed at any target, so the speed follows each one.
            if not autopilot.is_px4:
                self._command(autopilot, mavlink.MAV_CMD_DO_CHANGE_SPEED, 1, self._speed, -1)
            self._sent_at = now
        self._sent = target
