"""How much of the battery is spent, and whether the way home still fits in the rest."""

from __future__ import annotations

import math

import numpy as np

from specarto_jax.live.journal import Progress
from specarto_jax.missions.battery import Battery, Effort
from specarto_jax.missions.geography import Point, Way

_HOVER_M_S = 1.0  # any slower, and time costs what flying on would have
_GAP_S = 5.0  # between fixes, beyond which it may have flown all the while
_DETOUR, _STOPPING_M = 1.15, 10.0  # on the way home: for wind, and for the way that it makes before it turns
_SLOWEST_SHARE = 0.5  # of the speed that it should make, that is assumed of the way home
_CHARGE_STEP, _FIRST_METRES = 1.0, 100.0  # charge comes in whole per cent, so its first fall says little
_DRAIN_FACTOR = 1.3  # the last of a battery goes faster than the first


class Meter:
    """Metres count from the first hand-over, and seconds from arming, both by the autopilot's clock."""

    def __init__(self, battery: Battery, seconds: float, clock_s: float, saved: Progress | None) -> None:
        self.battery, self._clock_s, self.spent = battery, clock_s, Effort(0, seconds)
        if saved is not None:
            gap = clock_s - saved.clock_s
            self.spent = Effort(saved.metres + gap * battery.speed, saved.seconds + gap, saved.readings)
        self._place: Point | None = None
        self._start, self._first_charge, self._moved_m = self.spent, math.nan, 0.0

    def add(self, place: Point, clock_s: float) -> None:
        if (seconds := clock_s - self._clock_s) > 0 and self._place is not None:
            moved = float(np.hypot(*(place - self._place)))
            idle = moved < _HOVER_M_S * seconds or seconds > _GAP_S
            metres = max(moved, idle * seconds * self.battery.speed)
            self.spent = Effort(self.spent.metres + metres, self.spent.seconds + seconds, self.spent.readings)
            self._moved_m += moved
        self._place, self._clock_s = place, clock_s

    def add_reading(self) -> None:
        self.spent = self.spent._replace(readings=self.spent.readings + 1)

    def progress(self, home: tuple[float, float], height_m: float) -> Progress:
        return Progress(*self.spent, self._clock_s, home, height_m)

    def metres_left(self, height_m: float, metres_a_reading: float = math.inf) -> float:
        return self.battery.metres_left(self.spent, height_m, metres_a_reading)

    def why_home(self, way: Way, height_m: float, charge_percent: float | None) -> str | None:
        """``None`` while there is time to go on."""
        needed = _DETOUR * self.battery.effort(way).metres + _STOPPING_M
        pace = (self._moved_m + _FIRST_METRES) / (
            (self.spent.seconds - self._start.seconds) * self.battery.speed + _FIRST_METRES
        )
        seconds = needed / self.battery.speed / np.clip(pace, _SLOWEST_SHARE, 1)
        at_home = Effort(self.spent.metres + needed, self.spent.seconds + seconds, self.spent.readings)
        if self.battery.metres_left(at_home, height_m) <= 0:
            return "the battery is nearly spent"
        if charge_percent is None:
            return None
        self._first_charge = np.fmax(self._first_charge, charge_percent)
        fall = self._first_charge - charge_percent + _CHARGE_STEP
        drain = _DRAIN_FACTOR * fall / (self.spent.metres - self._start.metres + _FIRST_METRES)
        if charge_percent - _CHARGE_STEP - drain * needed <= self.battery.reserve_percent:
            return (
                f"the autopilot's charge of {charge_percent:g}% nears the reserve of {self.battery.reserve_percent:g}%"
            )
        return None
