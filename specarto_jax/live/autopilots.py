"""What differs between ArduCopter and PX4: the mode in which each obeys, and how it is told where to go."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from pymavlink.dialects.v20 import common as mavlink

from specarto_jax.logs.positions import METRES_PER_DEGREE

_POSITION_ONLY, _VELOCITY_ONLY = 0b110111111000, 0b110111000111
_GUIDED, _OFFBOARD = 4, 6
_PX4_MANUAL_MODES = (1, 2, 3, 5, 7)  # Manual, Altitude, Position, Acro and Stabilized
PX4_GAIN_NAME = "MPC_XY_P"  # PX4 flies at this parameter times its distance from the set-point
_PX4_HIGHEST_GAIN = 2.0
_COPTERS = {
    mavlink.MAV_TYPE_QUADROTOR,
    mavlink.MAV_TYPE_COAXIAL,
    mavlink.MAV_TYPE_HELICOPTER,
    mavlink.MAV_TYPE_HEXAROTOR,
    mavlink.MAV_TYPE_OCTOROTOR,
    mavlink.MAV_TYPE_TRICOPTER,
    mavlink.MAV_TYPE_DODECAROTOR,
    mavlink.MAV_TYPE_DECAROTOR,
}


class Target(NamedTuple):
    lon: float
    lat: float
    height_m: float  # above home
    stop: bool = False  # stand still wherever that is, since the position is not known


def _px4_main_mode(custom_mode: int) -> int:
    return (custom_mode >> 16) & 0xFF


def _short_of(target: Target, here: Target, most_m: float) -> Target:
    east, north = math.remainder(target.lon - here.lon, 360), target.lat - here.lat
    share = most_m / max(METRES_PER_DEGREE * math.hypot(east * math.cos(math.radians(here.lat)), north), most_m)
    return target._replace(lon=math.remainder(here.lon + share * east, 360), lat=here.lat + share * north)


class Autopilot(NamedTuple):
    system: int
    component: int
    firmware: int
    is_copter: bool

    @classmethod
    def of(cls, heartbeat: Any) -> Autopilot | None:
        """``None`` for a ground station, a tracker, a gimbal and the like."""
        no_vehicle = heartbeat.type in (mavlink.MAV_TYPE_GCS, mavlink.MAV_TYPE_ANTENNA_TRACKER)
        if no_vehicle or heartbeat.autopilot == mavlink.MAV_AUTOPILOT_INVALID or heartbeat.get_srcComponent() > 1:
            return None
        return cls(
            heartbeat.get_srcSystem(), heartbeat.get_srcComponent(), heartbeat.autopilot, heartbeat.type in _COPTERS
        )

    @property
    def address(self) -> tuple[int, int]:
        return self.system, self.component

    @property
    def is_px4(self) -> bool:
        return self.firmware == mavlink.MAV_AUTOPILOT_PX4

    @property
    def can_be_guided(self) -> bool:
        """Mode numbers mean other things on a plane or a rover."""
        return self.is_copter and (self.is_px4 or self.firmware == mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA)

    @property
    def mode_name(self) -> str:
        return "Offboard" if self.is_px4 else "Guided"

    @property
    def repeat_s(self) -> float:
        """PX4 leaves Offboard below 2 Hz. ArduCopter keeps a target, so it is repeated only in case it was lost."""
        return 0.05 if self.is_px4 else 1.0

    def obeys(self, custom_mode: int) -> bool:
        return self.can_be_guided and (
            _px4_main_mode(custom_mode) == _OFFBOARD if self.is_px4 else custom_mode == _GUIDED
        )

    def is_manual_px4_mode(self, custom_mode: int) -> bool:
        return self.is_px4 and _px4_main_mode(custom_mode) in _PX4_MANUAL_MODES

    def set_point(
        self, target: Target, here: Target, home_altitude_m: float, speed_m_s: float, position_gain: float | None
    ) -> Any:
        """Return the message for a target. PX4 has no speed limit, so its set-point leads it by speed over gain.

        Until PX4 has stated its gain, the highest that it allows is taken, which can only make it slower.
        """
        frame, altitude = mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT_INT, target.height_m
        if self.is_px4:
            # Some of its versions take only heights above the sea, and some get the sign of home's wrong.
            frame, altitude = mavlink.MAV_FRAME_GLOBAL_INT, home_altitude_m + target.height_m
            target = _short_of(target, here, speed_m_s / (position_gain or _PX4_HIGHEST_GAIN))
        mask = _VELOCITY_ONLY if target.stop else _POSITION_ONLY
        place = round(target.lat * 1e7), round(target.lon * 1e7)
        return mavlink.MAVLink_set_position_target_global_int_message(
            0, *self.address, frame, mask, *place, altitude, 0, 0, 0, 0, 0, 0, 0, 0
        )
