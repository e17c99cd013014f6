"""Who has control, and where to send the drone: on with the survey, to a hold, or home."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import shapely

from specarto_jax.ground.grid import Grid
from specarto_jax.live.autopilots import Target
from specarto_jax.live.course import Course
from specarto_jax.live.journal import Progress
from specarto_jax.live.listener import Listener
from specarto_jax.live.meter import Meter
from specarto_jax.live.navigator import Navigator
from specarto_jax.live.site import Brief
from specarto_jax.live.surveying import Surveying
from specarto_jax.live.telemetry import Telemetry
from specarto_jax.mapping import Result
from specarto_jax.missions.airspace import Point, line
from specarto_jax.missions.ways import Ways

RECEIVER_PATIENCE_S = 20.0  # that it holds for, before it goes home
_LOWEST_M = 3.0  # of a hand-over. Below it the drone may be taking off or landing
_LEVEL_M_S, _LEVEL_FOR_S = 0.4, 2.0  # a take-off in Guided is over once it has climbed no faster for so long
_AT_HEIGHT_M, _SAME_HEIGHT_M = 3.0, 1.5
_ARRIVED_M, _AT_REST_M_S = 2.0, 0.7
_BRAKING_S = 1.5  # of its present velocity, by which a hold lies ahead
_SAME_AIM_M = 0.5
_CHECK_EVERY_S, _STUCK_S, _STUCK_M = 0.5, 20.0, 3.0  # by the autopilot's clock


class Guidance:
    """``step`` is called many times a second, and never waits."""

    def __init__(
        self, brief: Brief, navigator: Navigator, listener: Listener, saved: Progress | None, say: Callable[[str], None]
    ) -> None:
        self._brief, self._site, self._navigator, self._listener, self._say = (
            brief,
            brief.site,
            navigator,
            listener,
            say,
        )
        self._saved, self._thinker = saved, ThreadPoolExecutor(1, "planner")
        self.phase = "waiting for the hand-over"
        self.ended: str | None = None  # why it is hovering over home
        self.meter: Meter | None = None
        self.ways: Ways | None = None  # at the height being flown
        self.aim: Point | None = None
        self._surveying: Surveying | None = None
        self._homeward: tuple[str, Course] | None = None
        self._engaged, self._interrupted = False, False  # the second by a fault, not by the pilot
        self._hold: Point | None = None
        self._level_since = self._checked_s = -math.inf
        self._deaf_since = math.inf
        self._mark = np.zeros(2), math.inf  # where and when it last got on

    @property
    def metres_left(self) -> float | None:
        return (
            None
            if self.meter is None or self.ways is None
            else max(self.meter.metres_left(self.ways.airspace.height_m), 0)
        )

    @property
    def map(self) -> tuple[Grid, Result] | None:
        return None if (latest := self._navigator.map) is None else (self._navigator.grid, latest)

    def greeting(self, state: Telemetry) -> str:
        assert state.autopilot is not None
        return f"Ready. Take off, and switch to {state.autopilot.mode_name} in level flight to hand over."

    def step(self, state: Telemetry) -> Target | None:
        if not state.linked or state.fix is None:
            self._let_go("link lost", by_fault=True)
            return None
        place = self._site.metres(state.fix[1:3])
        if self.meter is not None and state.fixed:
            self.meter.add(place, state.clock_s)
        if abs(state.velocity[2]) > _LEVEL_M_S or not state.armed or self._level_since == -math.inf:
            self._level_since = state.clock_s
        if not (state.guided and state.armed):
            if self._engaged:
                self._say("The pilot has taken over. No more targets are sent until control is handed back.")
            self._let_go("waiting for the hand-over", by_fault=False)
            return None
        if not state.fixed:
            in_control = self._engaged or self._interrupted
            self._let_go("no position fix", by_fault=True)
            if in_control:
                self._say("Holding until the fix is back.")
            return Target(*state.fix[1:], stop=True) if in_control else None
        if not self._engaged and not self._engage(state, place):
            return None
        return self._target(state, place, self._steer(state, place))

    def hold(self, state: Telemetry) -> Target | None:
        """Stop here, if we have control."""
        if not (self._engaged and state.linked and state.guided and state.fix is not None):
            return None
        if not state.fixed:
            return Target(*state.fix[1:], stop=True)
        place = self._site.metres(state.fix[1:3])
        return self._target(state, place, self._holding(state, place))

    def progress(self) -> Progress | None:
        if self.meter is None or self.ways is None:
            return None
        return self.meter.progress(self._site.degrees(self.ways.home), self.ways.airspace.height_m)

    def close(self) -> None:
        self._thinker.shutdown(cancel_futures=True)

    def _let_go(self, phase: str, by_fault: bool) -> None:
        self._interrupted = by_fault and (self._engaged or self._interrupted)
        self.phase, self._engaged, self._surveying, self.aim, self._hold = phase, False, None, None, None

    def _engage(self, state: Telemetry, place: Point) -> bool:
        assert state.fix is not None
        settled = state.fix.height_m >= _LOWEST_M and state.clock_s - self._level_since >= _LEVEL_FOR_S
        if not (settled or self._interrupted):
            self.phase = "waiting for level flight"
            return False
        if self._saved is not None and (state.was_disarmed or state.clock_s < self._saved.clock_s):
            self._saved = None  # it has landed since, so the battery counts as new
        try:
            self.ways = self._ways_for(state, place)
        except ValueError as refusal:
            self.phase = "not taking control"
            self._say(f"Not taking control: {refusal}")
            return False
        if self.meter is None:
            armed_s = 0 if state.armed_at_s is None else state.clock_s - state.armed_at_s
            self.meter = Meter(self._brief.battery, armed_s, state.clock_s, self._saved)
            if self._saved is not None:
                self._say(f"The drone has not been seen to land, so {self.meter.spent.metres:,.0f} m count as flown.")
        self._say(f"{'Going on' if self._interrupted else 'In control'} at {self.ways.airspace.height_m:g} m.")
        self._engaged, self._interrupted, self._mark = True, False, (place, state.clock_s)
        self._homeward = self._homeward and (self._homeward[0], self._course_home(self.ways))
        return True

    def _ways_for(self, state: Telemetry, place: Point) -> Ways:
        """The pilot's height is taken afresh at each hand-over."""
        assert state.fix is not None
        if self._interrupted and self.ways is not None:
            return self.ways
        before = self.ways.airspace.height_m if self.ways else self._saved.height_m if self._saved else math.inf
        height = before if abs(before - state.fix.height_m) < _SAME_HEIGHT_M else round(state.fix.height_m, 1)
        self._site.check_hand_over(place)
        known_home = self._site.home or state.home or (self._saved and self._saved.home)
        home = self.ways.home if self.ways else self._site.metres(known_home) if known_home else place
        ways = self._site.ways(home, self._brief.height_m or height)
        if self.ways is None and not known_home:
            self._say("The autopilot has not said where home is, so the flight will end here. --home overrides that.")
        for warning in self._site.warnings(ways, self._navigator.step, self._brief.range_m):
            self._say(f"Warning: {warning}")
        return ways

    def _steer(self, state: Telemetry, place: Point) -> Point:
        assert self.ways is not None and state.fix is not None
        if self._homeward is None and (why := self._why_home(state, place)):
            self._turn_home(why)
        if abs(above := state.fix.height_m - self.ways.airspace.height_m) > _AT_HEIGHT_M:
            # It climbs where it is. It descends only outside the margins, since there may be a roof below it.
            self.phase = "changing height"
            self._hold = place if self._hold is None else self._hold
            return self._holding(state, place) if above > 0 else self._hold
        aim = self._to_home(state, place) if self._homeward else self._on_survey(state, place)
        if aim is None:
            return self._holding(state, place)
        self._hold = None
        if np.hypot(*(place - self._mark[0])) > _STUCK_M or np.hypot(*(aim - place)) < _STUCK_M:
            self._mark = place, state.clock_s
        elif state.clock_s - self._mark[1] > _STUCK_S:
            self._say("The drone is not following its targets. Its own fence, or the wind, may hold it back.")
        return aim

    def _why_home(self, state: Telemetry, place: Point) -> str | None:
        assert self.ways is not None and self.meter is not None
        self._deaf_since = min(self._deaf_since, time.monotonic()) if self._listener.trouble else math.inf
        if self._listener.gone or time.monotonic() - self._deaf_since > RECEIVER_PATIENCE_S:
            return f"the receiver is lost ({self._listener.trouble})"
        if abs(state.clock_s - self._checked_s) < _CHECK_EVERY_S:
            return None
        self._checked_s, way = state.clock_s, self.ways.home_from(place)
        way = np.array([place, self.ways.home]) if way is None else way
        return self.meter.why_home(way, self.ways.airspace.height_m, state.charge_percent)

    def _course_home(self, ways: Ways) -> Course:
        course = Course(ways, self._navigator.move_m / 2)
        course.ahead.append(ways.door)
        return course

    def _turn_home(self, why: str) -> None:
        assert self.ways is not None
        self._say(f"Turning home: {why}.")
        self._homeward, self._surveying = (why, self._course_home(self.ways)), None

    def _on_survey(self, state: Telemetry, place: Point) -> Point | None:
        assert self.ways is not None and self.meter is not None
        if self._listener.trouble:
            self.phase = "holding for the receiver"
            self._say(f"Holding for {RECEIVER_PATIENCE_S:g} s, and then going home unless the receiver is back.")
            return None
        if self._surveying is None:
            self._surveying = Surveying(self._navigator, self._thinker, self._listener, self.meter, self.ways, place)
        self.phase = "surveying"
        try:
            self._surveying.step(place)
        except Exception as error:  # whatever is wrong with the map, the way home does not need it
            self._turn_home(f"planning failed ({str(error).rstrip('.') or type(error).__name__})")
            return None
        if self._surveying.over and len(self._surveying.course.ahead) <= 1:
            self._turn_home("the survey is done")
            return self._to_home(state, place)
        return self._surveying.course.aim(place)

    def _to_home(self, state: Telemetry, place: Point) -> Point | None:
        assert self.ways is not None and self._homeward is not None
        (why, course), home = self._homeward, self.ways.home
        self.phase = "going home"
        if np.hypot(*(home - place)) < _ARRIVED_M and np.hypot(*state.velocity[:2]) < _AT_REST_M_S:
            self.phase, self.ended = "over home", why
            self._say("Hovering over home. Take over, and land.")
        # A home within a margin is reached by the way that was taken out.
        on_last_leg = shapely.dwithin(line(self.ways.door + 1e-9, home), shapely.Point(place), _ARRIVED_M)
        if on_last_leg and not self.ways.crossing_returns(place[None])[0]:
            return home
        if (aim := course.aim(place)) is None:
            self._say("There is no way home from here that keeps the margins. Holding: please take over.")
        return aim

    def _holding(self, state: Telemetry, place: Point) -> Point:
        """One place, chosen once, so that the wind cannot walk it away."""
        assert self.ways is not None
        airspace = self.ways.airspace
        if self._hold is not None and airspace.clear(place, self._hold):
            return self._hold
        ahead = place + _BRAKING_S * np.array(state.velocity[:2])
        if not airspace.clear(place, place) and (out := self.ways.way_out(place)) is not None:
            self._hold = out
        elif airspace.clear(place, place) or self._hold is None:
            self._hold = ahead if airspace.clear(place, ahead) else place
        return self._hold

    def _target(self, state: Telemetry, place: Point, aim: Point) -> Target:
        assert self.ways is not None and state.fix is not None
        airspace = self.ways.airspace
        if self.aim is None or np.hypot(*(aim - self.aim)) > _SAME_AIM_M:
            self.aim = aim
        height = airspace.height_m
        if state.fix.height_m - height > _AT_HEIGHT_M and not airspace.clear(place, place):
            height = round(state.fix.height_m)
        return Target(*self._site.degrees(self.aim), height)
