import cvxpy
import jax
import numpy as np
import pytest
from helpers import BANDS, SHAPE, SPECTRA, error_db, fitted, measurements, readings, scene, truth
from pykrige.ok import OrdinaryKriging
from scipy.optimize import minimize
from scipy.signal import correlate

import specarto_jax as sj
from specarto_jax.baselines import Kriging, SmoothLowRank, SmoothParafac
from specarto_jax.numerics.layers import convolve
from specarto_jax.scenes import generate_scene, scattered_readings
from specarto_jax.survey import Environment, GreedyPlanner, SurveyConfig, Surveyor, run_episode

SMOOTH = np.einsum(
    "i,j,k->ijk", 1.5 + np.cos(np.arange(SHAPE[0]) / 10), 2 + np.sin(np.arange(SHAPE[1]) / 12), SPECTRA[0]
)


@pytest.mark.parametrize("name, floor", [("spc-qv", -28), ("lrtc-smooth", -20), ("kriging", -28)])
def test_each_recovers_a_smooth_rank_one_tensor(name, floor):
    method = sj.get_method(name)
    assert error_db(method.factors(fitted(method, measurements(*readings(SMOOTH, 300)))).dense(), SMOOTH) < floor


def small_case():
    rng = np.random.default_rng(0)
    tensor = np.einsum("i,j,k->ijk", *(1 + rng.random(n) for n in (5, 4, 3))) + 0.1 * rng.normal(size=(5, 4, 3))
    tensor[rng.random(tensor.shape) < 0.4] = np.nan
    tensor /= np.sqrt(np.nanmean(tensor**2))
    return tensor, measurements(np.argwhere(np.ones((5, 4))), tensor.reshape(20, 3))


def test_spc_agrees_with_scipy():
    tensor, measured = small_case()

    def parts(flat):
        vectors = np.split(flat, [5, 9])
        return np.prod([np.linalg.norm(v) for v in vectors]), [v / np.linalg.norm(v) for v in vectors]

    def objective(flat):
        weight, units = parts(flat)
        rough = sum(rho * (np.diff(u) ** 2).sum() for rho, u in zip((0.2, 0.2, 0.05), units))
        return (np.nansum((tensor - weight * np.einsum("i,j,k", *units)) ** 2) + weight**2 * rough) / 2

    weight, units = parts(minimize(objective, np.ones(12), tol=1e-10).x)
    method = SmoothParafac(rank=1, space_smoothness=0.2, band_smoothness=0.05)
    np.testing.assert_allclose(
        method.factors(fitted(method, measured, (5, 4))).dense(), weight * np.einsum("i,j,k", *units), atol=3e-3
    )


def test_lrtc_agrees_with_cvxpy():
    tensor, measured = small_case()
    flat, index, seen = cvxpy.Variable(60), np.arange(60).reshape(5, 4, 3), np.flatnonzero(~np.isnan(tensor))
    cost = cvxpy.sum_squares(flat[seen] - tensor.ravel()[seen]) / 2
    for axis, beta in enumerate((0.3, 0.3, 0.1)):
        unfolding = cvxpy.reshape(flat[np.moveaxis(index, axis, 0).ravel()], (index.shape[axis], -1), order="C")
        cost += 0.2 * cvxpy.normNuc(unfolding) + beta / 2 * cvxpy.sum_squares(unfolding[1:] - unfolding[:-1])
    cvxpy.Problem(cvxpy.Minimize(cost)).solve()
    method = SmoothLowRank(stride=1, iterations=300, nuclear=0.2, space_smoothness=0.3, band_smoothness=0.1, step=3.0)
    np.testing.assert_allclose(method.factors(fitted(method, measured, (5, 4))).dense().ravel(), flat.value, atol=3e-3)


def test_kriging_agrees_with_pykrige():
    rng = np.random.default_rng(0)
    cells = rng.random((40, 2)) * 30
    values = 5 + np.sin(cells[:, :1] / 5) + 0.1 * rng.normal(size=(40, 1))
    state = fitted(Kriging(length=12.0, nugget=0.05), measurements(cells, values))
    variogram = {"psill": 1.0, "range": 36.0, "nugget": 0.05}  # PyKrige's range is three lengths
    mean, variance = OrdinaryKriging(*cells.T[::-1], values[:, 0], "exponential", variogram).execute(
        "grid", np.arange(40.0), np.arange(32.0)
    )
    np.testing.assert_allclose(state.mean[0], mean, atol=0.01)
    assert np.corrcoef(state.variance.ravel(), variance.ravel())[0, 1] > 0.98


def test_the_networks_convolution_agrees_with_scipy():
    rng = np.random.default_rng(0)
    image, weights = rng.normal(size=(6, 7, 2)).astype("f"), rng.normal(size=(3, 3, 2, 1)).astype("f")
    expected = sum(correlate(image[..., c], weights[..., c, 0], "same") for c in range(2))
    np.testing.assert_allclose(convolve(image, weights)[..., 0], expected, atol=1e-5)


@pytest.mark.slow
def test_bnn_recovers_a_scene_like_its_training_and_its_dropout_varies():
    method, world = sj.get_method("bnn-sf"), generate_scene(jax.random.key(900))
    measured = scattered_readings(jax.random.key(0), world, 200, 12)
    assert 10 * np.log10(sj.nmse(method.factors(fitted(method, measured, (100, 100))), world.truth, world.valid)) < -18
    one_pass = jax.jit(lambda key: method.one_pass(key, measured, (100, 100))[0])
    assert (one_pass(jax.random.key(0)) != one_pass(jax.random.key(1))).mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spc-qv", "lrtc-smooth", "bnn-sf", "kriging"])
def test_each_flies_as_an_ensemble_in_the_environment(name):
    method = sj.get_method(name).replace(members=(0.8, 1.2))
    env = Environment(Surveyor(method, SurveyConfig(bands=BANDS, horizon=24)))
    state, _ = run_episode(env, GreedyPlanner(), jax.random.key(0), scene(), np.array([2, 2]))
    assert error_db(env.surveyor.estimate(state.survey).dense(), truth()) < -11
    fields = jax.vmap(method.factors)(state.survey.ensemble.members).fields
    assert (fields[0] != fields[1]).any()
