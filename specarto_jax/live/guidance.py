"""Who has control: the hand-over, the pilot taking over, and the faults that interrupt us."""

from __future__ import annotations

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from specarto_jax.ground.grid import Grid
from specarto_jax.live.autopilots import Target
from specarto_jax.live.journal import Progress
from specarto_jax.live.listener import Listener
from specarto_jax.live.meter import Meter
from specarto_jax.live.navigator import Navigator
from specarto_jax.live.phases import Phase
from specarto_jax.live.site import Brief
from specarto_jax.live.speed_limit import SpeedLimit
from specarto_jax.live.steering import Aim, Steering
from specarto_jax.live.surveying import Surveying
from specarto_jax.live.telemetry import Fix, Telemetry
from specarto_jax.mapping import Result
from specarto_jax.missions.airspace import Airspace
from specarto_jax.missions.geography import Point
from specarto_jax.missions.ways import Ways

ALOFT_M = 3.0  # below it the drone may be taking off or landing
_LEVEL_M_S, _LEVEL_FOR_S = 0.4, 2.0  # a take-off in Guided is over once it has climbed no faster for so long
_SAME_HEIGHT_M = 1.5
_CHANGE_MODE = (
    "PX4 might go back into Offboard unasked, so it gets no set-points until the pilot has changed mode. "
    "Switch to Altitude, then to Position; after that, Offboard hands over as usual."
)


class Guidance:
    """``step`` is called many times a second, and never waits."""

    def __init__(
        self, brief: Brief, navigator: Navigator, listener: Listener, saved: Progress | None, say: Callable[[str], None]
    ) -> None:
        self._brief, self._site, self._navigator = brief, brief.site, navigator
        self._listener, self._saved, self._say = listener, saved, say
        self._thinker = ThreadPoolExecutor(1, "planner")
        self.phase = Phase.AWAITING_HAND_OVER
        self.ended: str | None = None  # why it is hovering over home
        self._meter: Meter | None = None
        self._ways: Ways | None = None  # at the height being flown
        self._steering: Steering | None = None  # while we have control
        self._why_home: str | None = None
        self._interrupted = False  # by a fault, and not by the pilot
        self._level_since = math.inf
        self._speed_limit: SpeedLimit | None = None  # while we have control
        self._too_fast = False  # since the pilot last had control

    @property
    def metres_left(self) -> float | None:
        if self._meter is None or self._ways is None:
            return None
        return max(self._meter.metres_left(self._ways.airspace.height_m), 0)

    @property
    def airspace(self) -> Airspace | None:
        """That of the last hand-over."""
        return None if self._ways is None else self._ways.airspace

    @property
    def map(self) -> tuple[Grid, Result] | None:
        return None if (latest := self._navigator.map) is None else (self._navigator.grid, latest)

    def greeting(self, state: Telemetry) -> str:
        assert state.autopilot is not None
        if state.awaits_mode_change:
            return f"Ready. {_CHANGE_MODE}"
        return f"Ready. Take off, and switch to {state.autopilot.mode_name} in level flight to hand over."

    def step(self, state: Telemetry) -> Target | None:
        if not state.linked or (fix := state.fix) is None:
            self._let_go(Phase.LINK_LOST, by_fault=True)
            return None
        place = self._site.metres(fix.lon_lat)
        if self._meter is not None and state.fixed:
            self._meter.add(place, state.clock_s)
        level = state.armed and abs(state.velocity[2]) <= _LEVEL_M_S
        self._level_since = min(self._level_since, state.clock_s) if level else math.inf
        if not state.two_way:
            self._let_go(Phase.LINK_LOST, by_fault=True)
            return None
        if state.awaits_mode_change:
            self._let_go(Phase.AWAITING_MODE_CHANGE, by_fault=False)
            self._say(_CHANGE_MODE)
            return None
        if not state.takes_targets:
            if self._steering is not None:
                self._say("The pilot has taken over. No more targets are sent until control is handed back.")
            self._let_go(Phase.AWAITING_HAND_OVER, by_fault=False)
            return None
        if not state.fixed:
            self._let_go(Phase.NO_FIX, by_fault=True)
            if self._interrupted:
                self._say("Holding until the fix is back.")
            return self.hold(state)
        if (steering := self._steering or self._engage(state, fix, place)) is None:
            return None
        self._steering = steering
        if self._has_flown_too_fast(state):
            self.phase = Phase.TOO_FAST
            return self.hold(state)
        aim = steering.step(state, place, fix.height_m)
        self.phase, self._why_home = steering.phase, steering.why_home
        if steering.arrived:
            self.ended = steering.why_home
            self._report_coverage()
        return self._target(aim)

    def hold(self, state: Telemetry) -> Target | None:
        """Stop here, if we have control."""
        if not ((self._steering or self._interrupted) and state.takes_targets and state.fix is not None):
            return None
        if self._steering is None or not state.fixed:
            return state.fix.as_target(stop=True)
        return self._target(self._steering.hold(state, self._site.metres(state.fix.lon_lat), state.fix.height_m))

    def progress(self) -> Progress | None:
        if self._meter is None or self._ways is None:
            return None
        return self._meter.progress(self._site.degrees(self._ways.home), self._ways.airspace.height_m)

    def close(self) -> None:
        self._thinker.shutdown(cancel_futures=True)
        self._navigator.close()

    def _target(self, aim: Aim) -> Target:
        return Target(*self._site.degrees(aim.place), aim.height_m)

    def _report_coverage(self) -> None:
        assert self._ways is not None
        for warning in self._navigator.reach(self._ways, self._listener.readings[:]).warnings():
            self._say(f"Warning: {warning}")

    def _has_flown_too_fast(self, state: Telemetry) -> bool:
        """Once it has, it holds until the pilot takes over, since the margins assume the speed that was asked."""
        speed = self._brief.battery.speed
        self._speed_limit = self._speed_limit or SpeedLimit(speed, state)
        if not self._too_fast and self._speed_limit.exceeded(state):
            self._too_fast = True
            self._say(
                f"The drone flew at {state.ground_speed:.1f} m/s, but was told {speed:g}. Holding. "
                "Take over and land, then set the autopilot's own speed to --speed."
            )
        return self._too_fast

    def _let_go(self, phase: Phase, by_fault: bool) -> None:
        self._speed_limit = None
        self._too_fast = self._too_fast and by_fault
        self._interrupted = by_fault and (self._steering is not None or self._interrupted)
        self.phase, self._steering = phase, None

    def _engage(self, state: Telemetry, fix: Fix, place: Point) -> Steering | None:
        if not (self._interrupted or (fix.height_m >= ALOFT_M and state.clock_s - self._level_since >= _LEVEL_FOR_S)):
            self.phase = Phase.AWAITING_LEVEL_FLIGHT
            return None
        if self._saved is not None and (state.was_disarmed or state.clock_s < self._saved.clock_s):
            self._saved = None  # it has landed since, so the battery counts as new
        try:
            ways = self._ways if self._ways and self._interrupted else self._ways_for(state, fix, place)
        except ValueError as refusal:
            self.phase = Phase.REFUSING
            self._say(f"Not taking control: {refusal}")
            return None
        self._ways, self._meter = ways, self._meter or self._first_meter(state)
        if not self._interrupted:
            self._say(ways.airspace.description())
        if not self._too_fast:
            self._say(f"{'Going on' if self._interrupted else 'In control'} at {ways.airspace.height_m:g} m.")
        self._interrupted = False
        survey_from = partial(Surveying, self._navigator, self._thinker, self._listener, self._meter, ways)
        return Steering(ways, self._meter, self._listener, survey_from, self._say, self._why_home)

    def _first_meter(self, state: Telemetry) -> Meter:
        armed_s = 0 if state.armed_at_s is None else state.clock_s - state.armed_at_s
        meter = Meter(self._brief.battery, armed_s, state.clock_s, self._saved)
        if self._saved is not None:
            self._say(f"The drone has not been seen to land, so {meter.spent.metres:,.0f} m count as flown.")
        return meter

    def _ways_for(self, state: Telemetry, fix: Fix, place: Point) -> Ways:
        """The pilot's height is taken afresh at each hand-over."""
        self._site.check_hand_over(place)
        before = self.progress() or self._saved
        same_height = before is not None and abs(before.height_m - fix.height_m) < _SAME_HEIGHT_M
        height = before.height_m if before and same_height else round(fix.height_m, 1)
        if (home := self._site.home or state.home or (before and before.home)) is None:
            self._say("The autopilot has not said where home is, so the flight will end here. --home overrides that.")
        ways = self._brief.ways(self._site.metres(home) if home else place, self._brief.height_m or height, state.home)
        for warning in self._site.warnings(ways, self._brief.range_m):
            self._say(f"Warning: {warning}")
        return ways
