"""The solver and the likelihood fit, against dense algebra in NumPy and SciPy's optimiser."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import approx_fprime, minimize
from scipy.spatial.distance import cdist

from specarto_jax import gp

COUNT = 60
RNG = np.random.default_rng(0)
POINTS = RNG.uniform(0, 40, (COUNT + 4, 2))
USED = np.arange(len(POINTS)) < COUNT
LOGS = np.log([9.0, 12.0, 1.5])  # the variance, the length and the noise


def dense(logs):
    variance, length, noise = np.exp(logs)
    return variance * np.exp(-cdist(POINTS[USED], POINTS[USED]) / length) + noise * np.eye(COUNT)


VALUES = np.append(5 + np.linalg.cholesky(dense(LOGS)) @ RNG.normal(size=COUNT), [99.0] * 4)


def covariance(logs):
    variance, length, noise = jnp.exp(logs)
    return variance * gp.exponential(POINTS, POINTS, jnp.full(2, length)) + noise * jnp.eye(len(POINTS))


def restricted_log_likelihood(logs):
    inverse = np.linalg.inv(dense(logs))
    centred = VALUES[USED] - inverse.sum(0) @ VALUES[USED] / inverse.sum()
    return -(centred @ inverse @ centred + np.linalg.slogdet(dense(logs))[1] + np.log(inverse.sum())) / 2


def ordinary_kriging(matrix, cross, values):
    """Return the mean and the variance explained, by Lagrange's system."""
    system = np.block([[matrix, np.ones((len(matrix), 1))], [np.ones((1, len(matrix))), 0]])
    right = np.vstack([cross.T, np.ones(len(cross))])
    solution = np.linalg.solve(system, right)
    return values @ solution[:-1], (solution * right).sum(0)


class TestSolver(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_it_predicts_as_ordinary_kriging_does(self):
        solver = self.variant(gp.factorise)(covariance(LOGS), USED)
        cross = 9 * np.exp(-cdist(RNG.uniform(0, 40, (5, 2)), POINTS) / 12)
        mean, explained = ordinary_kriging(dense(LOGS), cross[:, USED], VALUES[USED])
        chex.assert_trees_all_close(solver.constant(VALUES) + cross @ solver.weights(VALUES), mean, atol=2e-3)
        chex.assert_trees_all_close(solver.variance(cross, 9.0), 9 - explained, rtol=2e-3)
        chex.assert_trees_all_close(solver.log_likelihood(VALUES), restricted_log_likelihood(LOGS), atol=0.01)

    def test_its_leave_one_out_errors_are_those_of_refitting(self):
        solver = gp.factorise(covariance(LOGS), USED)
        errors = solver.weights(VALUES) * solver.leave_one_out_variance
        for index in (0, 31):
            rest = np.delete(np.arange(COUNT), index)
            mean, _ = ordinary_kriging(dense(LOGS)[np.ix_(rest, rest)], dense(LOGS)[[index]][:, rest], VALUES[rest])
            chex.assert_trees_all_close(errors[index], VALUES[index] - mean[0], atol=2e-3)


def test_the_score_is_the_gradient_of_the_restricted_likelihood():
    gradient, _ = gp.score(covariance, LOGS, gp.factorise(covariance(LOGS), USED), VALUES[None])
    np.testing.assert_allclose(gradient, approx_fprime(LOGS, restricted_log_likelihood, 1e-6), atol=0.02)


def test_the_fit_reaches_the_maximum_from_several_starts_in_one_batch():
    prior = gp.Prior(LOGS, np.full(3, 30.0))
    starts = LOGS + np.array([[2.0, -1, 1], [-2, 1, -1]])
    found = jax.jit(jax.vmap(lambda start: gp.fit(covariance, VALUES, USED, prior, start)[0]))(starts)
    best = -minimize(lambda logs: -restricted_log_likelihood(logs), LOGS).fun
    assert all(restricted_log_likelihood(np.asarray(logs, float)) > best - 0.4 for logs in found)
