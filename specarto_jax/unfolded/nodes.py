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


def tent(places: Array | np.ndarray, nodes: Array | np.ndarray) -> Array:
    """Weights of linear interpolation."""
    return jnp.maximum(1 - jnp.abs(places - nodes), 0)


class Spots(NamedTuple):
    """Where the readings lie on the lattice."""

    down: Float[Array, "node_rows readings"]  # bilinear weights
    right: Float[Array, "node_cols readings"]
    node: Int[Array, " readings"]  # whose patch holds each, in row-major order
    cell: Int[Array, " readings"]  # within that patch

    def sample(self, fields: NodeFields) -> Levels:
        return (jnp.matmul(fields, self.right, precision=EXACT) * self.down).sum(1)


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
        down, right = (
            tent(jnp.clip(self._in_nodes(places), 0, count - 1), np.arange(count, dtype=np.float32)[:, None])
            for places, count in zip(cells.T, self.shape)
        )
        nearest = jnp.clip(jnp.round(cells).astype(int), 0, np.array(self.cells) - 1)
        (row, col), (inner_row, inner_col) = jnp.divmod(nearest.T, self.patch)
        return Spots(down, right, row * self.shape[1] + col, inner_row * self.patch + inner_col)

    def enlarge(self, fields: NodeFields) -> Float[Array, "emitters rows cols"]:
        places = (np.asarray(self._in_nodes(np.arange(count))) for count in self.cells)
        down, right = map(linear_weights, places, self.shape)
        tall = (jnp.matmul(down, field, precision=EXACT) for field in fields)
        return jnp.stack([jnp.matmul(field, right.T, precision=EXACT) for field in tall])

    def unfold(self, patches: Float[Array, "emitters node_rows node_cols cells"]) -> Float[Array, "emitters rows cols"]:
        """Row by row of the patches, since XLA's CPU backend would not vectorise what follows a transposition."""
        (count, rows, _, _), (height, width) = patches.shape, self.cells
        strips = [each.reshape(count, rows, -1) for each in jnp.split(patches, self.patch, -1)]
        return jnp.concatenate(strips, -1).reshape(count, rows * self.patch, -1)[:, :height, :width]

    def _in_nodes(self, places: Array | np.ndarray) -> Array | np.ndarray:
        return (places + 0.5) / self.patch - 0.5
