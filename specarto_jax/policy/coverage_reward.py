"""What the shipped policy is paid for."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.policy.coverage import QUIET_WORTH, READ, UNREAD, Coverage, Nodes
from specarto_jax.survey import SurveyConfig
from specarto_jax.survey.lattice import Lattice
from specarto_jax.types import TINY

_REMOTENESS = 1.5  # the charge for each e-fold of squared gap beyond UNREAD. At a third of it, islands are left unread
# How much an edge along the border counts, on sites so many lanes' nodes wide. At zero, corners are left unread, which
# costs 0.6 dB. Where the way round takes the whole battery, a high weight leaves the middle unread instead.
_SITE_SIDES, _ALONG_THE_BORDER = (16.0, 24.0), (0.75, 2.5)
_ALONG_A_BUILDING = 0.5


def _error(coverage: Coverage, stake: Nodes) -> Float[Array, ""]:
    """A stand-in for the field's error. Far ground counts little more than other unread ground.

    Otherwise the first few readings would earn nearly all that there is to earn.
    """
    beyond = _REMOTENESS * jnp.log(jnp.maximum(coverage.squared_gap / UNREAD, 1))
    return (stake * (jnp.minimum(coverage.squared_gap, UNREAD) + beyond)).sum() / coverage.spread


def _fringe(coverage: Coverage, lattice: Lattice) -> Float[Array, ""]:
    """The length of the edge of unread ground. Scraps, which are dear to come back for, have much of it."""
    unread = jnp.pad(jnp.clip((coverage.squared_gap - READ) / (UNREAD - READ), 0, 1) * lattice.useful, 1)
    side = jnp.sqrt(lattice.reachable.sum()) / coverage.spread
    border = jnp.interp(side, jnp.array(_SITE_SIDES), jnp.array(_ALONG_THE_BORDER))
    weights = jnp.where(lattice.useful, 1, jnp.where(lattice.reachable, _ALONG_A_BUILDING, border))
    weights = jnp.pad(weights, 1, constant_values=border)
    down = jnp.abs(unread[1:] - unread[:-1]) * weights[1:] * weights[:-1]
    right = jnp.abs(unread[:, 1:] - unread[:, :-1]) * weights[:, 1:] * weights[:, :-1]
    return down.sum() + right.sum()


def _band_gain(before: Coverage, after: Coverage) -> Float[Array, ""]:
    """The rise in the log counts of the bands, the loud ones counting most. It makes no band safe to forget."""
    weights = after.power + QUIET_WORTH
    return weights @ jnp.maximum(jnp.log((1 + after.counts) / (1 + before.counts)), 0) / weights.sum()


def sensing_shares(config: SurveyConfig) -> Float[Array, " widths"]:
    """What each width costs, as a share of a move with the widest."""
    joules = jnp.array([config.sensing_j(width) for width in config.widths])
    return joules / (config.move_j + joules.max() + TINY)


@dataclass(frozen=True)
class CoverageReward:
    """The falls in the stand-in's error, the fringe and the log error, and the bands' gain, less the sensing.

    The last step is also charged for the error that is left.

    Attributes:
        error_weight: so that a move over new ground earns about one.
        fringe_weight: of the edge of unread ground.
        band_weight: of the rise in the bands' log counts.
        log_error_weight: of the spectrum's in the stand-in, and of the true NMSE in a real survey.
        sensing_price: for a move's worth of joules. Narrow windows pay only at the end, far beyond the discount.
        final_weight: of the log error that is left.
    """

    error_weight: float = 0.1
    fringe_weight: float = 0.25
    band_weight: float = 25.0
    log_error_weight: float = 1.0
    sensing_price: float = 0.7
    final_weight: float = 8.0

    def __call__(
        self,
        before: Coverage,
        after: Coverage,
        stake: Nodes,
        lattice: Lattice,
        log_fall: Array,
        sensing: Array,
        last: Array,
    ) -> Float[Array, ""]:
        return (
            self.error_weight * (_error(before, stake) - _error(after, stake))
            + self.fringe_weight * (_fringe(before, lattice) - _fringe(after, lattice))
            + self.band_weight * _band_gain(before, after)
            + self.log_error_weight * log_fall
            - self.sensing_price * sensing
            - self.final_weight * last * after.log_error(stake)
        )
