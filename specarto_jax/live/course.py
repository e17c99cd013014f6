"""The points that lie ahead of the drone, and the one to aim at from where it is now."""

from __future__ import annotations

import numpy as np
import shapely

from specarto_jax.missions.airspace import Point, line
from specarto_jax.missions.battery import length_of
from specarto_jax.missions.ways import Ways

_PASSED_M = 1.0  # a point that is less far ahead has been passed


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
        return self.ahead[0]

    def _can_skip(self, place: Point) -> bool:
        first, second = self.ahead[:2]
        if np.hypot(*(first - place)) < _PASSED_M:
            return self._ways.airspace.clear(place, second)
        astray = shapely.distance(line(place, second), shapely.points([*self._skipped, first])).max()
        return bool(astray <= self._tolerance_m and self._ways.roomy(place, second[None])[0])
