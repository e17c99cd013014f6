"""An emitter in a flat map: its position's posterior, as a few draws over which the map is averaged."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.adaptive.propagation.position import Known, Places, PositionPrior, locate
from specarto_jax.types import Scalar

DRAWS = 16
_LOWEST = 0.008  # of an emitter below the readings, in sides of the map
_HIGHEST = 0.2
_BEAM_SHIFT = 0.25  # of its height, by which an antenna's beam may move the peak of its field
Judge = Callable[[Places], tuple[Float[Array, " places"], Float[Array, " places"]]]


class Whereabouts(NamedTuple):
    """What the readings say of one emitter."""

    places: Float[Array, "draws 3"]  # equally likely
    slopes: Float[Array, " draws"]  # fall in level for each e-fold of distance; zero in draws without the emitter
    position: Float[Array, " 2"]
    radius: Float[Array, ""]  # about ``position``; zero for a transmitter that was named
    chance: Float[Array, ""]  # that it is there at all

    @classmethod
    def nowhere(cls, *lead: int) -> Whereabouts:
        places = jnp.ones((*lead, DRAWS, 3))  # at a height of zero, the distance to a cell could be zero
        return cls(places, jnp.zeros((*lead, DRAWS)), jnp.zeros((*lead, 2)), jnp.zeros(lead), jnp.zeros(lead))


def search(
    judge: Judge,
    shape: tuple[int, ...],
    prior_log_odds: Scalar,
    known: Known | None,
    outside: Array,
    most_cuts: Array | int,
) -> Whereabouts:
    """``judge`` gives the log Bayes factor of an emitter at each place against none, and its likeliest slope there.

    Places well beyond the map count only if ``outside``.
    """
    side = max(shape)
    prior = PositionPrior((jnp.array(shape) - 1) / 2, side, _LOWEST * side, _HIGHEST * side, known)
    places, weights, slopes, log_evidence, position, radius = locate(judge, prior, outside, most_cuts)
    chance = jax.nn.sigmoid(log_evidence + prior_log_odds)
    radius = jnp.where(radius > 0, radius + _BEAM_SHIFT * weights @ places[:, 2], 0)

    quantiles = (jnp.arange(DRAWS) + 0.5) / DRAWS
    picks = jnp.minimum((chance * jnp.cumsum(weights) < quantiles[:, None]).sum(1), len(weights) - 1)
    there = quantiles < chance
    drawn = jnp.where(there[:, None], places[picks], places[jnp.argmax(weights)])
    return Whereabouts(drawn, slopes[picks] * there, position, radius, chance)
