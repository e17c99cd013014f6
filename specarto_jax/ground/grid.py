"""The map's grid on the ground: its projection, extent and cell size."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from specarto_jax.logs.positions import middle

MOST_CELLS = 4_000_000
_USUAL_SIDE = 100
Points = Float[np.ndarray, "points 2"]
Bounds = tuple[float, float, float, float]  # west, south, east, north


@dataclass(frozen=True)
class Projection:
    """From the input's coordinates to metres. ``crs`` is ``None`` for metres from an unknown origin."""

    crs: Any = None
    geographic: bool = False  # the input is longitude and latitude

    @classmethod
    def choose(cls, places: Points, geographic: bool, crs: str | None = None) -> Projection:
        """The given system, or for degrees the UTM zone of the median place (polar stereographic near a pole)."""
        if crs is None and not geographic:
            return cls()
        import pyproj

        if crs is None:
            longitude, latitude = middle(places, True)
            zone = 61 if not -80 <= latitude <= 84 else int((longitude + 180) // 6) % 60 + 1
            crs = f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}"
        try:
            found = pyproj.CRS(crs)
        except pyproj.exceptions.CRSError:
            raise ValueError(f"--crs {crs!r} is not a known reference system. Give one such as EPSG:32633.") from None
        if not found.is_projected or found.axis_info[0].unit_name not in ("metre", "meter"):
            raise ValueError(f"--crs {crs} is not in metres. Give a projected system, such as a UTM zone.")
        return cls(found, geographic)

    def _transform(self, points: Points, direction: str) -> Points:
        import pyproj

        transformer = pyproj.Transformer.from_crs("EPSG:4326", self.crs, always_xy=True)
        moved = np.stack(transformer.transform(points[:, 0], points[:, 1], direction=direction), 1)
        if not np.isfinite(moved).all():
            raise ValueError(
                f"Some positions cannot be projected to {self.crs.name}. Choose another system with --crs."
            )
        return moved

    def to_metres(self, points: Points) -> Points:
        return self._transform(points, "FORWARD") if self.geographic else points

    def from_degrees(self, points: Points) -> Points:
        """Longitude and latitude in metres. With no reference system they are taken as metres already."""
        return points if self.crs is None else self._transform(points, "FORWARD")

    def to_degrees(self, points: Points) -> Points:
        return self._transform(points, "INVERSE")

    def bounds(self, box: Bounds) -> Bounds:
        """A box in the input's coordinates, in metres."""
        west, south, east, north = box
        if not (np.isfinite(box).all() and south < north and (west < east or self.geographic)):
            raise ValueError(f"{box} is no extent: give west,south,east,north in the unit of the positions.")
        return bounds_of(self.to_metres(np.array([(west, south), (west, north), (east, south), (east, north)], float)))


def bounds_of(points: Points, margin: float = 0.0) -> Bounds:
    """The box around the points, widened by a share of its longer side."""
    (west, east), (south, north) = ((float(axis.min()), float(axis.max())) for axis in points.T)
    rim = margin * (max(east - west, north - south) or 200.0)
    return west - rim, south - rim, east + rim, north + rim


@dataclass(frozen=True)
class Grid:
    """Square cells. Row 0 is the southernmost and column 0 the westernmost."""

    projection: Projection
    west: float
    south: float
    cell_m: float
    shape: tuple[int, int]

    @classmethod
    def over(
        cls, projection: Projection, bounds: Bounds, cell_m: float | None = None, anchor: np.ndarray | None = None
    ) -> Grid:
        """Cover ``bounds``, by default with about a hundred cells along the longer side, one centred on ``anchor``."""
        west, south, east, north = bounds
        if cell_m is None:
            exact = max(east - west, north - south) / _USUAL_SIDE
            digit = 10 ** (math.floor(math.log10(exact)) - 1)
            cell_m = float(f"{math.ceil(exact / digit) * digit:.2g}")
        if not 0 < cell_m < math.inf:
            raise ValueError(f"--cell-size must be above zero, not {cell_m}.")
        if anchor is not None:
            west, south = (
                at - (math.ceil((at - edge) / cell_m) + 0.5) * cell_m for at, edge in zip(anchor, (west, south))
            )
        rows, cols = (max(math.ceil(span / cell_m - 1e-9), 1) for span in (north - south, east - west))
        if rows * cols > MOST_CELLS:
            raise ValueError(f"{rows:,} × {cols:,} cells are more than {MOST_CELLS:,}. Use a larger --cell-size.")
        return cls(projection, west, south, cell_m, (rows, cols))

    @property
    def bounds(self) -> Bounds:
        return self.west, self.south, self.west + self.shape[1] * self.cell_m, self.south + self.shape[0] * self.cell_m

    @property
    def x(self) -> Float[np.ndarray, " cols"]:
        return self.west + (np.arange(self.shape[1]) + 0.5) * self.cell_m

    @property
    def y(self) -> Float[np.ndarray, " rows"]:
        return self.south + (np.arange(self.shape[0]) + 0.5) * self.cell_m

    def cells(self, metres: Points) -> Points:
        """Fractional row and column of each point."""
        return (metres[:, ::-1] - (self.south, self.west)) / self.cell_m - 0.5

    def metres(self, cells: Points) -> Points:
        return (cells[:, ::-1] + 0.5) * self.cell_m + (self.west, self.south)

    def holds(self, cells: Points) -> np.ndarray:
        rows, cols = cells.T
        return (rows >= -0.5) & (rows <= self.shape[0] - 0.5) & (cols >= -0.5) & (cols <= self.shape[1] - 0.5)
