"""Statistics of all bands at once that need only weighted means over neighbouring readings."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.adaptive.quantiles import masked_quantile
from specarto_jax.types import EXACT, Measurements, squared_distances

_PATTERN_LENGTHS = (0.03, 0.1, 0.3)  # in sides of the map
_NEAREST = 0.01  # in sides of the map: nearer readings count no more than at this distance
_PAIR_SOFTENING = 0.3  # in usual gaps, likewise for the variogram
LEAST_FOR_A_PATTERN = 4  # readings
_BAND_MEAN_WEIGHT = 1e-3  # as of a reading several maps away, so that a band read only once has a prediction
Table = Float[Array, "readings bands"]
PerBand = Float[Array, " bands"]
Squares = Float[Array, "readings readings"]


class Neighbours(NamedTuple):
    readings: PerBand  # how many
    level: PerBand  # their mean
    scatter: PerBand  # variance of one reading about it
    pattern: PerBand  # z-score of how much alike near readings are
    predicted: Table  # each reading from the others
    miss: PerBand  # mean square error of that
    gap: PerBand  # mean distance to the readings behind it
    intercept: Float[Array, ""]  # of the variogram of all bands: the noise, roughly


def column_means(table: Table, weights: Array) -> PerBand:
    return (table * weights).sum(0) / (weights.sum(0) + 1e-12)


def _product(first: Array, second: Array) -> Array:
    return jnp.matmul(first, second, precision=EXACT)


def pattern_scores(centred: Table, sensed: Table, squares: Squares, side: float) -> PerBand:
    """Moran's I over its standard deviation for independent readings: the largest for a few distances."""
    count, power = sensed.sum(0) + 1e-9, (centred**2).sum(0)

    def score(length: Array) -> Array:
        near = jnp.exp(jnp.sqrt(squares) * (-1 / (length * side))) * (1 - jnp.eye(len(squares)))
        around = _product(near, sensed) * sensed
        by_chance = -power * around.sum(0) / jnp.maximum(count * (count - 1), 1)
        spread = (_product(near**2, sensed) * sensed).sum(0) - 2 * (around**2).sum(0) / count
        spread = jnp.maximum(spread + (around.sum(0) / count) ** 2, 1e-9)
        alike = (_product(near, centred) * centred).sum(0) - by_chance
        return alike / (power / jnp.maximum(count - 1, 1) * jnp.sqrt(2 * spread) + 1e-9)

    return jnp.where(count >= LEAST_FOR_A_PATTERN, jax.lax.map(score, jnp.array(_PATTERN_LENGTHS)).max(0), 0)


def _by_inverse_distance(centred: Table, sensed: Table, squares: Squares, side: float) -> tuple[Table, Table]:
    """Each reading as a weighted mean of the others, and the mean distance to those."""
    squares = squares / side**2 + _NEAREST**2
    weights = (1 - jnp.eye(len(squares))) / squares**2
    total = _product(weights, sensed) + _BAND_MEAN_WEIGHT
    distance = _product(weights * jnp.sqrt(squares), sensed) + _BAND_MEAN_WEIGHT
    return _product(weights, centred) / total, side * distance / total


def _intercept(centred: Table, sensed: Table, squares: Squares, gap: Table, miss: PerBand) -> Float[Array, ""]:
    """Of a line through half the squared differences of near readings, in which calm bands count most."""
    apart = jnp.sqrt(squares) / ((gap * sensed).sum() / (sensed.sum() + 1e-9) + 1e-3)
    weights = (1 - jnp.eye(len(apart))) * jnp.exp(-apart) / (apart + _PAIR_SOFTENING) ** 2
    calm = 1 / (miss + masked_quantile(miss, sensed.any(0), 0.5) + 1e-6) ** 2
    calm /= calm.max(where=sensed.any(0), initial=1e-30)
    pairs = weights * _product(sensed * calm, sensed.T)
    halves = weights * (_product(centred**2 * calm, sensed.T) - _product(centred * calm, centred.T))
    count, first, second = pairs.sum(), (pairs * apart).sum(), (pairs * apart**2).sum()
    intercept = (second * halves.sum() - first * (halves * apart).sum()) / (count * second - first**2 + 1e-20)
    return jnp.minimum(jnp.nan_to_num(intercept), halves.sum() / (count + 1e-20))


def compare_neighbours(readings: Measurements, side: float) -> Neighbours:
    sensed, count = readings.sensed * 1.0, readings.counts
    level, squares = column_means(readings.values, readings.repeats), squared_distances(readings.cells, readings.cells)
    centred = (readings.values - level) * sensed
    scatter = (readings.repeats * centred**2).sum(0) / jnp.maximum(count - 1, 1)
    predicted, gap = _by_inverse_distance(centred, sensed, squares, side)
    miss, pattern = column_means((centred - predicted) ** 2, sensed), pattern_scores(centred, sensed, squares, side)
    intercept = _intercept(centred, sensed, squares, gap, miss)
    return Neighbours(count, level, scatter, pattern, level + predicted, miss, column_means(gap, sensed), intercept)
