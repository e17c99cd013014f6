"""Each step against the paper's equations, written out densely."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from absl.testing import parameterized
from helpers import measurements
from scipy.optimize import nnls

from specarto_jax import td
from specarto_jax.td import loop
from specarto_jax.td.spectrum_fit import fill_unsensed
from specarto_jax.td.window import window_around_fresh

GRID, RADIUS, NU, RIDGE = (6, 7), 5.0, 0.3, 0.05


def case(emitters):
    rng = np.random.default_rng(emitters)
    cells, values = rng.random((25, 2)) * (np.array(GRID) - 1), rng.random((25, 5)) - 0.2
    values[rng.random(values.shape) < 0.4] = np.nan
    return cells, values, rng.random((emitters, 5)).astype("f"), rng.random((emitters, *GRID)).astype("f")


def dense(cells, values, cell, degree):
    """X_ij, W_ij and vec(Γ)."""
    down, right = ((cells - cell) / RADIUS).T
    features = np.stack([down**0, down, right, down**2, down * right, right**2][: 3 * degree])
    kernel = np.maximum(1 - down**2, 0) * np.maximum(1 - right**2, 0)
    weights = np.kron(np.eye(values.shape[1]), np.diag(np.sqrt(kernel))) @ np.diag(~np.isnan(values).ravel("F"))
    return features, weights, np.nan_to_num(values).ravel("F")


def kernel_of(cells, degree):
    return td.make_kernel(jnp.asarray(cells), (jnp.arange(GRID[0]), jnp.arange(GRID[1])), RADIUS, RADIUS, degree)


class TestTheta(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.parameters((1, 1), (1, 2), (2, 1), (2, 2))
    def test_solves_the_dense_least_squares_problem(self, emitters, degree):
        cells, values, spectra, fields = case(emitters)
        fit = self.variant(td.fit_local_models)
        found, _ = fit(kernel_of(cells, degree), measurements(cells, values), spectra, fields, NU, RIDGE)
        chex.assert_shape(found, (emitters, 3 * degree, *GRID))
        constant = np.arange(emitters * 3 * degree) % (3 * degree) == 0
        for cell in np.ndindex(GRID):
            features, weights, gamma = dense(cells, values, cell, degree)
            design = np.vstack(
                [weights @ np.kron(spectra.T, features.T), np.diag(np.sqrt(np.where(constant, NU, RIDGE)))]
            )
            prior = np.sqrt(NU) * constant * np.repeat(fields[:, cell[0], cell[1]], 3 * degree)
            expected = np.linalg.lstsq(design, np.append(weights @ gamma, prior))[0]
            np.testing.assert_allclose(found[..., cell[0], cell[1]].ravel(), expected, atol=2e-3)


@pytest.mark.parametrize("emitters", [1, 3])
def test_phi_agrees_with_scipy_nnls(emitters):
    cells, values, start, _ = case(emitters)
    values[:, 2] -= 1  # so that the constraint binds
    theta = np.random.default_rng(0).normal(0.3, 0.5, (emitters, 6, *GRID)).astype("f")
    design, target = [], []
    for cell in np.ndindex(GRID):
        features, weights, gamma = dense(cells, values, cell, 2)
        design.append(weights @ np.kron(np.eye(5), features.T @ theta[..., cell[0], cell[1]].T))
        target.append(weights @ gamma)
    expected = nnls(np.vstack(design), np.concatenate(target))[0].reshape(5, emitters).T
    assert (expected == 0).any() and (expected > 0).any()
    found = jax.jit(td.fit_spectra)(kernel_of(cells, 2), measurements(cells, values), theta, start)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_iterated_and_closed_form_svt_agree_with_numpy():
    local = np.random.default_rng(0).normal(size=(9, 7)).astype("f")
    left, singular, right = np.linalg.svd(local, full_matrices=False)
    expected = left * np.maximum(singular - 2, 0) @ right
    assert 0 < np.linalg.matrix_rank(expected, 1e-4) < 7
    np.testing.assert_allclose(td.shrink_singular_values(local, 2.0), expected, atol=1e-4)
    np.testing.assert_allclose(td.iterated_svt(local, 0 * local, 2.0, 20), expected, atol=1e-4)


def test_offline_objective_falls():
    cells, values, _, _ = case(1)
    measured, threshold = measurements(cells, values + 0.5), 0.05
    state, region = loop.begin_update(loop.empty_state(GRID, 5, 1, 2, RADIUS), measured)

    @jax.jit
    def alternate(state):
        whole = region._replace(window=window_around_fresh(measured, GRID, None))
        return loop.alternate(
            state,
            measured,
            whole,
            loop.Stage(1.0, NU, 1e-4),
            lambda i, _: td.iterated_svt(i.local, i.previous, threshold, 40),
        )

    def objective(state):
        theta, total = np.asarray(state.coefficients * state.gain[0]), 0.0
        for cell in np.ndindex(GRID):
            features, weights, gamma = dense(cells, values + 0.5, cell, 2)
            total += (
                (weights @ (gamma - np.kron(state.spectra.T, features.T) @ theta[0, :, cell[0], cell[1]])) ** 2
            ).sum()
        return (
            total
            + NU * ((theta[:, 0] - state.fields) ** 2).sum()
            + 2 * NU * threshold * np.linalg.norm(state.fields[0], "nuc")
        )

    objectives = [objective(state := alternate(state)) for _ in range(5)]
    assert (np.diff(objectives) < 0).all()


def test_unsensed_bands_are_interpolated_and_held_at_the_edges():
    filled = fill_unsensed(jnp.array([9.0, 1, 9, 9, 4, 9]), jnp.array([0, 1, 0, 0, 1, 0], bool))
    np.testing.assert_allclose(filled, [1, 1, 2, 3, 4, 4], 1e-6)
