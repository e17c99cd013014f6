"""Bands that no reading covers. The guess and its error are both found by leaving sensed bands out."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from specarto_jax.adaptive.quantiles import ninth_decile
from specarto_jax.td.spectrum_fit import nearest_sensed
from specarto_jax.types import EXACT, Z90

_GAPS = (1, 2, 4, 8)  # distances to the nearest sensed band for which the guess is tried
_PLACES = 12  # on a side, at which it is scored
_PRIOR_BANDS = 5.0  # with this many sensed, the scatter among them counts as much as what air is usually like
_USUAL_SPREAD_DB = 12.0  # between the bands of unknown air
_MISS_RANGE = (1e-3, 30.0)  # of a guess, in usual misses
_STEP_WEIGHT = 2.0  # of the difference between a band's neighbours, beside the spread of all bands
Bands = Float[Array, "bands rows cols"]


def _guesses(sensed: Bool[Array, " bands"], gap: Array | int) -> tuple[Float[Array, "bands bands"], ...]:
    """Weights of a line between the nearest sensed bands ``gap`` or more away, of their difference, and of a mean."""
    index = jnp.arange(len(sensed))
    below, above, share = (each[:, None] for each in nearest_sensed(sensed, gap))
    lower, upper = index == below, index == above
    others = sensed & (jnp.abs(index - index[:, None]) >= gap)
    return (
        (1 - share) * lower + share * upper,
        1.0 * upper - lower,
        others / jnp.maximum(others.sum(1, keepdims=True), 1),
    )


def _mixed(weights: Float[Array, "mixes bands"], maps: Float[Array, "bands *places"]) -> Float[Array, "mixes *places"]:
    return jnp.einsum("kl,l...->k...", weights, maps, precision=EXACT)


def _usual_miss(line: Array, step: Array, maps: Array, sensed: Array, decibels: bool) -> Array:
    """The shape of the error over bands and places, up to a factor."""
    weights = (sensed / jnp.maximum(sensed.sum(), 1))[None]
    spread = _mixed(weights, (maps - _mixed(weights, maps)) ** 2)
    return jnp.sqrt(spread + (0 if decibels else line**2) + (_STEP_WEIGHT * step) ** 2 + 1e-6)


def fill_bands(
    mean: Bands, variance: Bands, sensed: Bool[Array, " bands"], valid: Bool[Array, "rows cols"], decibels: bool
) -> tuple[Bands, Bands]:
    """Each unsensed band lies between a line through its neighbours and the mean of all bands."""
    some = tuple(slice(side // _PLACES // 2, None, max(side // _PLACES, 1)) for side in valid.shape)
    few = mean[:, *some]

    def tried(gap: Array) -> tuple[Array, Array]:
        line, step, average = _guesses(sensed, gap)
        counted = (sensed & (average.sum(1) > 0))[:, None, None] * (valid[some] + 1e-3)
        line, step, average = (_mixed(weights, few) for weights in (line, step, average))
        lean = (counted * (line - average) * (few - average)).sum() / ((counted * (line - average) ** 2).sum() + 1e-9)
        lean = jnp.clip(lean, 0, 1)
        misses = jnp.abs(average + lean * (line - average) - few) / _usual_miss(line, step, few, sensed, decibels)
        return lean, ninth_decile(misses, counted, *_MISS_RANGE) / Z90

    leans, factors = jax.lax.map(tried, jnp.array(_GAPS))
    index = jnp.arange(len(sensed))
    gap = jnp.where(sensed, jnp.abs(index - index[:, None]), len(sensed)).min(1) * 1.0
    lean, factor = (jnp.interp(gap, jnp.array(_GAPS) * 1.0, each) for each in (leans, factors))
    line, step, average = _guesses(sensed, 1)
    guess = average + lean[:, None] * (line - average)
    miss = factor[:, None, None] * _usual_miss(_mixed(line, mean), _mixed(step, mean), mean, sensed, decibels)
    ignorance = (1 / (1 + (sensed.sum() / (_PRIOR_BANDS * jnp.sqrt(gap + 1e-3))) ** 4))[:, None, None]
    usual = _USUAL_SPREAD_DB**2 if decibels else _mixed(average, mean**2 + variance)
    unsure = miss**2 + ignorance * usual + _mixed(guess**2, variance)
    known = sensed[:, None, None]
    return jnp.where(known, mean, _mixed(guess, mean)), jnp.where(known, variance, unsure)
