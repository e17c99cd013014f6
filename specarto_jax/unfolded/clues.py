"""What a stage's network is shown of one emitter's field, scaled to about unit size.

Shadows run along the lines from the emitter, and a network of a few small layers could not follow one for far. So it
is also shown what lies on the line through each node.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.types import EXACT, Scalar
from specarto_jax.unfolded.grid_steps import LEAST_EVIDENCE, LocalFit, Scale
from specarto_jax.unfolded.nodes import Nodes, tent

CLUES = 16
# Weights by the share of the way to a node at which its line is sampled: rounded from a run in which they were learned.
_FOR_WALLS = {0.25: 0.17, 0.5: 0.23, 0.7: 0.25, 0.87: 0.35}
_FOR_LEVELS = {0.8: 0.3, 1.15: 0.4, 1.35: 0.3}
_PEAKEDNESS = 4.5  # a node that is one spread brighter is e to this power as likely to hold the emitter
_FAINTEST_NEPERS = 30  # denormal numbers are slow
_FARTHEST = 35.0  # nodes: the diagonal of a training scene
_LARGEST_CLUE = 8  # keeps training stable


def likely_place(levels: Nodes) -> tuple[Scalar, Scalar]:
    """The row and column, in nodes, of a soft maximum of ``levels``, which are in spreads."""
    odds = jnp.exp(jnp.maximum(_PEAKEDNESS * (levels - levels.max()), -_FAINTEST_NEPERS))
    row, col = ((odds * index).sum() / odds.sum() for index in np.indices(levels.shape, np.float32))
    return row, col


def along_lines(grids: list[Nodes], weights: dict[float, float], row: Scalar, col: Scalar) -> list[Nodes]:
    """Weighted sums of each grid along the line from a place through each node. Beyond the lattice it counts as zero.

    The points at one share of the way are the lattice shrunk about that place, so all lines are two matrix products.
    """
    (rows, cols), (shares, factors) = grids[0].shape, np.array(list(weights.items()), np.float32).T
    down, right = np.arange(rows, dtype=np.float32), np.arange(cols, dtype=np.float32)
    to_rows = tent((row + shares * (down[:, None] - row)).reshape(-1, 1), down)
    to_cols = factors[:, None, None] * tent(col + shares[:, None, None] * (right - col), right[:, None])
    shrunk = (jnp.matmul(to_rows, grid, precision=EXACT).reshape(rows, -1) for grid in grids)
    return [jnp.matmul(grid, to_cols.reshape(-1, cols), precision=EXACT) for grid in shrunk]


def _sightlines(levels: Nodes, evidence: Nodes, built: Nodes) -> list[Nodes]:
    """Where the emitter is, the walls in the way, and how much higher the readings in line are."""
    row, col = likely_place(jax.lax.stop_gradient(levels))
    down, right = np.indices(levels.shape, np.float32)
    distance = jnp.sqrt((down - row) ** 2 + (right - col) ** 2 + 1)
    capped = jnp.minimum(distance, _FARTHEST)
    walls = capped * along_lines([built], _FOR_WALLS, row, col)[0]
    read, read_level = along_lines([evidence, evidence * levels], _FOR_LEVELS, row, col)
    bearing = [(down - row) / distance, (right - col) / distance, jnp.log(capped) - 2]
    rise = (read_level - read * levels) / (read + LEAST_EVIDENCE)
    return [*bearing, jnp.log(1 + walls), 2 / (1 + 4 * walls) - 1, 3 * rise]


def slopes(levels: Nodes) -> tuple[Nodes, Nodes]:
    """``jnp.gradient``, in one pass and for a lattice of any size."""
    padded = jnp.pad(levels, 1, "edge")
    rows_apart, cols_apart = (np.array([1 + (0 < i < n - 1) for i in range(n)], np.float32) for n in levels.shape)
    down, right = padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2]
    return down / rows_apart[:, None], right / cols_apart


def stage_clues(
    levels: Nodes, fit: LocalFit, scale: Scale, built: Nodes, reach: Scalar, decibels: float
) -> Float[Array, "node_rows node_cols clues"]:
    """``levels`` and ``fit`` are in spreads, and ``levels`` from the mean."""
    down, right = slopes(levels)
    darkness = jnp.exp(-jnp.maximum(levels + scale.mean / scale.spread, 0))
    clues = [
        *(levels, darkness, 3 * down, 3 * right),
        *(2 * fit.change, 2 * fit.scatter, jnp.log(fit.evidence) / 2),
        *(jnp.full_like(levels, each) for each in (scale.scarcity, jnp.log(reach), decibels)),
        *_sightlines(levels, fit.evidence, built),
    ]
    return jnp.stack([jnp.clip(each, -_LARGEST_CLUE, _LARGEST_CLUE) for each in clues], -1)
