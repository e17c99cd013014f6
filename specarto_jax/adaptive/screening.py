"""A quick look at all bands: the receiver's noise and floor, and which bands hold more than that."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from specarto_jax.adaptive.floor import NO_FLOOR_DB
from specarto_jax.adaptive.neighbours import (
    LEAST_FOR_A_PATTERN,
    Neighbours,
    PerBand,
    Table,
    column_means,
    compare_neighbours,
)
from specarto_jax.adaptive.quantiles import masked_quantile
from specarto_jax.td.spectrum_fit import fill_unsensed
from specarto_jax.types import Measurements

_QUIET_Z, _VARIED_Z = 1.5, 3.2  # a band with less pattern may set the floor; with more it is likelier varied than flat
_LEAST_QUIET_READINGS = 3
# A few readings of a field show no pattern either, so the fewer there are the less they may scatter to count as noise.
_QUIET_DB, _READINGS_A_DB = 2.5, 12
_BOTTOM_SHARE, _LEAST_BOTTOM_READINGS = 0.2, 8
_FLAT_BOTTOM = 0.3  # variance at the bottom of a band, over that of its errors elsewhere, that shows a floor
_FLOOR_SPREAD_DB = 6.0  # a flat band that is higher above the rest is a far carrier, not the floor
_FLOOR_DOUBT_DB = 0.5  # at most, from how it differs between bands
_USUAL_NOISE_DB, _LEAST_NOISE_DB = 1.5, 0.02
_LEAST_NOISE_SHARE = 0.04  # of the error of predicting a reading from its neighbours
# Log odds that a band is not flat: for each unit of z, and the most that its scatter or its level can add.
_ODDS_A_Z, _MOST_BY_SCATTER, _MOST_BY_LEVEL = 3.0, 12.0, 9.0
_MANY_READINGS = 40  # with which a pattern would show if there were one
_LEAST_BY_PATTERN, _MOST_BY_HINTS = -3.0, 4.0  # towards reporting an emitter, which bursts of noise must not cause
# One noise band in a thousand has a pattern by chance. So a band that scatters no more than noise needs these further
# log odds to show an emitter, and none once its scatter alone gives the second.
_LIKE_NOISE, _UNLIKE_NOISE = 14.0, 25.0
_LOWEST_SHARE = 0.25  # of the flat bands, which are taken to be at the floor; the rest may hold far carriers


class Screening(NamedTuple):
    """The first six are as in ``Neighbours``."""

    readings: PerBand  # how many
    level: PerBand
    scatter: PerBand
    predicted: Table
    miss: PerBand
    gap: PerBand
    varied: PerBand  # chance that the band is not flat
    evidence: PerBand  # log odds of that, as far as they come from the places of the readings
    floor: PerBand
    floor_variance: PerBand
    noise: Float[Array, ""]  # variance of a reading at the floor
    floor_seen: Bool[Array, ""]


class _Bottom(NamedTuple):
    """The readings of each band that may be at the floor: all if it is flat, else those where it is weakest."""

    readings: PerBand  # how many
    level: PerBand
    scatter: PerBand
    highest_floor: PerBand  # the mean where it is weakest, whether or not that is flat
    flat: Bool[Array, " bands"]


def _bottoms(readings: Measurements, near: Neighbours) -> _Bottom:
    values, sensed, repeats = readings.values, readings.sensed, readings.repeats
    weakest = sensed & (near.predicted <= masked_quantile(near.predicted, sensed, _BOTTOM_SHARE))
    count, level = weakest.sum(0), column_means(values, weakest * repeats)
    scatter = (weakest * repeats * (values - level) ** 2).sum(0) / jnp.maximum(count - 1, 1)
    elsewhere = column_means(repeats * (values - near.predicted) ** 2, sensed & (near.predicted > near.level))
    piled = (near.pattern > _VARIED_Z) & (count >= _LEAST_BOTTOM_READINGS) & (scatter < _FLAT_BOTTOM * elsewhere)
    quiet = (near.pattern < _QUIET_Z) & (near.readings >= _LEAST_QUIET_READINGS)
    quiet &= near.scatter < (_QUIET_DB + near.readings / _READINGS_A_DB) ** 2
    pairs = (near.readings, count), (near.level, level), (near.scatter, scatter)
    return _Bottom(*(jnp.where(quiet, *pair) for pair in pairs), level, quiet | piled)  # type: ignore[call-arg]


def _noise(near: Neighbours, bottom: _Bottom, showing: Bool[Array, " bands"]) -> Float[Array, ""]:
    # The median of a sample variance lies below its mean, by Wilson and Hilferty's factor.
    seen = masked_quantile(bottom.scatter / (1 - 2 / (9 * jnp.maximum(bottom.readings - 1, 1))) ** 3, showing, 0.5)
    enough = near.readings >= LEAST_FOR_A_PATTERN
    guess = jnp.maximum(near.intercept, _LEAST_NOISE_SHARE * masked_quantile(near.miss, enough, 0.5))
    guess = jnp.where(enough.any(), guess, _USUAL_NOISE_DB**2)
    return jnp.maximum(jnp.where(showing.any(), seen, guess), _LEAST_NOISE_DB**2)


def screen(readings: Measurements, side: float, decibels: bool) -> Screening:
    near = compare_neighbours(readings, side)
    bottom, count = _bottoms(readings, near), near.readings
    lowest = near.level.min(where=count > 0, initial=jnp.inf) + _FLOOR_SPREAD_DB
    lowest = jnp.minimum(masked_quantile(bottom.level, bottom.flat, _LOWEST_SHARE), lowest)
    showing = bottom.flat & ((bottom.level < lowest + _FLOOR_SPREAD_DB) | (not decibels))
    noise, floored = _noise(near, bottom, showing), showing.any() & decibels
    bottom_variance = noise / jnp.maximum(_BOTTOM_SHARE * readings.repeats.sum(0), 1)
    floor = jnp.minimum(fill_unsensed(bottom.level, showing), bottom.highest_floor + jnp.sqrt(bottom_variance))
    floor = jnp.where(floored, floor, NO_FLOOR_DB)
    floor_variance = jnp.minimum(bottom_variance + jnp.nan_to_num(bottom.level.var(where=showing)), _FLOOR_DOUBT_DB**2)

    # With few readings a pattern cannot show, but scatter beyond the noise or a level above the floor can.
    by_pattern, excess = _ODDS_A_Z * (near.pattern - _VARIED_Z), jnp.maximum(near.scatter / noise, 1)
    beyond_noise = (count - 1) * (excess - 1 - jnp.log(excess)) / 2
    by_scatter = jnp.minimum(beyond_noise, _MOST_BY_SCATTER)
    by_level = jnp.clip(near.level - floor - 2 * jnp.sqrt(noise / (count + 1e-9)), 0, _MOST_BY_LEVEL)
    by_level = jnp.where(showing.any(), floored * by_level, _MOST_BY_LEVEL) / (1 + (count / _MANY_READINGS) ** 2)
    varied = jax.nn.sigmoid(by_pattern + by_scatter + by_level) * (count > 0)
    evidence = jnp.maximum(by_pattern, _LEAST_BY_PATTERN) + jnp.minimum(by_scatter + floored * by_level, _MOST_BY_HINTS)
    evidence -= _LIKE_NOISE * jnp.maximum(1 - beyond_noise / _UNLIKE_NOISE, 0)
    alike = count, near.level, near.scatter, near.predicted, near.miss, near.gap
    return Screening(*alike, varied, evidence, floor, floor_variance, noise, showing.any())
