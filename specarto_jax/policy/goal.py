"""The far goal: the unread ground that is most worth a journey, and the way there.

The scent fades within a few lanes. Alone, it leaves the drone on one side of a wide building, or in a courtyard.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from specarto_jax.policy.coverage import READ, Coverage, Nodes
from specarto_jax.survey.lattice import Lattice, Node, lowest_node, manhattan, path_distances
from specarto_jax.types import Scalar, bell

# All three are in lanes' nodes.
_PATCH = 1.5  # about a node, over which unread ground adds to its worth
_JOURNEY = 20.0  # the moves that take an e-fold off a goal's worth
_LONG_DETOUR = 4.0  # beyond the straight way, at which ground is half hidden from the actor


class Goal(NamedTuple):
    """It is chosen only at map updates, since it takes two searches for paths."""

    distances: Int[Array, "node_rows node_cols"]  # the fewest moves to it
    worth: Float[Array, ""]  # the stake times the squared gap that is left about it
    directness: Nodes  # one where the drone could fly straight, and near zero behind a wall

    @classmethod
    def none(cls, lattice: Lattice) -> Goal:
        return cls(jnp.zeros_like(lattice.to_home), jnp.float32(0), jnp.ones(lattice.useful.shape))

    @classmethod
    def chosen(cls, coverage: Coverage, stake: Nodes, lattice: Lattice, node: Node, moves: Scalar) -> Goal:
        """For a drone at ``node`` with so many moves left."""
        patch = _PATCH * coverage.spread
        down, right = (bell(jnp.arange(count)[:, None] - np.arange(count), patch) for count in stake.shape)
        unread = stake * jnp.maximum(coverage.squared_gap - READ, 0)
        worth = lattice.useful * (down @ unread @ right) / (2 * np.pi * patch**2)
        away = path_distances(lattice.legal, node)
        best = lowest_node(-worth * (away <= moves) * jnp.exp(-away / (_JOURNEY * coverage.spread)))
        detour = (away - manhattan(stake.shape, node)) / (_LONG_DETOUR * coverage.spread)
        return cls(path_distances(lattice.legal, best), worth[best[0], best[1]], 1 / (1 + detour**2))
