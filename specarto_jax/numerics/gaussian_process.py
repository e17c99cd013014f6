"""Gaussian-process regression on padded readings, with its correlation length and noise found by likelihood."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from specarto_jax.types import EXACT, Scalar, choose, squared_distances

Points = TypeVar("Points")
Gram = Float[Array, "points points"]
_LEAST_HALF, _POINTS_AT_ONCE = 60, 16  # for speed on a CPU
_LEAST_VARIANCE = 1e-4  # of a prediction, which rounding could make negative
_MEAN_VARIANCE = 4.0  # of the unknown constant, for values standardised to unit variance
_JITTER = 1e-4  # on the diagonal: what float32 needs
_FIRST_LENGTH = 0.4  # in sides of the map
# Factors on the length and the nugget. A longer length means a larger sill, so a smaller share of noise.
_COARSE_TRIALS = (*((1.0, nugget) for nugget in (0.002, 0.02, 0.12, 0.5, 2.0)), (0.25, 0.004))
_FINE_TRIALS = ((3.0, 0.36), (0.4, 1.5), (1.0, 2.0), (1.0, 0.5))  # each on the best so far
_SMALL_NUGGET, _NUGGET_DOUBT = 0.01, 0.7  # in −2 log likelihood, for each e-fold beyond it


class Samples(NamedTuple):
    """Noisy values of one field."""

    cells: Float[Array, "points 2"]
    values: Float[Array, " points"]
    variance: Float[Array, " points"]  # known noise
    nugget_share: Float[Array, " points"]  # how much of the unknown noise each has: less if it is a mean of many
    used: Bool[Array, " points"]

    @property
    def surely_above(self) -> Float[Array, " points"]:
        """What each true value exceeds but for two standard deviations of its noise; −∞ if it is not used."""
        return jnp.where(self.used, self.values - 2 * jnp.sqrt(self.variance), -jnp.inf)

    def take(self, index: Array) -> Samples:
        return jax.tree.map(lambda leaf: leaf[index], self)


class Solved(NamedTuple):
    """A covariance conditioned on samples. Its overall ``scale`` is fitted."""

    root: Gram  # lower Cholesky factor
    whitened: Float[Array, " points"]
    scale: Float[Array, ""]
    cost: Float[Array, ""]  # −2 log likelihood, less a constant

    @property
    def weights(self) -> Float[Array, " points"]:
        return solve_triangular(self.root, self.whitened, lower=True, trans=1)

    @property
    def left_out(self) -> Float[Array, " points"]:
        """Each sample's error when it is predicted from all the others."""
        return self.weights / (invert_lower(self.root) ** 2).sum(0)

    def explained(self, cross: Float[Array, "queries points"]) -> Float[Array, " queries"]:
        """The fall in prior variance at each query, before ``scale``."""
        # Fused into the product, the kernel behind ``cross`` runs at half the speed.
        cross = jax.lax.optimization_barrier(cross)
        return (jnp.matmul(cross, invert_lower(self.root).T, precision=EXACT) ** 2).sum(1)


class Covariance(NamedTuple):
    """``exp(−distance / length)`` about an unknown constant, with a nugget of noise."""

    length: Float[Array, ""]
    nugget: Float[Array, ""]

    def between(self, distance: Array) -> Array:
        return jnp.exp(distance * (-1 / self.length)) + _MEAN_VARIANCE

    def predict(self, queries: Array, points: Array, weights: Float[Array, " points"]) -> Float[Array, " queries"]:
        """``between(distances(queries, points)) @ weights``."""
        return exponential_sum(queries / self.length, points / self.length, weights) + _MEAN_VARIANCE * weights.sum()

    def error_variance(self, solved: Solved, cross: Float[Array, "queries points"]) -> Float[Array, " queries"]:
        """Kriging's variance at places that have this covariance with the used samples."""
        return solved.scale * jnp.maximum(1 + _MEAN_VARIANCE - solved.explained(cross), _LEAST_VARIANCE)


def distances(first: Float[Array, "n 2"], second: Float[Array, "m 2"]) -> Float[Array, "n m"]:
    return jnp.sqrt(squared_distances(first, second))


def padded(gram: Gram, diagonal: Float[Array, " points"] | Scalar, used: Bool[Array, " points"]) -> Gram:
    """``gram + diag``, with unused points made independent of the rest and of unit variance."""
    return jnp.where(used[:, None] & used, gram, 0) + jnp.eye(len(used)) * jnp.where(used, diagonal, 1)


def cholesky(matrix: Gram) -> Gram:
    """Of a symmetric matrix. Its transpose is already in LAPACK's order, which spares a copy."""
    return jax.lax.linalg.cholesky(jax.lax.optimization_barrier(matrix).T, symmetrize_input=False)


def invert_lower(root: Gram, halvings: int = 2) -> Gram:
    """The inverse of a lower triangular matrix. Halving it spares the work on its zeros."""
    if (half := len(root) // 2) < _LEAST_HALF or not halvings:
        return solve_triangular(root, jnp.eye(len(root)), lower=True)
    upper, lower = invert_lower(root[:half, :half], halvings - 1), invert_lower(root[half:, half:], halvings - 1)
    corner = -jnp.matmul(lower, jnp.matmul(root[half:, :half], upper, precision=EXACT), precision=EXACT)
    return jnp.block([[upper, jnp.zeros(corner.T.shape)], [corner, lower]])


def kernel_sum(
    kernel: Callable[[Points], Float[Array, "some queries"]], points: Points, weights: Float[Array, "*sums points"]
) -> Float[Array, "*sums queries"]:
    """``weights @ kernel(points)``, for a pytree of points along a last axis. A few at a time stay in cache."""

    def in_blocks(leaf: Array, mode: str) -> Array:
        spare = [(0, 0)] * (leaf.ndim - 1) + [(0, -leaf.shape[-1] % _POINTS_AT_ONCE)]
        return jnp.moveaxis(jnp.pad(leaf, spare, mode).reshape(*leaf.shape[:-1], -1, _POINTS_AT_ONCE), -2, 0)

    def term(block: tuple[Points, Array]) -> Array:
        # Fused into the product, the kernel would run at half the speed.
        return jnp.matmul(block[1], jax.lax.optimization_barrier(kernel(block[0])), precision=EXACT)

    blocks = jax.tree.map(partial(in_blocks, mode="edge"), points), in_blocks(weights, "constant")
    nothing = jnp.zeros_like(jax.eval_shape(term, jax.tree.map(lambda leaf: leaf[0], blocks)))
    return jax.lax.scan(lambda total, block: (total + term(block), None), nothing, blocks)[0]


def exponential_sum(
    queries: Float[Array, "queries axes"], points: Float[Array, "points axes"], weights: Float[Array, "*sums points"]
) -> Float[Array, "*sums queries"]:
    """``Σ_i weights_i · exp(−|query − point_i|)``."""
    axes = list(queries.T)

    def kernel(some: Float[Array, "axes some"]) -> Array:
        return jnp.exp(-jnp.sqrt(sum((at[:, None] - axis) ** 2 for at, axis in zip(some, axes))))

    return kernel_sum(kernel, points.T, weights)


def condition(gram: Gram, nugget: Scalar, samples: Samples) -> Solved:
    root = cholesky(padded(gram, samples.variance + nugget * samples.nugget_share + _JITTER, samples.used))
    whitened = solve_triangular(root, jnp.where(samples.used, samples.values, 0), lower=True)
    # One imagined sample of unit variance keeps the scale sane when there are few real ones.
    count = samples.used.sum() + 1
    scale = ((whitened**2).sum() + 1) / count
    cost = count * jnp.log(scale) + 2 * jnp.log(jnp.diagonal(root)).sum()
    return Solved(root, whitened, scale, jnp.where(jnp.isfinite(cost), cost, jnp.inf))


def nugget_cost(gram: Gram, nugget: Scalar, samples: Samples) -> Float[Array, ""]:
    """−2 log posterior. With few samples it prefers a field to noise."""
    return condition(gram, nugget, samples).cost + _NUGGET_DOUBT * jnp.log1p(nugget / _SMALL_NUGGET)


def fit_covariance(samples: Samples, extent: Scalar) -> Covariance:
    """The likeliest nugget at a middling length, then the likeliest length, then a finer nugget."""
    apart = distances(samples.cells, samples.cells)

    def cost(covariance: Covariance) -> Array:
        return nugget_cost(covariance.between(apart), covariance.nugget, samples)

    trials = jnp.array(_COARSE_TRIALS + _FINE_TRIALS)
    start = Covariance(jnp.asarray(_FIRST_LENGTH * extent, jnp.float32), jnp.float32(1))

    def attempt(index: Array, best: tuple[Covariance, Array]) -> tuple[Covariance, Array]:
        base = choose(index < len(_COARSE_TRIALS), start, best[0])
        trial = Covariance(base.length * trials[index, 0], base.nugget * trials[index, 1])
        found = cost(trial)
        return choose(found < best[1], (trial, found), best)

    return jax.lax.fori_loop(0, len(trials), attempt, (start, jnp.float32(jnp.inf)))[0]


def standardise(samples: Samples, least_spread: Scalar) -> tuple[Samples, Float[Array, ""], Float[Array, ""]]:
    """Samples of mean zero and variance one, and the centre and spread taken out. Noisy ones count for less."""

    def moments(weights: Array) -> tuple[Array, Array]:
        weights = weights / (weights.sum() + 1e-20)
        centre = (weights * samples.values).sum()
        return centre, jnp.sqrt((weights * (samples.values - centre) ** 2).sum() + least_spread**2)

    rough = moments(samples.used * 1.0)[1]
    centre, spread = moments(samples.used / (1 + samples.variance / rough**2))
    values = jnp.where(samples.used, samples.values - centre, 0) / spread
    return samples._replace(values=values, variance=samples.variance / spread**2), centre, spread
