"""Where to send the drone while it is ours: on with the survey, to a hold, or home."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from specarto_jax.live.course import Course
from specarto_jax.live.listener import Listener
from specarto_jax.live.meter import Meter
from specarto_jax.live.phases import Phase
from specarto_jax.live.surveying import Surveying
from specarto_jax.live.telemetry import Telemetry
from specarto_jax.missions.geography import Point
from specarto_jax.missions.ways import Ways

RECEIVER_PATIENCE_S = 20.0  # that it holds for, before it goes home
_AT_HEIGHT_M, _AT_REST_M_S = 3.0, 0.7
_ARRIVED_M, _NEARLY_M = 2.0, 6.0  # the second is enough once it comes no nearer, as in a strong wind
_BRAKING_S = 1.5  # of its present velocity, by which a hold lies ahead
_SAME_AIM_M, _CORNER_M = 0.5, 5.0  # by which the aim must move to be sent anew; that a corner on the way home is cut
_CHECK_EVERY_S, _STUCK_S, _STUCK_M = 0.5, 20.0, 3.0  # by the autopilot's clock


class Aim(NamedTuple):
    place: Point
    height_m: float


def _apart(first: Point, second: Point) -> float:
    return float(np.hypot(*(first - second)))


class Steering:
    """From one hand-over until control is lost. ``why_home`` is carried over from the last, if it had turned home."""

    def __init__(
        self,
        ways: Ways,
        meter: Meter,
        listener: Listener,
        survey_from: Callable[[Point], Surveying],
        say: Callable[[str], None],
        why_home: str | None,
    ) -> None:
        self._ways, self._meter, self._listener = ways, meter, listener
        self._survey_from, self._say = survey_from, say
        self.phase, self.why_home, self.arrived = Phase.SURVEYING, why_home, False
        self._surveying: Surveying | None = None
        self._homeward = Course(ways, _CORNER_M)
        self._homeward.ahead.append(ways.door)
        self._aim: Point | None = None
        self._hold: Point | None = None
        self._checked_s, self._deaf_since = -math.inf, math.inf
        self._mark = np.full(2, math.inf), 0.0  # where and when it last got on

    def step(self, state: Telemetry, place: Point, height_m: float) -> Aim:
        if self.why_home is None and (why := self._reason_to_turn(state, place)):
            self._turn_home(why)
        if abs(above := height_m - self._ways.airspace.height_m) > _AT_HEIGHT_M:
            # It climbs where it is. It descends only outside the margins, since there may be a roof below it.
            self.phase, self._hold = Phase.CHANGING_HEIGHT, place if self._hold is None else self._hold
            return self.hold(state, place, height_m) if above > 0 else self._at_height(self._hold, place, height_m)
        aim = None if self.why_home else self._on_survey(place)
        if (aim := self._to_home(state, place) if self.why_home else aim) is None:
            return self.hold(state, place, height_m)
        waiting = self._hold is not None or (not self.why_home and _apart(aim, place) <= _NEARLY_M)
        if _apart(place, self._mark[0]) > _STUCK_M or waiting:
            self._mark, self._hold = (place, state.clock_s), None
        elif self._stuck(state) and _apart(aim, place) > _NEARLY_M:
            self.phase = Phase.NOT_FOLLOWING
            self._say("The drone is not following its targets. Its own fence, or the wind, may hold it back.")
        return self._at_height(aim, place, height_m)

    def hold(self, state: Telemetry, place: Point, height_m: float) -> Aim:
        """One place, chosen once, so that the wind cannot walk it away."""
        airspace, ahead = self._ways.airspace, place + _BRAKING_S * np.array(state.velocity[:2])
        if not airspace.clear(place, place):
            choices = self._ways.way_out(place), self._hold, place
            self._hold = next(each for each in choices if each is not None)
        elif self._hold is None or not airspace.clear(place, self._hold):
            self._hold = ahead if airspace.clear(place, ahead) else place
        return self._at_height(self._hold, place, height_m)

    def _at_height(self, aim: Point, place: Point, height_m: float) -> Aim:
        airspace = self._ways.airspace
        if self._aim is None or _apart(aim, self._aim) > _SAME_AIM_M:
            self._aim = aim
        over_a_roof = height_m - airspace.height_m > _AT_HEIGHT_M and not airspace.clear(place, place)
        return Aim(self._aim, round(height_m) if over_a_roof else airspace.height_m)

    def _stuck(self, state: Telemetry) -> bool:
        return state.clock_s - self._mark[1] > _STUCK_S

    def _reason_to_turn(self, state: Telemetry, place: Point) -> str | None:
        self._deaf_since = min(self._deaf_since, time.monotonic()) if self._listener.trouble else math.inf
        if self._listener.gone or time.monotonic() - self._deaf_since > RECEIVER_PATIENCE_S:
            return f"the receiver is lost ({self._listener.trouble})"
        if abs(state.clock_s - self._checked_s) < _CHECK_EVERY_S:
            return None
        self._checked_s, way = state.clock_s, self._ways.home_from(place)
        way = np.array([place, self._ways.home]) if way is None else way
        return self._meter.why_home(way, self._ways.airspace.height_m, state.charge_percent)

    def _turn_home(self, why: str) -> None:
        self._say(f"Turning home: {why}.")
        self.why_home = why

    def _on_survey(self, place: Point) -> Point | None:
        if self._listener.trouble:
            self.phase = Phase.HOLDING_FOR_RECEIVER
            self._say(f"Holding for {RECEIVER_PATIENCE_S:g} s, and then going home unless the receiver is back.")
            return None
        self.phase, self._surveying = Phase.SURVEYING, self._surveying or self._survey_from(place)
        try:
            self._surveying.step(place)
        except Exception as error:  # whatever is wrong with the map, the way home does not need it
            self._turn_home(f"planning failed ({str(error).rstrip('.') or type(error).__name__})")
        if self._surveying.over and len(self._surveying.course.ahead) <= 1:
            self._turn_home("the survey is done")
        return self._surveying.course.aim(place)

    def _to_home(self, state: Telemetry, place: Point) -> Point | None:
        self.phase, home = Phase.GOING_HOME, self._ways.home
        at_rest = _apart(home, place) < _ARRIVED_M and state.ground_speed < _AT_REST_M_S
        if at_rest or (_apart(home, place) < _NEARLY_M and self._stuck(state) and self._hold is None):
            self.phase, self.arrived = Phase.OVER_HOME, True
            self._say("Hovering over home. Take over, and land.")
            return home
        if (corner := self._ways.way_in(place)) is not None:
            return corner
        if (aim := self._homeward.aim(place)) is None:
            self.phase = Phase.NO_WAY_HOME
            self._say("There is no way home from here that keeps the margins. Holding: please take over.")
        return aim
