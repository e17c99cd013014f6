"""What the places of the strongest readings say of an emitter's place, whatever the shadows do to the rest."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.adaptive.propagation.bins import Bins
from specarto_jax.adaptive.propagation.position import Places

_STRONGEST = 4
_DECAY = 0.7  # of each one's weight beside the one before, since they are neighbours
_EXPONENT = 4.0  # for about 3 dB of shadowing on a slope of 10 dB for each e-fold of distance
_STRAY = 0.03  # the probability that a strong reading has another cause
_BLUR = 0.02  # of the extent: about half a bin


def strongest_log_likelihood(bins: Bins, share: Float[Array, " bins"]) -> Callable[[Places], Float[Array, " places"]]:
    """Return the log Bayes factor, by place, that the strongest bins are the ones they are.

    With Gumbel errors about a log-distance law, a bin is the strongest with odds that fall as a power of its distance
    (Luce's choice rule). Only the bins in which the emitter has the larger ``share`` of the power compete.
    """
    competing = share > 0.5
    strongest = jax.lax.top_k(jnp.where(competing, bins.powers, -jnp.inf), _STRONGEST)[1]
    weights = competing[strongest] * _DECAY ** jnp.arange(_STRONGEST)

    def log_likelihood(places: Places) -> Array:
        squares = ((places[:, None] - bins.points) ** 2).sum(2) + (_BLUR * bins.extent) ** 2
        odds = (squares / bins.extent**2) ** (-_EXPONENT / 2)
        chances = odds[:, strongest] / ((odds * competing).sum(1, keepdims=True) + 1e-20)
        return (weights * jnp.log(_STRAY + (1 - _STRAY) * competing.sum() * chances)).sum(1)

    return log_likelihood
