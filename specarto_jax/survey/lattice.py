"""The cells that a drone can stop at, the moves between them, and path distance around obstacles."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Real

MOVES = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])  # stay, down, up, right, left
UNREACHABLE = 10**6
_NEAR_MOVES = 8  # a nearby target is three moves off, and a way round a wall a few more
Node = Int[Array, " 2"]


class Lattice(NamedTuple):
    """Every ``step``-th row and column through the start.

    Attributes:
        axes: the nodes' rows and columns on the grid.
        legal: the move stays on the grid and crosses no no-fly cell.
        useful: can be reached and sampled.
        to_home: the fewest moves from each node.
    """

    axes: tuple[Int[Array, " node_rows"], Int[Array, " node_cols"]]
    legal: Bool[Array, "5 node_rows node_cols"]
    useful: Bool[Array, "node_rows node_cols"]
    to_home: Int[Array, "node_rows node_cols"]

    @property
    def reachable(self) -> Bool[Array, "node_rows node_cols"]:
        """The nodes that some moves lead to from home."""
        return self.to_home < UNREACHABLE

    def cell(self, node: Node) -> Int[Array, " 2"]:
        """Where a node lies.

        Args:
            node: its row and column on the lattice.

        Returns:
            Those on the grid.
        """
        return jnp.stack([self.axes[0][node[0]], self.axes[1][node[1]]])

    def with_home(self, cell: Int[Array, " 2"]) -> Lattice:
        """Move home.

        Args:
            cell: on the grid.

        Returns:
            The lattice whose home is the node nearest to it, of those that can be reached.
        """
        gap = (self.axes[0] - cell[0])[:, None] ** 2 + (self.axes[1] - cell[1]) ** 2
        nearest = lowest_node(jnp.where(self.reachable, gap, jnp.inf))
        return self._replace(to_home=path_distances(self.legal, nearest))


def after_each_move(grid: Array, outside: int) -> Array:
    """For each of the five moves, the grid's value where it ends."""
    rows, cols = grid.shape
    padded = jnp.pad(grid, 1, constant_values=outside)
    return jnp.stack([padded[1 + down : 1 + down + rows, 1 + right : 1 + right + cols] for down, right in MOVES])


def around(grid: Array, node: Node) -> Array:
    """The grid's value where each of the five moves from ``node`` ends, held at the edge."""
    ends = jnp.clip(node + MOVES, 0, jnp.array(grid.shape[:2]) - 1)
    return grid[ends[:, 0], ends[:, 1]]


def lowest_node(grid: Real[Array, "node_rows node_cols"]) -> Node:
    return jnp.stack(jnp.divmod(jnp.argmin(grid), grid.shape[1]))


def manhattan(shape: tuple[int, ...], node: Node) -> Int[Array, "node_rows node_cols"]:
    return jnp.abs(jnp.arange(shape[0]) - node[0])[:, None] + jnp.abs(jnp.arange(shape[1]) - node[1])


def _relaxed(legal: Bool[Array, "5 node_rows node_cols"], distances: Array) -> Array:
    through = jnp.where(legal, after_each_move(distances, UNREACHABLE) + 1, UNREACHABLE)
    return jnp.minimum(distances, through.min(0))


def path_distances(legal: Bool[Array, "5 node_rows node_cols"], goal: Node) -> Int[Array, "node_rows node_cols"]:
    """The fewest moves from each node to ``goal``."""
    unknown = jnp.full(legal.shape[1:], UNREACHABLE, jnp.int32)
    start = unknown.at[goal[0], goal[1]].set(0), unknown
    return jax.lax.while_loop(
        lambda pair: (pair[0] != pair[1]).any(), lambda pair: (_relaxed(legal, pair[0]), pair[0]), start
    )[0]


def near_distances(legal: Bool[Array, "5 node_rows node_cols"], goal: Node) -> Int[Array, "node_rows node_cols"]:
    """``path_distances`` at a fixed cost. Beyond a few moves from ``goal`` they take no heed of walls."""
    straight = manhattan(legal.shape[1:], goal)
    start = jnp.where(straight == 0, 0, UNREACHABLE)
    found = jax.lax.scan(lambda known, _: (_relaxed(legal, known), None), start, length=_NEAR_MOVES)[0]
    return jnp.where(found < UNREACHABLE, found, _NEAR_MOVES + straight)


def make_lattice(
    valid: Bool[Array, "rows cols"], no_fly: Bool[Array, "rows cols"], start: Int[Array, " 2"], step: int
) -> Lattice:
    """Where a drone can go.

    Args:
        valid: true where a cell can be sampled.
        no_fly: true where no move may enter or cross.
        start: the cell of take-off, which is home.
        step: cells in one move.

    Returns:
        The lattice.
    """
    rows, cols = (start[i] % step + step * jnp.arange(-(-valid.shape[i] // step)) for i in (0, 1))

    def at(grid: Array, down: int, right: int, outside: bool) -> Array:
        index = grid.at[rows[:, None] + down, cols + right]
        return index.get(mode="fill", fill_value=outside, wrap_negative_indices=False)

    legal = jnp.stack([~jnp.stack([at(no_fly, *(move * i), True) for i in range(step + 1)]).any(0) for move in MOVES])  # type: ignore[call-arg]
    to_home = path_distances(legal, start // step)
    return Lattice((rows, cols), legal, at(valid, 0, 0, False) & (to_home < UNREACHABLE), to_home)
