import numpy as np
import pytest
from helpers import air, coverage, rms, sweeps
from scipy.spatial.distance import cdist

import specarto_jax as sj
from specarto_jax.mapping.canvas import Canvas, values_at
from specarto_jax.mapping.layer_kriging import Layouts
from specarto_jax.mapping.patches import POINTS, Neighbourhoods, stitch

SHAPE = (300, 270)
TRUTH = air(3, SHAPE, carriers=1, bands=1).dbm
# The detail does not depend on how many bins the coarse map has, and few compile sooner.
METHOD = sj.get_method().replace(capacity=128)


def mapped(cells, values, shape=SHAPE):
    return sj.reconstruct(cells, values, shape, scale="db", method=METHOD)


@pytest.mark.slow
def test_more_readings_give_a_better_map_with_honest_bars():
    results = [mapped(*sweeps(TRUTH, count)) for count in (128, 1500, 15_000)]
    errors = [rms(result.mean - TRUTH) for result in results]
    assert errors[1] < 0.7 * errors[0] and errors[2] < 0.7 * errors[1]
    assert all(0.84 < coverage(result, TRUTH) < 0.96 and 1.2 < result.noise < 1.8 for result in results[1:])


def test_patches_are_as_good_as_one_dense_solve_and_leave_no_seams():
    cells, values = sweeps(TRUTH, 2000)
    result, grid = mapped(cells, values), np.indices(SHAPE)[:, ::3, ::3].reshape(2, -1).T

    def dense(sill):
        gram = sill * np.exp(-cdist(cells, cells) / 100) + 1.5**2 * np.eye(len(cells))
        return values.mean() + sill * np.exp(-cdist(grid, cells) / 100) @ np.linalg.solve(gram, values - values.mean())

    best = min(rms(dense(sill) - TRUTH[tuple(grid.T)]) for sill in (25, 50, 100))
    assert rms((result.mean - TRUTH)[tuple(grid.T)]) < 1.015 * best
    # A seam would make one row or column differ from the next far more than its neighbours do.
    for axis in (0, 1):
        steps = np.abs(np.diff(result.mean[..., 0], 1, axis)).mean(1 - axis)
        assert (steps[1:-1] < 1.15 * np.maximum(steps[:-2], steps[2:])).all()


@pytest.mark.slow
def test_finer_cells_give_a_better_map():
    cells, values = sweeps(TRUTH, 30_000, noise=0.5)
    coarse = mapped((cells + 0.5) / 6 - 0.5, values, (50, 45)).mean
    enlarged = values_at(coarse, (np.indices(SHAPE).reshape(2, -1).T + 0.5) / 6 - 0.5).reshape(TRUTH.shape)
    assert rms(mapped(cells, values).mean - TRUTH) < 0.8 * rms(enlarged - TRUTH)


def test_the_order_of_many_readings_does_not_matter():
    cells, values = sweeps(TRUTH, 1500)
    np.testing.assert_allclose(mapped(cells[::-1], values[::-1]).mean, mapped(cells, values).mean, atol=0.01)


def test_a_large_job_on_empty_air_stays_flat():
    result = mapped(*sweeps(np.full((*SHAPE, 1), -100.0), 20_000))
    assert rms(result.mean + 100) < 0.1 and not result.emitters and result.noise == pytest.approx(1.5, abs=0.05)


def test_patches_cover_uneven_readings_and_join_to_what_they_draw():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.uniform(0, 260, (300, 2)), rng.normal(60, 8, (3000, 2))])
    patches = Neighbourhoods(points).cover(SHAPE)
    inside = (np.abs(points[:, None] - patches.corners - patches.sides[:, None] / 2).max(2) < patches.sides / 2).sum(0)
    assert inside.sum() == len(points) and inside.max() <= POINTS and patches.sides.max() > 4 * patches.sides.min()
    joined = stitch(
        patches, SHAPE, 2, lambda _, origin, stride, side: origin[:, None, None] + stride * np.indices((side, side))
    )
    np.testing.assert_allclose(joined, np.indices(SHAPE), atol=1e-3)


@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (32, 40), (101, 99), (900, 40)])
def test_the_canvas_puts_cells_back_where_they_were(shape):
    canvas, cells = Canvas.square(shape, 500), np.indices(shape) * 1.0
    ramps = canvas.cells_out(np.indices(canvas.shape).reshape(2, -1).T).T.reshape(2, *canvas.shape)
    np.testing.assert_allclose(canvas.grids_out(ramps)[:, 2:-2], cells[:, 2:-2], atol=1e-3)
    np.testing.assert_allclose(
        canvas.cells_out(canvas.cells_in(cells.reshape(2, -1).T)), cells.reshape(2, -1).T, atol=1e-9
    )
    assert canvas.shape[0] in (48, 100, 160, 256)


def test_layers_share_their_neighbours_only_if_they_share_their_places():
    layouts, (one, other) = Layouts(), np.random.default_rng(0).uniform(0, 50, (2, 200, 2))
    for cells in (one, other, one.copy(), other[:150]):
        nearest = np.argsort(cdist(cells, cells, "chebyshev"), 1)[:, 1:5]
        np.testing.assert_array_equal(layouts.of(cells).neighbours, nearest)
    assert layouts.of(one) is layouts.of(one.copy())
