"""Ordinary kriging: a Gaussian process about an unknown constant, conditioned on noisy samples.

With ``K`` the covariance of the samples, everything follows from ``P = K⁻¹ − K⁻¹ 1 (1ᵀ K⁻¹ 1)⁻¹ 1ᵀ K⁻¹``. See
Rasmussen and Williams, "Gaussian Processes for Machine Learning", sections 2.7 and 5.4.2.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from specarto_jax.types import EXACT, Scalar

Gram = Float[Array, "points points"]
_JITTER = 3e-5  # on the diagonal, as a share of it: what float32 needs


class Solver(NamedTuple):
    """A factorised covariance. It serves any values at the same samples."""

    whitening: Gram  # W, with P = Wᵀ W
    mean_weights: Float[Array, " points"]  # whose product with the values estimates the constant
    mean_variance: Float[Array, ""]  # of that estimate
    log_determinant: Float[Array, ""]  # log |K| + log 1ᵀ K⁻¹ 1

    @classmethod
    def blank(cls, points: int) -> Solver:
        return cls(jnp.zeros((points, points)), jnp.zeros(points), jnp.zeros(()), jnp.zeros(()))

    def whiten(self, values: Float[Array, "*lead points"]) -> Float[Array, "*lead points"]:
        """Return ``W y``, which is free of the constant and has independent entries of unit variance."""
        return jnp.matmul(values, self.whitening.T, precision=EXACT)

    def weights(self, values: Float[Array, "*lead points"]) -> Float[Array, "*lead points"]:
        """Return ``P y``. A prediction is the constant plus these weights times its covariance with the samples."""
        return jnp.matmul(self.whiten(values), self.whitening, precision=EXACT)

    def constant(self, values: Float[Array, "*lead points"]) -> Float[Array, "*lead"]:
        return jnp.matmul(values, self.mean_weights, precision=EXACT)

    @property
    def leave_one_out_variance(self) -> Float[Array, " points"]:
        """The variance of each sample given the others, ``1 / Pᵢᵢ``. Times ``weights``, it is that sample's error."""
        return 1 / ((self.whitening**2).sum(0) + 1e-10)

    def variance(
        self, cross: Float[Array, "queries points"], prior_variance: Float[Array, " queries"] | Scalar
    ) -> Float[Array, " queries"]:
        """Return the variance of predictions that have the covariance ``cross`` with the samples."""
        explained = (self.whiten(cross) ** 2).sum(1) + 2 * self.constant(cross) - self.mean_variance
        return jnp.maximum(prior_variance - explained, _JITTER * prior_variance)

    def log_likelihood(self, values: Float[Array, " points"]) -> Float[Array, ""]:
        """Return the restricted log likelihood, less a term that depends only on the number of samples."""
        return -((self.whiten(values) ** 2).sum() + self.log_determinant) / 2


def factorise(covariance: Gram, used: Bool[Array, " points"]) -> Solver:
    """Factorise the covariance of the samples, noise included. Those that are not ``used`` have no effect."""
    identity = jnp.eye(len(used))
    masked = jnp.where(used[:, None] & used, covariance * (1 + _JITTER * identity), identity)
    root = jax.lax.linalg.cholesky(masked, symmetrize_input=False)
    inverse = solve_triangular(root, identity, lower=True) * used
    whitened_ones = inverse.sum(1)
    mean_variance = 1 / ((whitened_ones**2).sum() + 1e-12)
    mean_weights = mean_variance * jnp.matmul(whitened_ones, inverse, precision=EXACT)
    log_determinant = 2 * jnp.log(jnp.diagonal(root)).sum() - jnp.log(mean_variance)
    return Solver(inverse - jnp.outer(whitened_ones, mean_weights), mean_weights, mean_variance, log_determinant)
