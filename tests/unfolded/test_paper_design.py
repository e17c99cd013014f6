"""The paper's ODU-TD, each part against its equation in dense NumPy."""

import jax
import numpy as np
import pytest
from helpers import BANDS, OPEN, SHAPE, error_db, fitted, measurements, readings, truth, update
from scipy.signal import correlate2d

import specarto_jax as sj
from specarto_jax.td import PaperOfflineTD, PaperOnlineTD
from specarto_jax.td.loop import ProxInput, Region, Stage, begin_update, phi_step, theta_step
from specarto_jax.types import Site
from specarto_jax.unfolded import PaperUnfoldedTD

RADIUS, COUPLING, RIDGE = 25.0, 0.1, 1e-5


def convolved(image, layer):
    kernel, inputs = np.asarray(layer["kernel"], float), range(image.shape[-1])
    outputs = range(kernel.shape[-1])
    sums = [sum(correlate2d(image[..., i], kernel[..., i, o], "same") for i in inputs) for o in outputs]
    return np.stack(sums, -1) + layer["bias"]


def group_normalised(image, layer):
    groups = image.reshape(-1, 8, image.shape[-1] // 8)
    centred = groups - groups.mean((0, 2), keepdims=True)
    unit = centred / np.sqrt((centred**2).mean((0, 2), keepdims=True) + 1e-6)
    return unit.reshape(image.shape) * layer["scale"] + layer["bias"]


def silu(values):
    return values / (1 + np.exp(-values))


def test_the_s_step_is_softplus_of_psi_plus_the_scaled_network_everywhere():
    method, rng = PaperUnfoldedTD(channels=16).initialised(jax.random.key(0)), np.random.default_rng(0)
    weights = jax.tree.map(lambda leaf: np.asarray(leaf[1]) + 0.1 * rng.normal(size=leaf.shape[1:]), method.params)
    local, previous, affected = rng.random((9, 11)), rng.random((9, 11)), rng.random((9, 11)) < 0.5
    layers = weights["network"]
    assert {layer["kernel"].shape[:2] for layer in layers.values() if "kernel" in layer} == {(3, 3)}

    hidden = silu(convolved(np.stack([local, previous, affected], -1), layers["Conv_0"]))
    for block in range(3):
        inner = group_normalised(convolved(hidden, layers[f"Conv_{2 * block + 1}"]), layers[f"GroupNorm_{2 * block}"])
        inner = convolved(silu(inner), layers[f"Conv_{2 * block + 2}"])
        hidden = silu(hidden + group_normalised(inner, layers[f"GroupNorm_{2 * block + 1}"]))
    step = 0.2 / (1 + np.exp(-weights["step"]))
    expected = np.log(1 + np.exp(local + step * convolved(hidden, layers["Conv_7"])[..., 0]))
    found = method.refine(weights, ProxInput(local, previous, None, None), Region(affected, None))
    np.testing.assert_allclose(found, expected, atol=1e-4)


def kernel_and_features(cells, cell):
    down, right = ((cells - cell) / RADIUS).T
    weight = np.maximum(1 - down**2, 0) * np.maximum(1 - right**2, 0)
    return weight, np.stack([down**0, down, right, down**2, down * right, right**2], 1)


@pytest.mark.slow
def test_theta_is_a_quadratic_fit_and_phi_sums_over_every_cell():
    method, (cells, values) = PaperUnfoldedTD().initialised(jax.random.key(0)), readings(truth())
    measured, sensed = measurements(cells, values), ~np.isnan(values)
    stage = method.stage(jax.tree.map(lambda leaf: leaf[0], method.params))
    np.testing.assert_allclose(stage, Stage(1.0, COUPLING, RIDGE), 1e-5)
    state, region = begin_update(method.init(Site(np.ones(SHAPE, bool)), BANDS), measured)
    after, spectrum = theta_step(state, measured, region, stage)[0], np.asarray(state.spectra[0], float)
    theta, (rows, bands) = np.asarray(after.coefficients[0] * after.gain[0], float), np.nonzero(sensed)

    for cell in (3, 4), (16, 20), (31, 39):
        weight, features = kernel_and_features(cells, cell)
        design = (np.sqrt(weight)[:, None] * features)[rows] * spectrum[bands, None]
        penalty = np.diag([COUPLING, *[RIDGE] * 5])
        target = design.T @ (np.sqrt(weight)[rows] * values[sensed]) + penalty[0] * state.fields[0][cell]
        expected = np.linalg.solve(design.T @ design + penalty, target)
        np.testing.assert_allclose(theta[:, *cell], expected, atol=5e-3)

    pull, curvature = np.zeros((2, BANDS))
    for cell in np.ndindex(SHAPE):
        weight, features = kernel_and_features(cells, cell)
        local = features @ theta[:, *cell]
        pull, curvature = pull + weight * local @ np.nan_to_num(values), curvature + weight * local**2 @ sensed
    expected = np.maximum(pull / curvature, 0)
    found = phi_step(after, measured, stage, method.stride).spectra[0]
    np.testing.assert_allclose(found, expected / expected.mean(), atol=1e-4)


@pytest.mark.parametrize("kind", [PaperOnlineTD, PaperOfflineTD])
def test_the_svt_threshold_is_a_grey_level(kind):
    local = np.random.default_rng(0).random((9, 11))
    u, values, vt = np.linalg.svd(local, full_matrices=False)
    found = kind().shrink(ProxInput(local, 0 * local, None, 7.0), None)
    np.testing.assert_allclose(found, u * np.maximum(values - 0.1, 0) @ vt, atol=1e-4)


def test_the_ensemble_has_radii_of_20_25_and_30_cells():
    for name in ("odu-td", "online-td", "offline-td"):
        method = sj.get_method(name, paper=True)
        np.testing.assert_allclose(method.radius * np.array(method.members), (20, 25, 30))
        assert method.degree == 2


@pytest.mark.slow
@pytest.mark.parametrize("scale, unit, offset", [("linear", 1.0, 0), ("linear", 1e-12, 0), ("db", 10.0, -90)])
def test_readings_that_are_no_grey_levels_are_brought_to_them(scale, unit, offset):
    (cells, values), method = readings(tensor := truth(), width=BANDS), sj.get_method(paper=True)
    result = sj.reconstruct(cells, unit * values + offset, SHAPE, scale=scale, method=method)
    flat = tensor.mean((0, 1))  # unscaled decibels err eight times as much as this
    assert np.abs((result.mean - offset) / unit - tensor).mean() < np.abs(flat - tensor).mean()
    assert np.isfinite(fitted(method, measurements(cells, values)).fields).all()


def test_what_is_not_in_the_paper_is_refused():
    with pytest.raises(ValueError, match="adaptive-td is not in the paper"):
        sj.get_method("adaptive-td", paper=True)
    with pytest.raises(ValueError, match="holds the whole-grid design, not the paper's"):
        sj.get_method("odu-td", weights=sj.__path__[0] + "/assets/odu-td.npz", paper=True)


def test_the_shipped_weights_keep_a_map_through_online_updates():
    method, table = sj.get_method(paper=True), measurements(*readings(tensor := truth(), count=60, width=BANDS))
    state = cold = update(method, method.init(OPEN, BANDS), table)
    for _ in range(12):
        state = update(method, state, table._replace(fresh=table.cells.sum(1) == table.cells.sum(1).min()))
    assert error_db(method.factors(state).dense(), tensor) < error_db(method.factors(cold).dense(), tensor) + 3
