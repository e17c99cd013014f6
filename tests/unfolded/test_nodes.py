import jax
import numpy as np
import pytest
from helpers import SHAPE, SPECTRA, measurements, readings, truth
from scipy import ndimage

from specarto_jax.numerics.layers import DepthwiseConv, fold
from specarto_jax.td.local_fit import Tally
from specarto_jax.unfolded.clues import along_lines, likely_place, slopes
from specarto_jax.unfolded.grid_steps import Settings, theta_step
from specarto_jax.unfolded.nodes import NodeGrid


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype("f")


@pytest.mark.parametrize("shape", [(8, 12), (7, 10), (3, 9)])
def test_the_lattice_gives_a_reading_what_it_draws_at_its_cell(shape):
    nodes, cells = NodeGrid(shape, 4), np.argwhere(np.ones(shape))
    smooth, detail = noise(1, *nodes.shape), noise(*shape)
    expected = ndimage.map_coordinates(smooth[0], (cells.T - 1.5) / 4, order=1, mode="nearest")
    spots, patches = nodes.spots(cells.astype("f")), fold(detail[..., None], 4)
    np.testing.assert_allclose(spots.sample(smooth)[0], expected, atol=1e-5)
    np.testing.assert_allclose(nodes.enlarge(smooth).ravel(), expected, atol=1e-5)
    np.testing.assert_array_equal(patches.reshape(-1, 16)[spots.node, spots.cell], detail.ravel())


def test_sums_along_lines_are_scipys():
    grid, place, weights = noise(7, 9), np.array([2.3, 6.1])[:, None, None], {0.4: 0.25, 1.3: 2.0}
    points = {share: place + share * (np.indices(grid.shape) - place) for share in weights}
    expected = sum(weights[s] * ndimage.map_coordinates(grid, points[s], order=1, mode="grid-constant") for s in points)
    np.testing.assert_allclose(along_lines([grid], weights, 2.3, 6.1)[0], expected, atol=1e-5)


def test_slopes_are_numpys_and_nil_across_a_single_row():
    np.testing.assert_allclose(slopes(noise(5, 2)), np.gradient(noise(5, 2)), atol=1e-6)
    np.testing.assert_allclose(slopes(noise(1, 4)), [np.zeros((1, 4)), [np.gradient(noise(4))]], atol=1e-6)


def test_the_emitter_is_put_at_a_peak_between_nodes():
    rows, cols = np.indices((9, 11), np.float32)
    np.testing.assert_allclose(likely_place(-((rows - 3.5) ** 2 + (cols - 7) ** 2) / 4), (3.5, 7), atol=0.01)


@pytest.mark.parametrize("dilation", [1, 3])
def test_a_depthwise_convolution_is_scipys_for_each_channel(dilation):
    image, taps, spread = noise(1, 7, 6, 2), noise(9, 2), np.zeros((2 * dilation + 1, 2 * dilation + 1, 2))
    spread[::dilation, ::dilation] = taps.reshape(3, 3, 2)
    expected = [ndimage.correlate(image[0, ..., c], spread[..., c], mode="constant") for c in range(2)]
    found = DepthwiseConv(dilation).apply({"params": {"taps": taps}}, image)
    np.testing.assert_allclose(found[0], np.stack(expected, -1), atol=1e-5)


def test_a_theta_step_is_a_dense_solve_for_the_residuals_of_two_emitters():
    cells, values = readings(truth(2))
    measured, levels, nodes = measurements(cells, values), noise(2, len(cells)), NodeGrid(SHAPE, 4)
    settings, sensed = Settings(12.0, 0.2, 0.5, 0.3, 1.0, 1.0, 1.0, 1.0), ~np.isnan(values)
    step = jax.jit(theta_step, static_argnums=(3, 5))
    fit = step(measured.cells, Tally.of(measured, SPECTRA.astype("f")), levels, nodes, settings, 1)

    offsets = (cells - (13.5, 21.5)) / settings.radius
    weights = np.maximum(1 - offsets**2, 0).prod(1) / (sensed @ (SPECTRA**2).sum(0) + settings.saturation)
    reading, band = np.nonzero(sensed)
    design = np.einsum("rn,nf->nrf", SPECTRA[:, band], np.c_[np.ones(len(cells)), offsets][reading]).reshape(-1, 6)
    weighted = design.T * weights[reading]
    penalty = np.diag([settings.coupling, settings.ridge, settings.ridge] * 2)
    expected = np.linalg.solve(weighted @ design + penalty, weighted @ (values - levels.T @ SPECTRA)[sensed])
    np.testing.assert_allclose(fit.change[:, 3, 5], expected[::3], atol=1e-3)
