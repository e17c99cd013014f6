"""Where to sense next, and in which band."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.numerics.grids import gaussian_weights
from specarto_jax.survey.config import SurveyConfig
from specarto_jax.survey.lattice import Lattice, Node, manhattan, path_distances
from specarto_jax.types import EXACT, TINY, Scalar

_TIED = 1e-4  # of the largest uncertainty on offer


class Target(NamedTuple):
    """Where to sense next.

    Attributes:
        node: on the lattice.
        band: the centre of the window.
        distances: moves from each node to it.
    """

    node: Node
    band: Int[Array, ""]
    distances: Int[Array, "node_rows node_cols"]


class Search(NamedTuple):
    """Whether targets are sought nearby or anywhere."""

    levels: Float[Array, " 2"]  # mean uncertainty at the last two updates, the older first
    global_left: Int[Array, ""]

    def after_update(self, level: Float[Array, ""], config: SurveyConfig) -> Search:
        stalled = (level > (1 - config.stall_share) * self.levels[0]) & (self.global_left == 0)
        left = jnp.where(stalled, config.global_updates, jnp.maximum(self.global_left - 1, 0))
        return Search(jnp.stack([self.levels[1], level]), left)


def blur(
    uncertainty: Float[Array, "node_rows node_cols bands"], nodes: float
) -> Float[Array, "node_rows node_cols bands"]:
    """Gaussian smoothing over the lattice, with nothing beyond its edge."""
    if not nodes:
        return uncertainty
    down, right = (gaussian_weights(count, nodes) for count in uncertainty.shape[:2])
    return jnp.einsum("ai,bj,ijk->abk", down, right, uncertainty, precision=EXACT)


def frequency_score(
    uncertainty: Float[Array, "node_rows node_cols bands"],
    visits: Int[Array, "node_rows node_cols bands"],
    penalty: float,
) -> Float[Array, "node_rows node_cols bands"]:
    """``U − β_f V``, where V is how often a band was sensed anywhere, over the count of the most sensed one.

    Args:
        uncertainty: U, at each node and band.
        visits: how often each was sensed there.
        penalty: β_f.

    Returns:
        The score of each node and band.
    """
    per_band = visits.sum((0, 1))
    return uncertainty - penalty * per_band / jnp.maximum(per_band.max(), 1)


def _first_best(scores: Float[Array, " options"], unit: Scalar) -> Int[Array, ""]:
    """Ties are common, and rounding, which varies with the batch size, must not be what breaks them."""
    return jnp.argmax(scores >= scores.max() - _TIED * unit)


def select_target(
    uncertainty: Float[Array, "node_rows node_cols bands"],
    visits: Int[Array, "node_rows node_cols bands"],
    lattice: Lattice,
    here: Node,
    anywhere: Bool[Array, ""],
    config: SurveyConfig,
    distances: Callable[[Array, Node], Array] = path_distances,
) -> Target:
    """The candidate with the highest ``λ_u U_sp +`` the score of its best unobserved band.

    Args:
        uncertainty: U, at each node and band.
        visits: how often each was sensed there.
        lattice: where the drone can go.
        here: its node.
        anywhere: whether to look beyond ``local_radius``.
        config: the rules.
        distances: gives the moves to the target from each node.

    Returns:
        The target.

    Example:
        >>> from specarto_jax.survey import make_lattice
        >>> ground, here = jnp.ones((16, 16), bool), jnp.zeros(2, int)
        >>> uncertainty, visits = jnp.zeros((4, 4, 8)).at[1, 2, 5].set(1), jnp.zeros((4, 4, 8), int)
        >>> lattice = make_lattice(ground, ~ground, here, step=4)
        >>> target = select_target(uncertainty, visits, lattice, here, jnp.array(False), SurveyConfig(bands=8))
        >>> target.node.tolist(), int(target.band), int(target.distances[0, 0])
        ([1, 2], 5, 3)
    """
    cells_away = config.step * manhattan(lattice.useful.shape, here)
    candidates = lattice.useful & (visits == 0).any(-1) & (cells_away > 0)
    nearby = candidates & (cells_away <= config.local_radius)
    candidates = jnp.where(anywhere | ~nearby.any(), candidates, nearby)
    unit: Scalar = jnp.where(candidates, uncertainty.max(-1), 0).max() + TINY
    if not config.paper:
        # The penalty is a pure number, so uncertainty is taken relative to the largest on offer.
        uncertainty, unit = uncertainty / unit, 1.0
    scores = jnp.where(visits == 0, frequency_score(uncertainty, visits, config.revisit_penalty), -jnp.inf)
    merit = jnp.where(candidates, config.spatial_weight * uncertainty.mean(-1) + scores.max(-1), -jnp.inf)
    best = jnp.stack(jnp.divmod(_first_best(merit.ravel(), unit), merit.shape[1]))
    node = jnp.where(candidates.any(), best, here)
    return Target(node, _first_best(scores[node[0], node[1]], unit), distances(lattice.legal, node))
