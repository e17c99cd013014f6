"""A band's map: the Gaussian process about its emitters' trend, conditioned on the bins."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax import gp
from specarto_jax.adaptive.propagation.bins import Bins
from specarto_jax.adaptive.propagation.covariance import (
    Hyperparameters,
    Inputs,
    bin_covariance,
    field_covariance,
    field_variance,
    hyperprior,
)
from specarto_jax.adaptive.propagation.trend import PRIOR_STDS, Levels, Trend
from specarto_jax.types import EXACT, Scalar

_BLUR = 0.3  # of an emitter's radius. Its peak is drawn no sharper than its place is known
# The trend was fitted to mean powers, but the map is of mean decibels, which also fall where drop-outs grow.
_SLOPE_STD = 6.0  # in dB, of the slope and of the constant
_RADIUS_IN_STDS = 2.15  # of a circle that holds nine tenths of a Gaussian


class Field(NamedTuple):
    trend: Trend
    parameters: Hyperparameters
    inputs: Inputs
    centres: Float[Array, " coefficients"]  # of the loadings
    loadings: Float[Array, "coefficients bins"]
    solver: gp.Solver
    residuals: Float[Array, " bins"]
    offset: Float[Array, ""]  # taken out of the residuals
    fading_variance: Float[Array, ""]  # of a typical bin


def _loadings(trend: Trend, levels: Levels) -> Float[Array, "coefficients points"]:
    stds = jnp.asarray(PRIOR_STDS)[trend.antennas]
    return levels.loadings(stds.at[:, 1].set(_SLOPE_STD).at[:, 0].set(_SLOPE_STD))


def fit_field(bins: Bins, trend: Trend, vertical_length: Scalar, field_share: Scalar) -> Field:
    """Fit the covariance about the trend, whose coefficients stay free to adjust."""
    trend = trend._replace(blurs=jnp.hypot(trend.blurs, _BLUR * trend.radii))
    levels = trend.at(bins.points)
    inputs = Inputs.of(bins.points, trend, levels)
    centres = _loadings(trend, levels).mean(1, where=bins.used)
    loadings = _loadings(trend, levels) - centres[:, None]
    of_trend = jnp.matmul(loadings.T, loadings, precision=EXACT)
    offset = (bins.means - levels.total).mean(where=bins.used)
    residuals = (bins.means - levels.total - offset) * bins.used
    prior = hyperprior(bins, vertical_length, field_share)

    def covariance(parameters: Array) -> gp.Gram:
        return bin_covariance(parameters, inputs, bins) + of_trend

    parameters, solver = gp.fit(covariance, residuals, bins.used, prior, prior.mean)
    fitted = Hyperparameters(*jnp.exp(parameters))
    diagonals = jnp.diagonal(bins.fading, axis1=1, axis2=2).mean(1, where=bins.used)
    fading_variance = (jnp.stack(fitted.fading_variances) * diagonals).sum()
    return Field(trend, fitted, inputs, centres, loadings, solver, residuals, offset, fading_variance)


def _position_variance(trend: Trend, levels: Levels, points: Float[Array, "points 3"]) -> Float[Array, " points"]:
    """Return the variance of the path loss that comes of not knowing where each emitter stands."""
    squared_distances = ((points - trend.places[:, None]) ** 2).sum(2) + (trend.radii**2 + trend.blurs**2)[:, None]
    shifts = trend.coefficients[:, 1] * trend.radii / _RADIUS_IN_STDS
    return ((levels.shares * shifts[:, None]) ** 2 / squared_distances).sum(0)


def predict(
    field: Field, points: Float[Array, "points 3"]
) -> tuple[Float[Array, " points"], Float[Array, " points"], Float[Array, "emitters points"]]:
    """Return the mean and the variance of the level, without fading or noise, and each emitter's share of it."""
    levels = field.trend.at(points)
    inputs = Inputs.of(points, field.trend, levels)
    loadings = _loadings(field.trend, levels) - field.centres[:, None]
    of_trend = jnp.matmul(loadings.T, field.loadings, precision=EXACT)
    cross = field_covariance(field.parameters, inputs, field.inputs) + of_trend
    kriged = jnp.matmul(cross, field.solver.weights(field.residuals), precision=EXACT)
    mean = levels.total + field.offset + field.solver.constant(field.residuals) + kriged
    prior_variance = field_variance(field.parameters, inputs) + (loadings**2).sum(0)
    kriging_variance = field.solver.variance(cross, prior_variance)
    sill = field.parameters.field_variance + field.parameters.pattern_variance
    # Along one pass, fading looks like the field. So the field may be rougher by as much as was fitted as fading.
    variance = kriging_variance * (1 + jnp.minimum(field.fading_variance / sill, 1))
    # An error in an emitter's place matters only as far as no reading nearby corrects it.
    variance += jnp.minimum(kriging_variance / sill, 1) * _position_variance(field.trend, levels, points)
    return mean, variance + field.parameters.bin_variance, levels.shares
