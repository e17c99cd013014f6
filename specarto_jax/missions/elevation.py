"""The ground as an obstacle: where it is too high to overfly, and where its height is unknown."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Float
from rasterio.features import shapes
from rasterio.transform import Affine

from specarto_jax.ground.grid import Grid
from specarto_jax.ground.projection import Points, Projection
from specarto_jax.ground.terrain import Terrain
from specarto_jax.missions.geography import Point

_MOST_CELLS = 1_000_000
_FINEST_CELL_M = 1.0
_NEAREST_SQUARES = 3  # of a log, whose heights stand for that of home
_HIGHEST_SQUARES = 3  # that must all be too high, so that one stray fix does not stop a plan


class ElevationGrid(NamedTuple):
    """The highest ground in each cell of a fine grid, in metres, or NaN where it is unknown."""

    grid: Grid
    highest: Float[np.ndarray, "rows cols"]

    @classmethod
    def sample(cls, terrain: Terrain, projection: Projection, window: Any) -> ElevationGrid:
        cell_m = max((window.area / _MOST_CELLS) ** 0.5, _FINEST_CELL_M)
        grid = Grid.over(projection, window.bounds, cell_m)
        centres = np.stack(np.meshgrid(grid.x, grid.y), -1).reshape(-1, 2)
        highest = terrain.elevations(projection.to_degrees(centres), radius_m=cell_m)
        return cls(grid, highest.reshape(grid.shape))

    def unknown(self) -> Any:
        """Return the ground that no raster covers."""
        return self._outline(np.isnan(self.highest))

    def above(self, elevation_m: float) -> Any:
        """Return the ground that is higher than this."""
        return self._outline(self.highest > elevation_m)

    def highest_under(self, shape: Any) -> float:
        """Return the highest known ground within the shape's bounding box."""
        corners = self.grid.cells(np.reshape(shape.bounds, (2, 2)))
        first, last = np.clip(np.rint(corners).astype(int), 0, np.subtract(self.grid.shape, 1))
        return float(np.fmax.reduce(self.highest[first[0] : last[0] + 1, first[1] : last[1] + 1], None))

    def _outline(self, cells: Bool[np.ndarray, "rows cols"]) -> Any:
        """Return polygons that cover these cells, without the stairs of their edges."""
        cell_m = self.grid.cell_m
        transform = Affine(cell_m, 0, self.grid.west, 0, cell_m, self.grid.south)
        traced = [shapely.geometry.shape(each) for each, _ in shapes(cells.astype(np.uint8), cells, 4, transform)]
        smoothed = shapely.simplify(np.array(traced, object), cell_m)
        return shapely.union_all([shapely.Polygon(), *shapely.buffer(smoothed, 1.5 * cell_m, quad_segs=2)])


def logged_rise(metres: Points, heights: Float[np.ndarray, " places"], window: Any, home: Point) -> float:
    """Return how far the logged heights within ``window`` rise above those nearest to home."""
    places = shapely.points(metres)
    within = np.sort(heights[shapely.intersects(window, places)])
    if len(within) < _HIGHEST_SQUARES:
        return -np.inf
    nearest = np.argsort(shapely.distance(places, shapely.Point(home)))[:_NEAREST_SQUARES]
    return float(within[-_HIGHEST_SQUARES] - np.median(heights[nearest]))
