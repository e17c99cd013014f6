"""Fit the parameters of any covariance by restricted maximum likelihood, under a prior on their logarithms.

The steps are Newton's with the average information matrix (Gilmour, Thompson and Cullis, Biometrics 51, 1995):

    gradient_i = (yᵀ P K_i P y − tr P K_i) / 2,    information_ij = yᵀ P K_i P K_j P y / 2,

where ``K_i`` is the derivative of the covariance by the i-th parameter, and ``P`` is the solver's.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from specarto_jax.gp.solver import Gram, Solver, factorise
from specarto_jax.types import EXACT

_DEGREES_OF_FREEDOM = 3.0  # of the prior's lower tail
_LONGEST_STEP = 1.5
_MOST_STEPS = 14
_CONVERGED_GAIN = 0.15  # in log likelihood
Parameters = Float[Array, " parameters"]  # logarithms
Information = Float[Array, "parameters parameters"]
Covariance = Callable[[Parameters], Gram]


class Prior(NamedTuple):
    """Gaussian above its mean, and Student's below, since a variance may be next to nothing."""

    mean: Parameters
    std: Parameters


def score(
    covariance: Covariance, parameters: Parameters, solver: Solver, values: Float[Array, "draws points"]
) -> tuple[Parameters, Information]:
    """Return the gradient of the log likelihood, averaged over the draws, and the information in the first."""
    weights = solver.weights(values)
    derivatives = jax.jacfwd(covariance)(parameters)
    derivatives = jnp.moveaxis(derivatives, -1, 0)
    observed = jnp.matmul(weights.T, weights, precision=EXACT) / len(values)
    expected = jnp.matmul(solver.whitening.T, solver.whitening, precision=EXACT)
    gradient = jnp.tensordot(derivatives, observed - expected, precision=EXACT) / 2
    whitened = solver.whiten(jnp.matmul(derivatives, weights[0], precision=EXACT))
    return gradient, jnp.matmul(whitened, whitened.T, precision=EXACT) / 2


def newton_step(
    parameters: Parameters, gradient: Parameters, information: Information, prior: Prior
) -> tuple[Parameters, Float[Array, ""]]:
    """Return better parameters, and the gain in log posterior that they promise."""
    offset = parameters - prior.mean
    prior_variance = prior.std**2 + jnp.minimum(offset, 0) ** 2 / _DEGREES_OF_FREEDOM
    gradient = gradient - offset / prior_variance
    step = jnp.nan_to_num(jnp.linalg.solve(information + jnp.diag(1 / prior_variance), gradient))
    step = step * jnp.minimum(1, _LONGEST_STEP / (jnp.abs(step).max() + 1e-9))
    return parameters + step, jnp.nan_to_num(step @ gradient / 2)


def fit(
    covariance: Covariance,
    values: Float[Array, " points"],
    used: Bool[Array, " points"],
    prior: Prior,
    start: Parameters,
) -> tuple[Parameters, Solver]:
    """Return the likeliest parameters, and their covariance factorised."""

    def step(state: tuple) -> tuple:
        count, _, parameters, _, _ = state
        solver = factorise(covariance(parameters), used)
        better, gain = newton_step(parameters, *score(covariance, parameters, solver, values[None]), prior)
        return count + 1, gain, better, parameters, solver

    def unconverged(state: tuple) -> Array:
        count, gain, *_ = state
        return (count < _MOST_STEPS) & (gain > _CONVERGED_GAIN)

    *_, parameters, solver = jax.lax.while_loop(unconverged, step, (0, jnp.inf, start, start, Solver.blank(len(used))))
    return parameters, solver
