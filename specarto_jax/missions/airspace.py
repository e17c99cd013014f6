"""Where a drone may be at one height: in the area, and a margin away from its edge, from zones and from buildings."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float

from specarto_jax.ground.areas import Area, projected, read_areas, touched_cells
from specarto_jax.ground.grid import Grid
from specarto_jax.ground.projection import Bounds, Projection
from specarto_jax.missions import predicates
from specarto_jax.missions.defaults import MARGIN_M

FENCE_CLEARANCE_M = 3.0  # of the route from a fence. ArduCopter stops 2 m short of one
_SLACK_M, _SLACK_SHARE = 0.3, 0.02  # beyond the margin: for rounding, and for corners that are arcs of few points
_EARTH_M = 6.37e6
ON_THE_EDGE_M = 0.05
_NEAR_MARGINS, _NEAR_M = 3, 10.0  # beyond the area, within which an obstacle can matter
Point = Float[np.ndarray, " 2"]  # metres east and north
Way = Float[np.ndarray, "_corners 2"]


def polygons_of(shape: Any) -> list[Any]:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]


@dataclass(frozen=True)
class Terrain:
    """The user's polygons, in metres."""

    projection: Projection
    area: Any
    zones: list[Any]
    buildings: list[Area]

    @classmethod
    def read(
        cls, projection: Projection, near: Point, area: Any, no_fly: Path | None, buildings: Path | None
    ) -> Terrain:
        """``area`` is in metres already, and ``near`` is a longitude and a latitude at the site."""
        zones = [zone.outline for zone in read_areas(no_fly, projection, near)]
        return cls(projection, area, zones, read_areas(buildings, projection, near))

    @cached_property
    def radius_m(self) -> float:
        """Of the largest circle in the area."""
        return float(shapely.maximum_inscribed_circle(self.area).length)

    @cached_property
    def with_its_edge(self) -> Any:
        return self.area.buffer(ON_THE_EDGE_M)


def read_outline(area: Path | Bounds, projection: Projection, near: Point | None = None) -> Any:
    """The survey's area in metres, from a file or from a box in degrees."""
    if isinstance(area, Path):
        parts = [part.outline for part in read_areas(area, projection, near)]
    else:
        projection.bounds(area)
        parts = projected([shapely.box(*area)], projection, near)
    return shapely.union_all([polygon for part in parts for polygon in polygons_of(part)])


@dataclass(frozen=True)
class Airspace:
    terrain: Terrain
    height_m: float
    margin_m: float = MARGIN_M
    fenced: Any = shapely.Polygon()  # what exclusion fences cover
    drift_m: float = 0.0  # kept beyond the margins, so that a drone that strays is led back before it is within one

    def __post_init__(self) -> None:
        if not 0 <= self.margin_m < np.inf:
            raise ValueError(f"--margin must be zero or more metres, not {self.margin_m}.")

    @cached_property
    def tall(self) -> list[Any]:
        """Buildings whose roofs are not a margin below the flight."""
        return [each.outline for each in self.terrain.buildings if each.height_m + self.margin_m > self.height_m]

    @cached_property
    def each_obstacle(self) -> np.ndarray:
        """The zones and the tall buildings that are near the area."""
        window = shapely.envelope(self.terrain.area.buffer(_NEAR_MARGINS * self.margin_m + _NEAR_M))
        near = shapely.intersection(np.array([*self.terrain.zones, *self.tall], object), window)
        return near[~shapely.is_empty(near)]

    @cached_property
    def obstacles(self) -> Any:
        return shapely.union_all(self.each_obstacle)

    @cached_property
    def _slack_m(self) -> float:
        """A leg that is straight on the map is not quite so in degrees."""
        corners = np.reshape(self.terrain.area.bounds, (2, 2))
        latitude = np.abs(self.terrain.projection.to_degrees(corners)[:, 1]).max()
        bend = (np.diff(corners, axis=0) ** 2).sum() * np.tan(np.radians(latitude)) / (6 * _EARTH_M)
        return self.drift_m + _SLACK_M + _SLACK_SHARE * self.margin_m + float(bend)

    @cached_property
    def inset(self) -> Any:
        """The area less its margin. One that is too narrow for that keeps its middle half."""
        return self.terrain.area.buffer(-min(self.margin_m, self.terrain.radius_m / 2) - self._slack_m, quad_segs=4)

    @cached_property
    def _widened(self) -> Any:
        return shapely.union(
            self.obstacles.buffer(self.margin_m + self._slack_m, quad_segs=4),
            self.fenced.buffer(FENCE_CLEARANCE_M, join_style="mitre"),
        )

    @cached_property
    def free(self) -> Any:
        free = self.inset.difference(self._widened)
        predicates.prepare(free)
        return free

    def clear(self, start: Point, end: Point) -> bool:
        """Whether the whole straight line keeps its margins."""
        return bool(predicates.covers(self.free, line(start, end)))

    def closed_cells(self, grid: Grid, inward_m: float) -> Bool[np.ndarray, "rows cols"]:
        """Moves along rows and columns between the centres of the other cells keep ``inward_m`` beyond the margins.

        Between two centres inside the area, only a bay or a hole in it can be in the way.
        """
        inset = self.inset.buffer(-inward_m)
        bays = inset.convex_hull.difference(inset).buffer(-ON_THE_EDGE_M)
        return ~within(inset, grid) | touched_cells([bays, self._widened.buffer(inward_m)], grid)

    def nearness(self, place: Point) -> str | None:
        """A warning, if this home is within the margin of a zone or a building."""
        if self.obstacles.is_empty or (away := self.obstacles.distance(shapely.Point(place))) >= self.margin_m:
            return None
        return (
            f"Home is {away:.1f} m from a no-fly zone or a building, within the --margin of {self.margin_m:g} m. "
            "The route leaves and returns by the shortest way."
        )


def line(start: Point | Way, ends: Float[np.ndarray, "*ends 2"]) -> Any:
    """One to each end. A line of no length is no geometry, so each starts a hair aside."""
    return shapely.linestrings(np.stack(np.broadcast_arrays(start + 1e-9, ends), -2))


def within(shape: Any, grid: Grid) -> Bool[np.ndarray, "rows cols"]:
    """The cells whose centres it holds."""
    return predicates.intersects_many(shape, *np.meshgrid(grid.x, grid.y))
