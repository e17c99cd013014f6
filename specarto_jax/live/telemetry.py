"""What is known of the vehicle, and where it has been by this computer's clock."""

from __future__ import annotations

import math
import time
from bisect import bisect_left
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as mavlink

from specarto_jax.live.autopilots import PX4_GAIN_NAME, Autopilot, Target

SILENCE_S = 1.5  # without any message, or without a position, after which the link or the fix counts as lost
_NO_HEARTBEAT_S = 3.5
_NO_ACKNOWLEDGEMENT_S = 3.0
# Not 255: ArduPilot would take our heartbeat for the pilot's ground station, and its end for a failsafe.
OUR_SYSTEM = 245
PROBE_COMMAND = mavlink.MAV_CMD_SET_MESSAGE_INTERVAL  # is sent all the time, so that its answers show a two-way link
_KEPT_FIXES = 4000  # minutes of them: far longer than any reading takes
_GPS_MESSAGES = ("GPS_RAW_INT", "GPS2_RAW")


class Fix(NamedTuple):
    at: float  # by ``time.monotonic``
    lon: float
    lat: float
    height_m: float  # above home

    @property
    def lon_lat(self) -> tuple[float, float]:
        return self.lon, self.lat

    def as_target(self, stop: bool = False) -> Target:
        return Target(self.lon, self.lat, self.height_m, stop)


class FlightMode(NamedTuple):
    number: int
    in_failsafe: bool


def _answers_us(acknowledgement: Any) -> bool:
    """A shared link also carries the answers to a ground station. Older autopilots address theirs to nobody."""
    if acknowledgement.target_system:
        return acknowledgement.target_system == OUR_SYSTEM
    return acknowledgement.command == PROBE_COMMAND


class Telemetry(NamedTuple):
    autopilot: Autopilot | None = None
    heard_at: float = -math.inf
    heartbeat_at: float = -math.inf
    armed: bool = False
    was_disarmed: bool = False
    guided: bool = False  # in the mode in which it obeys us
    fix: Fix | None = None
    has_gps: tuple[bool | None, bool | None] = (None, None)  # each receiver's fix, if it is reported
    home_altitude_m: float = 0.0  # above the sea
    velocity: tuple[float, float, float] = (0.0, 0.0, 0.0)  # east, north and up
    clock_s: float = 0.0  # since its boot; a simulator's may run fast
    armed_at_s: float | None = None  # on that clock, when it was first seen armed
    charge_percent: float | None = None
    home: tuple[float, float] | None = None  # longitude and latitude
    home_stated: bool = False  # by the autopilot since it armed, and not just seen on the ground
    acknowledged_at: float = -math.inf
    position_gain: float | None = None  # PX4's, per second
    mode: FlightMode | None = None  # the last one seen since the link was interrupted
    # PX4 goes back into Offboard unasked when set-points resume, unless the pilot has chosen another mode since.
    awaits_mode_change: bool = False

    @property
    def linked(self) -> bool:
        now = time.monotonic()
        return now - self.heard_at < SILENCE_S and now - self.heartbeat_at < _NO_HEARTBEAT_S

    @property
    def two_way(self) -> bool:
        """Whether the autopilot is heard, and acknowledges our commands."""
        return self.linked and time.monotonic() - self.acknowledged_at < _NO_ACKNOWLEDGEMENT_S

    @property
    def takes_targets(self) -> bool:
        return self.two_way and self.guided and self.armed and not self.awaits_mode_change

    @property
    def ground_speed(self) -> float:
        return math.hypot(*self.velocity[:2])

    @property
    def gps_lost(self) -> bool:
        return False in self.has_gps and True not in self.has_gps

    @property
    def fixed(self) -> bool:
        return self.fix is not None and self.heard_at - self.fix.at < SILENCE_S and not self.gps_lost

    def after(self, message: Any, now: float) -> Telemetry:
        """Return the state after one more of the autopilot's messages."""
        state = self._after_message(message, now)
        if not self.two_way and state.armed and self.autopilot is not None and self.autopilot.is_px4:
            return state._replace(mode=None, awaits_mode_change=True)
        return state

    def _after_message(self, message: Any, now: float) -> Telemetry:
        state, kind = self._replace(heard_at=now), message.get_type()
        if kind == "HEARTBEAT":
            return state._after_heartbeat(message, now)
        if kind == "GLOBAL_POSITION_INT" and (message.lat or message.lon) and not self.gps_lost:
            return state._after_position(message, now)
        if kind in _GPS_MESSAGES:
            fixed = message.fix_type >= mavlink.GPS_FIX_TYPE_3D_FIX
            return state._replace(
                has_gps=(fixed, self.has_gps[1]) if kind == _GPS_MESSAGES[0] else (self.has_gps[0], fixed)
            )
        if kind == "SYS_STATUS" or (kind == "BATTERY_STATUS" and message.id == 0):
            return state._replace(charge_percent=message.battery_remaining) if message.battery_remaining >= 0 else state
        if kind == "HOME_POSITION" and (message.latitude or message.longitude):
            return state._replace(home=(message.longitude / 1e7, message.latitude / 1e7), home_stated=self.armed)
        if kind == "COMMAND_ACK" and _answers_us(message):
            return state._replace(acknowledged_at=now)
        if kind == "PARAM_VALUE" and message.param_id == PX4_GAIN_NAME and message.param_value > 0:
            return state._replace(position_gain=message.param_value)
        return state

    def _after_heartbeat(self, message: Any, now: float) -> Telemetry:
        armed = bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        guided = self.autopilot is not None and self.autopilot.obeys(message.custom_mode)
        mode = FlightMode(message.custom_mode, message.system_status == mavlink.MAV_STATE_CRITICAL)
        awaits = armed and self._awaits_mode_change_in(mode)
        state = self._replace(heartbeat_at=now, armed=armed, guided=guided, mode=mode, awaits_mode_change=awaits)
        return state if armed else state._replace(armed_at_s=None, home_stated=False, was_disarmed=True)

    def _awaits_mode_change_in(self, mode: FlightMode) -> bool:
        """A failsafe changes the mode too: out of Offboard, and from Hold to Return and Land. Those do not count."""
        if self.autopilot is None or not self.autopilot.is_px4:
            return False
        if mode.in_failsafe and not self.autopilot.obeys(mode.number):
            return True
        changed = self.mode not in (None, mode) and not self.guided
        return self.awaits_mode_change and not (changed and self.autopilot.is_manual_px4_mode(mode.number))

    def _after_position(self, message: Any, now: float) -> Telemetry:
        fix = Fix(now, message.lon / 1e7, message.lat / 1e7, message.relative_alt / 1e3)
        clock = message.time_boot_ms / 1e3
        return self._replace(
            fix=fix,
            home_altitude_m=message.alt / 1e3 - fix.height_m,
            velocity=(message.vy / 100, message.vx / 100, -message.vz / 100),
            clock_s=clock,
            armed_at_s=clock if self.armed and self.armed_at_s is None else self.armed_at_s,
            # An autopilot makes its home where it is armed.
            home=self.home if self.armed else fix.lon_lat,
        )


class Track:
    """The latest fixes. One thread adds to it while others look."""

    def __init__(self) -> None:
        self._fixes: list[Fix] = []

    def add(self, fix: Fix) -> None:
        if len(self._fixes) > 2 * _KEPT_FIXES:
            self._fixes = self._fixes[-_KEPT_FIXES:]
        self._fixes.append(fix)

    def awaits(self, at: float) -> bool:
        """Whether the fix after this moment may yet come."""
        return (not self._fixes or self._fixes[-1].at < at) and time.monotonic() - at < SILENCE_S

    def fix_at(self, at: float) -> Fix | None:
        """Never outside the track, nor across a gap in it."""
        index = bisect_left(fixes := self._fixes, at, key=lambda fix: fix.at)
        if not 0 < index < len(fixes) or fixes[index].at - fixes[index - 1].at > SILENCE_S:
            return None
        before, after = fixes[index - 1], fixes[index]
        share, east = (at - before.at) / (after.at - before.at), math.remainder(after.lon - before.lon, 360)
        lat = before.lat + share * (after.lat - before.lat)
        height = before.height_m + share * (after.height_m - before.height_m)
        return Fix(at, math.remainder(before.lon + share * east, 360), lat, height)
