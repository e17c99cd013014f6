"""Keeps the course a few moves ahead of the drone. Decisions are made in another thread, and never waited for."""

from __future__ import annotations

import time
from concurrent.futures import Future, ThreadPoolExecutor

from specarto_jax.live.course import Course
from specarto_jax.live.listener import Listener
from specarto_jax.live.meter import Meter
from specarto_jax.live.navigator import Detour, Move, Navigator, RoundEnd
from specarto_jax.missions.geography import Point
from specarto_jax.missions.ways import Ways

_STAIR = 0.75  # moves by which a staircase strays from its diagonal
_LEAD_MOVES, _LEAD_S = 1.5, 5.0  # ahead of the drone; an autopilot brakes for a target that is nearer
_WAIT_S = 1.0  # for a reading of the last window, before the next move is chosen without one
_WORTH_A_ROUND = 24  # moves


class Surveying:
    """From one hand-over until the battery is used or the pilot takes over."""

    def __init__(
        self,
        navigator: Navigator,
        thinker: ThreadPoolExecutor,
        listener: Listener,
        meter: Meter,
        ways: Ways,
        place: Point,
    ) -> None:
        self._navigator, self._thinker = navigator, thinker
        self._listener, self._meter, self._ways = listener, meter, ways
        self.course = Course(ways, _STAIR * navigator.move_m)
        self.over = False  # no further move will be added
        self._lead_m = max(_LEAD_MOVES * navigator.move_m, _LEAD_S * meter.battery.speed)
        self._moves, self._told, self._given_at = 0, 0, 0.0
        self._on_detour = False
        self._decision: Future[Move | RoundEnd | Detour] | None = thinker.submit(
            navigator.detour, ways, place, self._metres_left(), listener.readings[:]
        )

    def _metres_left(self) -> float:
        return self._meter.metres_left(self._ways.airspace.height_m, self._navigator.move_m)

    def _begin(self, place: Point) -> Future[Move | RoundEnd | Detour]:
        start, metres = [place, *self.course.ahead][-1], self._metres_left() - self.course.metres_left(place)
        self._moves, self._told = 0, len(self._listener.readings)
        return self._thinker.submit(self._navigator.begin, self._ways, start, metres, self._listener.readings[:])

    def step(self, place: Point) -> None:
        """Raises what the planner raised."""
        if self._decision is not None and self._decision.done():
            decision, self._decision = self._decision, None
            self._take(decision.result(), place)
        if self.over or self._decision is not None or self.course.metres_left(place) > self._lead_m:
            return
        if self._on_detour:
            self._on_detour = False
            self._decision = self._begin(place)
        elif (fresh := self._listener.readings[self._told :]) or time.monotonic() - self._given_at > _WAIT_S:
            self._told += len(fresh)
            self._meter.add_reading()
            self._decision = self._thinker.submit(self._navigator.go_on, self._listener.window, fresh)

    def _take(self, move: Move | RoundEnd | Detour, place: Point) -> None:
        if isinstance(move, Detour):
            self.course.ahead += list(move.corners)
            self._listener.hear_all()
            self._on_detour = True
        elif isinstance(move, Move):
            self.course.ahead.append(move.to)
            self._listener.window, self._given_at, self._moves = move.window, time.monotonic(), self._moves + 1
        elif move.misled or min(self._moves, self._metres_left() / self._navigator.move_m) >= _WORTH_A_ROUND:
            self._decision = self._begin(place)
        else:
            self.over = True
