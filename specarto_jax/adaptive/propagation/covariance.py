"""The covariance of what the trend leaves, as a sum of terms. One that the readings cannot support fits to nothing.

The field has exponential terms over position, over height alone, and over the direction from the first emitter. The
last holds the antenna's lobes and the shadows near it, through which one height helps another. The noise has a term
for single readings, and fading along the track at three lengths. It is fitted with the field, but is no part of the
map. Detail within a bin cannot be drawn either, but counts in the map's error.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax import gp
from specarto_jax.adaptive.propagation.bins import Bins
from specarto_jax.adaptive.propagation.trend import Levels, Trend
from specarto_jax.types import Scalar

_VARIANCE_PRIOR_STD = 1.5  # of its logarithm
_LENGTH_PRIOR_STD = 0.8
_LEAST_VARIANCE = 1e-2  # dB²
_UNSEEN_DB = 20.0  # by which a field may vary far from a few places that happen to agree
_MODEL_ERROR_DB = 1.0  # is always allowed for, or further emitters would stand in for the trend's small misfit
_FEW_BINS = 4
_SHADOW_SHARE = 0.1  # of the extent: the typical length of shadowing while emitters are sought
_SHADOW_PRIOR_STD = 0.5
_AT_THE_FLOOR = 0.2  # of the field's standard deviation is left where only the floor is heard


class Hyperparameters(NamedTuple):
    """Variances are in dB², lengths in cells, and angles in radians."""

    field_variance: Array
    ground_length: Array
    vertical_length: Array
    height_variance: Array
    height_length: Array
    pattern_variance: Array
    bearing_angle: Array
    elevation_angle: Array
    reading_variance: Array
    bin_variance: Array
    short_fading_variance: Array
    medium_fading_variance: Array
    long_fading_variance: Array

    @property
    def fading_variances(self) -> tuple[Array, Array, Array]:
        return self.short_fading_variance, self.medium_fading_variance, self.long_fading_variance


def _amplitudes(levels: Levels) -> Float[Array, " points"]:
    """Shadows change a signal, but not the receiver's own noise."""
    heard = jnp.where(levels.present.any(), levels.shares.sum(0), 1)
    return _AT_THE_FLOOR + (1 - _AT_THE_FLOOR) * heard


class Inputs(NamedTuple):
    """What the field's covariance takes for each point."""

    points: Float[Array, "points 3"]
    directions: Float[Array, "points 3"]  # the horizontal part of the unit vector, and the elevation
    amplitudes: Float[Array, " points"]
    pattern_amplitudes: Float[Array, " points"]

    @classmethod
    def of(cls, points: Float[Array, "points 3"], trend: Trend, levels: Levels) -> Inputs:
        offsets = points - trend.places[0]
        towards = offsets / (jnp.linalg.norm(offsets, axis=1, keepdims=True) + trend.blurs[0])
        directions = towards.at[:, 2].set(jnp.arcsin(towards[:, 2]))
        return cls(points, directions, _amplitudes(levels), levels.shares[0])


def field_covariance(parameters: Hyperparameters, first: Inputs, second: Inputs) -> Float[Array, "first second"]:
    lengths = jnp.stack([parameters.ground_length, parameters.ground_length, parameters.vertical_length])
    angles = jnp.stack([parameters.bearing_angle, parameters.bearing_angle, parameters.elevation_angle])
    position = gp.exponential(first.points, second.points, lengths)
    height = gp.exponential(first.points[:, 2:], second.points[:, 2:], parameters.height_length[None])
    pattern = gp.exponential(first.directions, second.directions, angles)
    return (
        parameters.field_variance * jnp.outer(first.amplitudes, second.amplitudes) * position
        + parameters.height_variance * height
        + parameters.pattern_variance * jnp.outer(first.pattern_amplitudes, second.pattern_amplitudes) * pattern
    )


def field_variance(parameters: Hyperparameters, inputs: Inputs) -> Float[Array, " points"]:
    """Return the diagonal of ``field_covariance``."""
    position = parameters.field_variance * inputs.amplitudes**2
    return position + parameters.height_variance + parameters.pattern_variance * inputs.pattern_amplitudes**2


def bin_covariance(log_parameters: Float[Array, " parameters"], inputs: Inputs, bins: Bins) -> gp.Gram:
    """Return the covariance of the bins' means: that of the field, plus that of the noise."""
    parameters = Hyperparameters(*jnp.exp(log_parameters))
    fading = sum(variance * gram for variance, gram in zip(parameters.fading_variances, bins.fading))
    noise = jnp.diag(parameters.reading_variance * bins.noise + parameters.bin_variance)
    return field_covariance(parameters, inputs, inputs) + fading + noise


def hyperprior(bins: Bins, vertical_length: Scalar, field_share: Scalar) -> gp.Prior:
    """Return the prior of the logarithms. A term of the field typically has ``field_share`` of the bins' variance."""
    unseen = _UNSEEN_DB**2 / (1 + (bins.used.sum() / _FEW_BINS) ** 3)
    variance = bins.means.var(where=bins.used) + unseen + _LEAST_VARIANCE
    typical = Hyperparameters(
        field_variance=field_share * variance + unseen,
        ground_length=0.35 * bins.extent,
        vertical_length=jnp.asarray(vertical_length),
        height_variance=field_share * variance,
        height_length=jnp.asarray(vertical_length),
        pattern_variance=field_share * variance,
        bearing_angle=jnp.asarray(0.6),
        elevation_angle=jnp.asarray(0.2),
        reading_variance=bins.scatter + _LEAST_VARIANCE,
        bin_variance=0.07 * field_share * variance,
        short_fading_variance=0.02 * variance,
        medium_fading_variance=0.025 * variance,
        long_fading_variance=0.01 * variance,
    )
    stds = [_VARIANCE_PRIOR_STD if name.endswith("variance") else _LENGTH_PRIOR_STD for name in typical._fields]
    return gp.Prior(jnp.log(jnp.stack(typical)), jnp.array(stds))


def shadowing_covariance(log_parameters: Float[Array, " 4"], levels: Levels, bins: Bins) -> gp.Gram:
    """Return the covariance under which emitters are sought. The further terms would absorb what shows their place."""
    variance, length, reading_variance, bin_variance = jnp.exp(log_parameters)
    correlation = gp.exponential(bins.points, bins.points, jnp.full(3, length))
    noise = jnp.diag(reading_variance * bins.noise + bin_variance)
    return (variance + _MODEL_ERROR_DB**2) * jnp.outer(_amplitudes(levels), _amplitudes(levels)) * correlation + noise


def shadowing_prior(bins: Bins) -> gp.Prior:
    variance = bins.powers.var(where=bins.used) + _LEAST_VARIANCE
    typical = jnp.stack([0.15 * variance, _SHADOW_SHARE * bins.extent, bins.scatter + _LEAST_VARIANCE, 0.03 * variance])
    stds = jnp.array([_VARIANCE_PRIOR_STD, _SHADOW_PRIOR_STD, _VARIANCE_PRIOR_STD, _VARIANCE_PRIOR_STD])
    return gp.Prior(jnp.log(typical), stds)
