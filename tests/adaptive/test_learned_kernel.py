import jax
import numpy as np
from scipy.spatial.distance import cdist

from specarto_jax.adaptive.learned_kernel import Local, _edges, _weights, covariance
from specarto_jax.numerics.gaussian_process import Samples

RNG, COUNT = np.random.default_rng(0), 12
ROOTS = RNG.normal(0, 10, (COUNT, 2, 2))
ELLIPSES = ROOTS @ ROOTS.transpose(0, 2, 1) + 9 * np.eye(2)
SIGMAS, PLACES, KINDS = RNG.uniform(0.5, 2, COUNT), RNG.uniform(0, 30, (COUNT, 2)), RNG.normal(0, 0.3, (COUNT, 2))
LOCAL = Local(
    PLACES.T,
    ELLIPSES.reshape(COUNT, 4).T[[0, 3, 1]],
    SIGMAS * np.linalg.det(ELLIPSES) ** 0.25,
    RNG.normal(size=COUNT),
    KINDS.T,
    *np.full((3, COUNT), 0.05),
)
SAMPLES = Samples(PLACES, RNG.normal(size=COUNT), np.full(COUNT, 0.02), np.ones(COUNT), np.arange(COUNT) < 10)


def paciorek():
    mean, away = (ELLIPSES[:, None] + ELLIPSES) / 2, PLACES[:, None] - PLACES
    squared = np.einsum("abi,abij,abj->ab", away, np.linalg.inv(mean), away) + cdist(KINDS, KINDS) ** 2
    own = SIGMAS * np.linalg.det(ELLIPSES) ** 0.25
    return np.outer(own, own) / np.sqrt(np.linalg.det(mean)) * np.exp(-np.sqrt(squared)) + 0.3


def test_the_covariance_is_pacioreks_and_positive_definite():
    found = jax.jit(covariance)(LOCAL, LOCAL)
    np.testing.assert_allclose(found, paciorek(), rtol=5e-3)
    assert np.linalg.eigvalsh(found).min() > 0


def test_the_weights_and_their_gradient_are_those_of_a_dense_solve_without_the_padding():
    gram = paciorek()[:10, :10]
    gram += np.diag(0.05 * gram.diagonal() + 0.021)
    expected = np.linalg.solve(gram, (SAMPLES.values - LOCAL.mean)[:10])
    np.testing.assert_allclose(jax.jit(_weights)(LOCAL, SAMPLES), [*expected, 0, 0], 0.01, 0.005)
    slope = jax.jit(jax.grad(lambda nugget: _weights(LOCAL._replace(nugget=nugget), SAMPLES)[0]))(LOCAL.nugget)
    np.testing.assert_allclose(slope[:10], -np.linalg.inv(gram)[0] * paciorek().diagonal()[:10] * expected, 0.02, 0.03)


def test_an_edge_has_the_direction_along_which_the_field_stays_level():
    rows, cols = np.indices((20, 20))
    for along, field in (((1, 0), cols), ((-1, 0), rows), ((0, 1), rows - cols)):
        for direction in jax.jit(_edges)(np.tanh((field - field[10, 10]) / 3)):
            np.testing.assert_allclose(direction[:, 10, 10], along, atol=0.1)
