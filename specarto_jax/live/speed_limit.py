"""A check that the autopilot keeps to the speed that it was given."""

from __future__ import annotations

import math

from specarto_jax.live.telemetry import Telemetry

# Gusts and the controller's overshoot stay within this much of the speed.
_TOLERATED_FACTOR = 1.1
_TOLERATED_M_S = 1.0
_GLITCH_S = 0.3  # an excess that lasts no longer is ignored
_SLOWEST_BRAKING = 0.5  # m/s², at which a drone that was handed over too fast must slow down


class SpeedLimit:
    """It starts from the telemetry at a hand-over, and goes by the autopilot's clock."""

    def __init__(self, speed_m_s: float, state: Telemetry) -> None:
        self._limit_m_s = _TOLERATED_FACTOR * speed_m_s + _TOLERATED_M_S
        self._first_limit_m_s = state.ground_speed + 2 * _TOLERATED_M_S
        self._started_s = state.clock_s
        self._over_since_s = math.inf

    def exceeded(self, state: Telemetry) -> bool:
        while_braking = self._first_limit_m_s - _SLOWEST_BRAKING * (state.clock_s - self._started_s)
        over = state.ground_speed > max(self._limit_m_s, while_braking)
        self._over_since_s = min(self._over_since_s, state.clock_s) if over else math.inf
        return state.clock_s - self._over_since_s > _GLITCH_S
