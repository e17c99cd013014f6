"""What the user knows of a site: its buildings, its no-fly zones and its transmitters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from specarto_jax.ground.grid import Grid
from specarto_jax.storage.files import Files

_FARTHEST_TRANSMITTER_M = 200_000  # beyond the radio horizon of any drone


def _transmitter_cell(given: Sequence[float], grid: Grid) -> tuple[float, ...]:
    if np.ndim(given) != 1 or len(given) not in (2, 3) or not np.isfinite(given).all():
        raise ValueError(f"--transmitter takes LAT,LON or LAT,LON,HEIGHT for each, not {given!r}.")
    text, place = ",".join(f"{number:g}" for number in given), np.array([given[:2]], float)
    if (in_degrees := grid.projection.crs is not None) and not (abs(given[0]) <= 90 and abs(given[1]) <= 180):
        raise ValueError(f"--transmitter {text} is not LAT,LON in degrees.")
    cell = grid.cells(grid.projection.from_degrees(place[:, ::-1]) if in_degrees else place)[0]
    if (away := np.hypot(*(cell - np.array(grid.shape) / 2)) * grid.cell_m) > _FARTHEST_TRANSMITTER_M:
        order = "latitude before longitude" if in_degrees else "x and y in the log's metres"
        raise ValueError(f"--transmitter {text} is {away / 1000:,.0f} km from the readings. Give {order}.")
    return *cell, given[2] if len(given) > 2 else math.nan


@dataclass(frozen=True)
class Surroundings:
    grid: Grid
    buildings: list[Any]
    outlines: dict[str, list[np.ndarray]]
    transmitters: Float[np.ndarray, "transmitters 3"]  # row, column and metres above the ground, or NaN
    warnings: tuple[str, ...] = ()  # of files that have no effect
    _drawn: dict[float | None, dict[str, Any]] = field(default_factory=dict)  # the buildings at each height

    @classmethod
    def read(cls, grid: Grid, buildings: Files, no_fly: Files, transmitters: Sequence[Sequence[float]]) -> Surroundings:
        named = np.array([_transmitter_cell(given, grid) for given in transmitters]).reshape(-1, 3)
        if not (buildings or no_fly):
            return cls(grid, [], {}, named)
        import shapely  # Shapely and GDAL take a while to load

        from specarto_jax.ground.areas import read_obstacles, rings

        near = None if grid.projection.crs is None else grid.projection.to_degrees(grid.metres(np.zeros((1, 2))))[0]
        site = shapely.box(*grid.bounds)
        footprints, building_warnings = read_obstacles(buildings, grid.projection, near, site)
        zones, zone_warnings = read_obstacles(no_fly, grid.projection, near, site)
        outlines = {
            "buildings": rings([each.outline for each in footprints]),
            "no_fly": rings([each.outline for each in zones]),
        }
        return cls(grid, footprints, outlines, named, (*building_warnings, *zone_warnings))

    def _built(self, above_ground_m: float | None) -> dict[str, Any]:
        if not self.buildings:
            return {}
        from specarto_jax.ground.areas import building_site

        if above_ground_m not in self._drawn:
            self._drawn[above_ground_m] = building_site(self.buildings, self.grid, above_ground_m)
        return self._drawn[above_ground_m]

    def outdoors(self, above_ground_m: float | None) -> Bool[np.ndarray, "rows cols"]:
        return self._built(above_ground_m).get("valid", np.ones(self.grid.shape, bool))

    def keywords(self, above_ground_m: float | None) -> dict[str, Any]:
        """Those of ``reconstruct``, for a flight at this height if that is known."""
        if not len(self.transmitters):
            return self._built(above_ground_m)
        apart = (self.transmitters[:, 2] - (math.nan if above_ground_m is None else above_ground_m)) / self.grid.cell_m
        return self._built(above_ground_m) | {"transmitters": np.column_stack([self.transmitters[:, :2], apart])}
