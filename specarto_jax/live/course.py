"""The points that lie ahead of the drone, and the one to aim at from where it is now."""

from __future__ import annotations

import numpy as np
import shapely

from specarto_jax.missions import predicates
from specarto_jax.missions.airspace import line
from specarto_jax.missions.battery import length_of
from specarto_jax.missions.geography import Point
from specarto_jax.missions.ways import Ways

_PASSED_M = 1.0  # a point that is less far ahead has been passed
_REACHED_M, _LEADS = 3.0, 32  # from so near a point, so many places on the leg after it are tried


class Course:
    """It aims past points within ``tolerance_m`` of a clear line, so it flies no stairs and never stops."""

    def __init__(self, ways: Ways, tolerance_m: float) -> None:
        self._ways, self._tolerance_m = ways, tolerance_m
        self.ahead: list[Point] = []  # the first is aimed at
        self._skipped: list[Point] = []  # but not yet passed

    def metres_left(self, place: Point) -> float:
        return length_of(np.array([place, *self.ahead]))

    def aim(self, place: Point) -> Point | None:
        """The line to it keeps the margins, or is the shortest way out of them. ``None`` if there is no such point."""
        airspace = self._ways.airspace
        if not self._ways.holds(place):
            return self._ways.way_out(place)
        if not self.ahead:
            return None
        if not airspace.clear(place, self.ahead[0]):
            if (way := self._ways.between(place, self.ahead[0])) is None:
                return None
            self.ahead[:1], self._skipped = way[1:], []
        heading = (self.ahead[0] - place) / (np.hypot(*(self.ahead[0] - place)) + 1e-9)
        self._skipped = [point for point in self._skipped if (point - place) @ heading > _PASSED_M]
        while len(self.ahead) > 1 and self._can_skip(place):
            self._skipped.append(self.ahead.pop(0))
        if len(self.ahead) > 1 and np.hypot(*(self.ahead[0] - place)) < _REACHED_M:
            self._lead_on(place)
        return self.ahead[0]

    def _lead_on(self, place: Point) -> None:
        """As far towards the next point as is clear. A steady wind may hold the drone off this one for ever."""
        onward = np.linspace(self.ahead[0], self.ahead[1], _LEADS + 1)[1:]
        clear = np.flatnonzero(predicates.covers(self._ways.airspace.free, line(place, onward)))
        if len(clear):
            self.ahead[:1] = [] if clear[-1] == _LEADS - 1 else [onward[clear[-1]]]

    def _can_skip(self, place: Point) -> bool:
        first, second = self.ahead[:2]
        astray = shapely.distance(line(place, second), shapely.points([*self._skipped, first])).max()
        return bool(astray <= self._tolerance_m and self._ways.roomy(place, second[None])[0])
