"""The map's grid on the ground: its extent and cell size."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from specarto_jax.ground.projection import Bounds, Points, Projection

MOST_CELLS = 4_000_000
_USUAL_SIDE = 100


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
