"""What part of the area a flight does not cover, and why."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import cKDTree

from specarto_jax.missions.airspace import within
from specarto_jax.missions.battery import length_of
from specarto_jax.missions.exits import Places
from specarto_jax.missions.geography import Way
from specarto_jax.missions.ways import Cells, Ways

_NEAR_MOVES = 1.5
_WORTH_SAYING = 0.02  # of the area
_WORTH_ANOTHER_FLIGHT = 0.1


def coverage_radius_m(area_m2: float, route_m: float, move_m: float) -> float:
    """Return the distance from a route within which a place counts as covered: that between even lanes."""
    return max(area_m2 / route_m, _NEAR_MOVES * move_m)


class Reach(NamedTuple):
    """Masks over the planning grid. A cell is in at most one of the last three."""

    wanted: Cells  # in the area, and in no obstacle
    cut_off: Cells  # no way to it keeps the margins
    too_far: Cells  # for the battery
    left_out: Cells  # by a route, for want of battery

    @classmethod
    def of(cls, ways: Ways, range_m: float) -> Reach:
        """A cell counts as reached if the flight can come about as near to it as the margin lets it."""
        airspace = ways.airspace
        wanted = within(airspace.geography.area, ways.grid) & ~within(airspace.obstacles, ways.grid)
        connected = within(ways.roadmap.piece.buffer(airspace.corner_distance_m + ways.inward_m), ways.grid)
        too_far = wanted & connected & (ways.metres_from_home > range_m / 2)
        return cls(wanted, wanted & ~connected, too_far, left_out=np.zeros_like(wanted))

    def after(self, ways: Ways, route: Way, earlier: Places, move_m: float) -> Reach:
        """Mark what neither the route nor the earlier readings cover."""
        reachable = self.wanted & ~self.missed
        area_m2 = reachable.sum() * ways.grid.cell_m**2
        near_m = coverage_radius_m(area_m2, length_of(route), move_m) + ways.airspace.corner_distance_m
        flown = shapely.get_coordinates(shapely.LineString(route).segmentize(ways.grid.cell_m))
        away_m = cKDTree(np.vstack([flown, earlier])).query(ways.grid.metres(np.argwhere(reachable)))[0]
        left_out = reachable.copy()
        left_out[reachable] = away_m > near_m
        return self._replace(left_out=left_out)

    @property
    def missed(self) -> Cells:
        """The cells that no flight from this home could reach."""
        return self.cut_off | self.too_far

    def share(self, cells: Cells) -> float:
        return int(cells.sum()) / max(int(self.wanted.sum()), 1)

    def warnings(self) -> Iterator[str]:
        causes = [
            (
                self.cut_off,
                "no way to it is wide enough for the --margin. Join its parts, or fly it from another home.",
            ),
            (self.too_far, "it is too far to go there and come home."),
        ]
        for cells, cause in causes:
            if self.share(cells) >= _WORTH_SAYING:
                yield f"{self.share(cells):.0%} of the area cannot be reached: {cause}"
        if self.share(self.left_out) >= _WORTH_ANOTHER_FLIGHT:
            yield (
                f"{self.share(self.left_out):.0%} of the area is within reach, but far from this route. "
                "Plan another flight for it."
            )
