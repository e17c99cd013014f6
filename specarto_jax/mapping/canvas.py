"""The grid on which a method works, and the way between it and the user's."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from specarto_jax.numerics.grids import linear_weights

# Each side compiles once. A larger grid is shrunk to it for up to so many readings, since the network sees only so far:
# on whole street maps, a finer canvas is then up to 0.6 dB worse.
_MOST_READINGS = {48: 0, 100: 64, 160: 400, 256: math.inf}
_SMALLEST_UNSCALED = 24  # a smaller grid is enlarged, since lengths are expected to be several cells
_FULL_DETAIL_CELLS, _CELLS_PER_READING = 128 * 128, 16
Shape = tuple[int, int]


class Canvas(NamedTuple):
    """A canvas cell is ``(cell + ½) · scale − ½ + offset``."""

    grid: Shape  # the user's
    shape: Shape
    scale: Float[np.ndarray, " 2"]
    offset: Float[np.ndarray, " 2"]

    @classmethod
    def same(cls, grid: Shape) -> Canvas:
        return cls(grid, grid, np.ones(2), np.zeros(2))

    @classmethod
    def square(cls, grid: Shape, readings: int) -> Canvas:
        """One of a few fixed sizes, with the grid in its middle. It is no finer than so many readings can use."""
        longest = max(grid)
        side = next(side for side, most in _MOST_READINGS.items() if side >= longest or readings <= most)
        scale = np.full(2, 1.0 if _SMALLEST_UNSCALED <= longest <= side else side / longest)
        return cls(grid, (side, side), scale, np.floor((side - scale * grid) / 2 + 1e-6))

    @classmethod
    def fitted(cls, grid: Shape, readings: int) -> Canvas:
        """The grid, or if it is large a coarser one that still has many cells between one reading and the next."""
        if (cells := grid[0] * grid[1]) <= _FULL_DETAIL_CELLS:
            return cls.same(grid)
        shrink = min(math.sqrt(max(100 * 100, _CELLS_PER_READING * readings) / cells), 1)
        shape = max(round(grid[0] * shrink), 1), max(round(grid[1] * shrink), 1)
        return cls(grid, shape, np.divide(shape, grid), np.zeros(2))

    def cells_in(self, cells: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, "points 2"]:
        return (cells + 0.5) * self.scale - 0.5 + self.offset

    def cells_out(self, cells: Real[np.ndarray, "*points 2"]) -> Float[np.ndarray, "*points 2"]:
        return (cells - self.offset + 0.5) / self.scale - 0.5

    def grid_in(self, grid: np.ndarray) -> np.ndarray:
        """The nearest cell's value, also beyond the grid's edge."""
        rows, cols = (
            np.clip(np.floor((np.arange(new) - offset + 0.5) / scale).astype(int), 0, old - 1)
            for new, old, scale, offset in zip(self.shape, self.grid, self.scale, self.offset)
        )
        return grid[rows][:, cols]

    def grids_out(self, grids: Float[np.ndarray, "*lead rows cols"]) -> Float[np.ndarray, "*lead grid_rows grid_cols"]:
        if (self.scale == 1).all():
            row, col = self.offset.astype(int)
            return grids[..., row : row + self.grid[0], col : col + self.grid[1]]
        down, right = (
            linear_weights((np.arange(old) + 0.5) * scale - 0.5 + offset, new)
            for new, old, scale, offset in zip(self.shape, self.grid, self.scale, self.offset)
        )
        return down @ grids @ right.T


def values_at(tensor: Float[np.ndarray, "rows cols bands"], cells: np.ndarray) -> Float[np.ndarray, "points bands"]:
    """Bilinear values of a finished map at possibly fractional cells."""
    last = np.array(tensor.shape[:2]) - 1
    low = np.clip(cells, 0, last).astype(int)
    (top, left), (bottom, right) = low.T, np.minimum(low + 1, last).T
    down, across = (np.clip(cells, 0, last) - low).T[..., None]
    upper = tensor[top, left] * (1 - across) + tensor[top, right] * across
    return upper * (1 - down) + (tensor[bottom, left] * (1 - across) + tensor[bottom, right] * across) * down
