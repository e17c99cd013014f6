"""Band by band, how much of the map is flat, how much its own, and how much shared with other bands."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.adaptive.estimates import Estimate, along_bands
from specarto_jax.adaptive.grouping import ALONE, same_group
from specarto_jax.adaptive.screening import Screening
from specarto_jax.types import NEPER_DB, Measurements

_GROUP_READINGS = 40.0  # a band's own readings outweigh those of its group once it has this many
_UNHEARD_CARRIER_DB = 4.0  # what one reading at the floor leaves open elsewhere
_PRIOR_READINGS = 3  # for which the usual noise stands in a band's own scatter
PerBand = Float[Array, " bands"]


def left_out_error(readings: Measurements, left_out: Float[Array, "bands readings"]) -> PerBand:
    """The sum of its squares."""
    return (readings.sensed.T * (left_out - readings.values.T) ** 2).sum(1)


def blended(first: Estimate, second: Estimate, weights: PerBand) -> Estimate:
    """Of two maps that each own up to their errors. Their mean errs no more than they do, however they differ."""
    return jax.tree.map(lambda a, b: a + along_bands(weights, a) * (b - a), first, second)


def mixed(first: Estimate, second: Estimate, weights: PerBand) -> Estimate:
    """Of two maps of which only one is right. Where they disagree, the mixture is less sure than either."""
    blend = blended(first, second, weights)
    dissent = along_bands(weights * (1 - weights), blend.mean) * (second.mean - first.mean) ** 2
    return blend._replace(variance=blend.variance + dissent)


def over_flat(readings: Measurements, screening: Screening, own: Estimate, fitted: Bool[Array, " bands"]) -> Estimate:
    """Each band's own field as far as the band is likely to have one, and flat for the rest."""
    count, varied = readings.counts, screening.varied * fitted
    scatter = (count * screening.scatter + _PRIOR_READINGS * screening.noise) / (count + _PRIOR_READINGS)
    variance = scatter / jnp.maximum(readings.repeats.sum(0), 1) + (_UNHEARD_CARRIER_DB / jnp.maximum(count, 1)) ** 2
    level = screening.level
    estimate = mixed(Estimate(level[:, None, None], variance[:, None, None], level[:, None], scatter), own, varied)
    at_floor = jnp.exp(jnp.minimum(along_bands(screening.floor, own.mean) - own.mean, 0) * (2 / NEPER_DB))
    of_floor = along_bands(varied * screening.floor_variance, own.mean) * at_floor
    return estimate._replace(variance=estimate.variance + of_floor)


def best_weights(readings: Measurements, groups: Int[Array, " bands"], apart: Estimate, shared: Estimate) -> PerBand:
    """The weight of ``shared`` beside ``apart`` that best predicts the readings left out of both."""
    lead, miss = (readings.sensed.T * (each - apart.left_out) for each in (shared.left_out, readings.values.T))
    agreement, contrast, count = (lead * miss).sum(1), (lead**2).sum(1) + 1e-9, readings.counts
    together = same_group(groups)
    usual = jnp.clip(together @ agreement / (together @ contrast + 1e-9), 0, 1)
    weights = usual + count / (count + _GROUP_READINGS) * (agreement / contrast - usual)
    return jnp.where(groups == ALONE, 0, jnp.clip(weights, 0, 1))
