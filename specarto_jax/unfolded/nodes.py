"""The lattice on which the whole-grid design works: a node at the centre of each square patch of cells."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from specarto_jax.numerics.grids import coarse_shape, linear_weights
from specarto_jax.types import EXACT

NodeFields = Float[Array, "emitters node_rows node_cols"]
Nodes = Float[Array, "node_rows node_cols"]
NodeAxes = tuple[Float[Array, " node_rows"], Float[Array, " node_cols"]]  # where they lie, in cells
Levels = Float[Array, "emitters readings"]
_CORNERS = np.indices((2, 2)).reshape(2, 4, 1)  # steps down and right


def tent(places: Array | np.ndarray, nodes: Array | np.ndarray) -> Array:
    """Weights of linear interpolation."""
    return jnp.maximum(1 - jnp.abs(places - nodes), 0)


class Spots(NamedTuple):
    """Where the readings lie on the lattice."""

    corners: Int[Array, "4 readings"]  # the nodes around each, in row-major order
    weights: Float[Array, "4 readings"]  # bilinear
    node: Int[Array, " readings"]  # whose patch holds each
    cell: Int[Array, " readings"]  # within that patch

    def sample(self, fields: NodeFields) -> Levels:
        return (fields.reshape(len(fields), -1)[:, self.corners] * self.weights).sum(1)


class NodeGrid(NamedTuple):
    """It is known at compile time."""

    cells: tuple[int, ...]  # rows and columns of the map
    patch: int

    @property
    def shape(self) -> tuple[int, ...]:
        return coarse_shape(self.cells, self.patch)

    @property
    def axes(self) -> NodeAxes:
        down, right = (jnp.asarray(self.patch * (np.arange(count) + 0.5) - 0.5, jnp.float32) for count in self.shape)
        return down, right

    def spots(self, cells: Float[Array, "readings 2"]) -> Spots:
        last = np.array(self.shape).reshape(2, 1, 1) - 1
        places = jnp.clip(self._in_nodes(cells.T[:, None]), 0, last)
        around = places.astype(int) + _CORNERS
        down, right = jnp.clip(around, 0, last)
        nearest = jnp.clip(jnp.round(cells).astype(int), 0, np.array(self.cells) - 1)
        (row, col), (inner_row, inner_col) = jnp.divmod(nearest.T, self.patch)
        corners, node = down * self.shape[1] + right, row * self.shape[1] + col
        return Spots(corners, jnp.multiply(*tent(places, around)), node, inner_row * self.patch + inner_col)

    def enlarge(self, fields: NodeFields) -> Float[Array, "emitters rows cols"]:
        """Bilinear. Whole rows are blended with their neighbours, which is quicker than a second product."""
        (height, width), rows = self.cells, self.shape[0]
        right = linear_weights(np.asarray(self._in_nodes(np.arange(width))), self.shape[1])
        wide = jnp.matmul(jnp.pad(fields, ((0, 0), (1, 1), (0, 0)), "edge"), right.T, precision=EXACT)
        shares = tent(self._in_nodes(np.arange(self.patch))[:, None], np.arange(-1, 2)[:, None, None])
        above, own, below = (share * wide[:, start : start + rows, None] for start, share in enumerate(shares))
        return (above + own + below).reshape(len(fields), -1, width)[:, :height]

    def _in_nodes(self, places: Array | np.ndarray) -> Array | np.ndarray:
        return (places + 0.5) / self.patch - 0.5
