"""Where a drone may be at one height: in the area, and a margin from its edge, zones, buildings and the ground."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float

from specarto_jax.ground.areas import touched_cells
from specarto_jax.ground.grid import Grid
from specarto_jax.ground.projection import Projection
from specarto_jax.missions import predicates
from specarto_jax.missions.defaults import MARGIN_M
from specarto_jax.missions.elevation import ElevationGrid, logged_rise
from specarto_jax.missions.geography import ON_THE_EDGE_M, Geography, Point, Way, polygons_of

FENCE_CLEARANCE_M = 3.0  # of the route from a fence. ArduCopter stops 2 m short of one
_SLACK_M, _SLACK_SHARE = 0.3, 0.02  # beyond the margin: for rounding, and for corners that are arcs of few points
_EARTH_M = 6.37e6
_NEAR_MARGINS, _NEAR_M = 3, 10.0  # beyond the area, within which an obstacle can matter


@dataclass(frozen=True)
class Airspace:
    geography: Geography
    height_m: float  # above home
    margin_m: float = MARGIN_M
    fenced: Any = shapely.Polygon()  # what exclusion fences cover
    drift_m: float = 0.0  # kept beyond the margins, so that a drone that strays is led back before it is within one
    ground: ElevationGrid | None = None
    home_elevation_m: float = math.nan  # until it is known, no ground counts as too high

    def __post_init__(self) -> None:
        if not 0 <= self.margin_m < np.inf:
            raise ValueError(f"--margin must be zero or more metres, not {self.margin_m}.")

    def with_ground(self) -> Airspace:
        """Return it with the elevation rasters read, if there are any."""
        if self.geography.terrain is None:
            return self
        return replace(
            self, ground=ElevationGrid.sample(self.geography.terrain, self.geography.projection, self._window)
        )

    def above_home(self, lon_lat: Sequence[float]) -> Airspace:
        """Return it with its height counted from the ground at this place."""
        if self.geography.terrain is None:
            return self
        if self.height_m <= self.margin_m:
            raise ValueError(
                f"A flight at {self.height_m:g} m is within the --margin of {self.margin_m:g} m of the ground at home. "
                "Fly higher, or lower the margin."
            )
        return replace(self, home_elevation_m=self.geography.terrain.home_elevation(lon_lat))

    def check_relief(self, relief: Float[np.ndarray, "places 3"], projection: Projection, home: Point) -> None:
        """Raise ``ValueError`` if there is no raster, and these logged heights show ground too high to overfly."""
        rise_m = logged_rise(projection.to_metres(relief[:, :2]), relief[:, 2], self._window, home)
        if self.geography.terrain is None and rise_m > self.height_m - self.margin_m:
            raise ValueError(
                f"The logs' heights rise {rise_m:,.0f} m above those near home, so a flight at {self.height_m:g} m "
                "may meet the ground. Give an elevation raster with --terrain."
            )

    @cached_property
    def _window(self) -> Any:
        """The box within which an obstacle can matter."""
        return shapely.envelope(self.geography.area.buffer(_NEAR_MARGINS * self.margin_m + _NEAR_M))

    @cached_property
    def zones(self) -> list[Any]:
        """The no-fly zones that are near the area."""
        return [zone for zone in self.geography.zones if self._window.intersects(zone)]

    @cached_property
    def tall(self) -> list[Any]:
        """The buildings near the area whose roofs are not a margin below the flight."""
        near = [each for each in self.geography.buildings if self._window.intersects(each.outline)]
        ceiling_m = self.height_m - self.margin_m
        return [each.outline for each in near if self._rise_under(each.outline) + each.height_m > ceiling_m]

    def _rise_under(self, outline: Any) -> float:
        """Return how far the ground under a building lies above home, or zero if that is unknown."""
        if self.ground is None:
            return 0.0
        return float(np.nan_to_num(self.ground.highest_under(outline) - self.home_elevation_m))

    @cached_property
    def high_ground(self) -> Any:
        """The ground that is not a margin below the flight."""
        if self.ground is None:
            return shapely.Polygon()
        return self.ground.above(self.home_elevation_m + self.height_m - self.margin_m)

    @cached_property
    def unknown_ground(self) -> Any:
        return shapely.Polygon() if self.ground is None else self.ground.unknown()

    @cached_property
    def closed_ground(self) -> list[Any]:
        """The polygons of ground that is too high or unknown."""
        return [*polygons_of(self.high_ground), *polygons_of(self.unknown_ground)]

    @cached_property
    def each_obstacle(self) -> np.ndarray:
        return shapely.intersection(np.array([*self.zones, *self.tall, *self.closed_ground], object), self._window)

    @cached_property
    def obstacles(self) -> Any:
        return shapely.union_all(self.each_obstacle)

    @cached_property
    def _slack_m(self) -> float:
        """A leg that is straight on the map is not quite so in degrees."""
        corners = np.reshape(self.geography.area.bounds, (2, 2))
        latitude = np.abs(self.geography.projection.to_degrees(corners)[:, 1]).max()
        bend = (np.diff(corners, axis=0) ** 2).sum() * np.tan(np.radians(latitude)) / (6 * _EARTH_M)
        return self.drift_m + _SLACK_M + _SLACK_SHARE * self.margin_m + float(bend)

    @property
    def corner_distance_m(self) -> float:
        """How far a square corner of the area lies from the airspace."""
        return 2**0.5 * (self.margin_m + self._slack_m)

    @cached_property
    def inset(self) -> Any:
        """The area less its margin. One that is too narrow for that keeps its middle half."""
        return self.geography.area.buffer(-min(self.margin_m, self.geography.radius_m / 2) - self._slack_m, quad_segs=4)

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

    def obstacle_near(self, place: Point, within_m: float = 0.0) -> str | None:
        """Name the kind of obstacle that lies within this distance of a place, if any does."""
        kinds = {
            "a no-fly zone": self.zones,
            "a building": self.tall,
            "ground that is too high": [self.high_ground],
            "ground that --terrain does not cover": [self.unknown_ground],
        }
        point = shapely.Point(place)
        return next((kind for kind, shapes in kinds.items() if shapely.dwithin(shapes, point, within_m).any()), None)

    def nearness(self, place: Point) -> str | None:
        """Return a warning if this home is within the margin of an obstacle."""
        if self.obstacles.is_empty or (away := self.obstacles.distance(shapely.Point(place))) >= self.margin_m:
            return None
        return (
            f"Home is {away:.1f} m from {self.obstacle_near(place, away + ON_THE_EDGE_M)}, within the --margin of "
            f"{self.margin_m:g} m. The route leaves and returns by the shortest way."
        )

    def summary(self) -> dict[str, Any]:
        """Return the height and what is kept clear. The shares are of the area, and ``None`` without a raster."""
        area = self.geography.area

        def share(ground: Any) -> float | None:
            return None if self.ground is None else round(area.intersection(ground).area / area.area, 3)

        return {
            "height_m": self.height_m,
            "zones": len(self.zones),
            "buildings": len(self.tall),
            "high_ground_share": share(self.high_ground),
            "unknown_ground_share": share(self.unknown_ground),
        }

    def description(self) -> str:
        """Return the summary as sentences for the pilot."""
        summary = self.summary()
        text = "At {height_m:g} m above home, clear of {zones} no-fly zone(s) and {buildings} building(s). "
        if self.ground is None:
            text += "The ground is taken to be no higher than home; --terrain checks that."
        else:
            text += "The ground is too high in {high_ground_share:.0%} of the area, "
            text += "and unknown in {unknown_ground_share:.0%}."
        return text.format(**summary)


def line(start: Point | Way, ends: Float[np.ndarray, "*ends 2"]) -> Any:
    """One to each end. A line of no length is no geometry, so each starts a hair aside."""
    return shapely.linestrings(np.stack(np.broadcast_arrays(start + 1e-9, ends), -2))


def within(shape: Any, grid: Grid) -> Bool[np.ndarray, "rows cols"]:
    """The cells whose centres it holds."""
    return predicates.intersects_many(shape, *np.meshgrid(grid.x, grid.y))
