"""Shadowing about an unknown constant: a process of covariance ``roughness · length · exp(−distance / length)``.

Readings settle the roughness, which is the variogram's slope at zero, far better than the sill or the length.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.numerics.gaussian_process import Gram, Samples, cholesky, invert_lower, padded
from specarto_jax.types import EXACT

_JITTER = 3e-5  # of the sill: what float32 needs
_STUDENT = 3.0  # degrees of freedom
_LONGEST_STEP = 1.5  # in the logarithm of any setting


class Shadowing(NamedTuple):
    roughness: Float[Array, ""]  # variance per cell of distance
    length: Float[Array, ""]  # cells
    nugget: Float[Array, ""]  # variance of one reading

    @property
    def sill(self) -> Float[Array, ""]:
        return self.roughness * self.length

    def between(self, distance: Array) -> Array:
        return self.sill * jnp.exp(distance * (-1 / self.length))

    def logs(self) -> Float[Array, " 3"]:
        return jnp.log(jnp.stack(self))


class Whitener(NamedTuple):
    """Makes samples independent and of unit variance, and takes the constant out of them."""

    matrix: Gram
    level: Float[Array, " points"]  # weights whose sum with the samples is the constant
    level_variance: Float[Array, ""]

    def __call__(self, values: Float[Array, "*lead points"]) -> Float[Array, "*lead points"]:
        return jnp.matmul(values, self.matrix.T, precision=EXACT)

    def weights(self, values: Float[Array, "*lead points"]) -> Float[Array, "*lead points"]:
        """Kriging's weight on the covariance with each sample."""
        return jnp.matmul(self(values), self.matrix, precision=EXACT)

    @property
    def left_out_variance(self) -> Float[Array, " points"]:
        """Of each sample, given all the others."""
        return 1 / ((self.matrix**2).sum(0) + 1e-10)

    def error_variance(self, cross: Float[Array, "queries points"], sill: Array) -> Float[Array, " queries"]:
        """Ordinary kriging's variance at places with this covariance with the samples."""
        with_level = jnp.matmul(cross, self.level, precision=EXACT)
        return jnp.maximum(sill - 2 * with_level + self.level_variance - (self(cross) ** 2).sum(1), _JITTER * sill)


def whiten(shadowing: Shadowing, apart: Gram, samples: Samples) -> Whitener:
    noise = samples.variance + shadowing.nugget * samples.nugget_share + _JITTER * shadowing.sill
    inverse = invert_lower(cholesky(padded(shadowing.between(apart), noise, samples.used))) * samples.used
    constant = inverse.sum(1)
    variance = 1 / ((constant**2).sum() + 1e-12)
    level = variance * jnp.matmul(constant, inverse, precision=EXACT)
    return Whitener(inverse - jnp.outer(constant, level), level, variance)


def score(
    shadowing: Shadowing, apart: Gram, samples: Samples, whitener: Whitener, residuals: Float[Array, "draws points"]
) -> tuple[Float[Array, " 3"], Float[Array, "3 3"]]:
    """Slope and curvature of the restricted log likelihood of ``residuals``, in the logarithms of the settings."""
    precision = jnp.matmul(whitener.matrix.T, whitener.matrix, precision=EXACT)
    weights = jnp.matmul(residuals, precision, precision=EXACT)
    by_roughness = shadowing.between(apart)
    by_length = by_roughness * (1 + apart / shadowing.length)
    by_nugget = shadowing.nugget * samples.nugget_share
    pushed = [jnp.matmul(weights, change, precision=EXACT) for change in (by_roughness, by_length)]
    changes = jnp.stack([*pushed, weights * by_nugget])
    seen = (changes * weights).sum(2).mean(1)
    by_chance = jnp.stack(
        [(precision * by_roughness).sum(), (precision * by_length).sum(), (jnp.diagonal(precision) * by_nugget).sum()]
    )
    # The average of the observed and the expected information needs no product of two matrices.
    whitened = whitener(changes[:, 0])
    return (seen - by_chance) / 2, jnp.matmul(whitened, whitened.T, precision=EXACT) / 2


def roughness_doubt(curvature: Float[Array, "3 3"], doubt: Float[Array, " 3"]) -> Float[Array, ""]:
    """The posterior variance of the log roughness."""
    return jnp.nan_to_num(jnp.linalg.inv(curvature + jnp.diag(doubt**-2))[0, 0])


def newton_step(
    shadowing: Shadowing, slope: Float[Array, " 3"], curvature: Float[Array, "3 3"], usual: Shadowing, doubt: Array
) -> tuple[Shadowing, Float[Array, ""]]:
    """Better settings, and the log likelihood that they should gain.

    The logarithm of each has a prior about ``usual``, of scale ``doubt``. Above, it is Gaussian. Below, it has a heavy
    tail, since open ground may have next to no shadowing and a receiver next to no noise.
    """
    away = shadowing.logs() - usual.logs()
    doubt = jnp.sqrt(doubt**2 + jnp.minimum(away, 0) ** 2 / _STUDENT)
    slope -= away / doubt**2
    step = jnp.nan_to_num(jnp.linalg.solve(curvature + jnp.diag(doubt**-2), slope))
    step *= jnp.minimum(1, _LONGEST_STEP / (jnp.abs(step).max() + 1e-9))
    return Shadowing(*jnp.exp(shadowing.logs() + step)), jnp.nan_to_num(step @ slope / 2)
