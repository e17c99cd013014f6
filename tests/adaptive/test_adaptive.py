import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SHAPE, SOURCES, SPECTRA, coverage, error_db, field, readings, truth
from scipy.spatial.distance import cdist
from scipy.stats import norm

import specarto_jax as sj
from specarto_jax.numerics.gaussian_process import Samples, condition, fit_covariance, invert_lower
from specarto_jax.scenes import rays


def samples(cells, values):
    return jax.device_put(Samples(cells, values, 0 * values, 1 + 0 * values, np.ones(len(values), bool)))


def test_left_out_errors_are_those_of_refitting_without_each_sample():
    rng = np.random.default_rng(0)
    cells, values = rng.random((12, 2)) * 20, rng.normal(size=12)
    gram = np.exp(-cdist(cells, cells) / 10)
    rest = [np.arange(12) != index for index in range(12)]
    expected = [
        values[~r] - gram[~r][:, r] @ np.linalg.solve(gram[r][:, r] + 0.1 * np.eye(11), values[r]) for r in rest
    ]
    np.testing.assert_allclose(
        condition(jnp.asarray(gram), 0.1, samples(cells, values)).left_out, np.ravel(expected), atol=5e-3
    )


def test_a_large_triangle_is_inverted_by_halves():
    root = np.tril(np.random.default_rng(0).normal(size=(301, 301))) / 30 + np.eye(301)
    np.testing.assert_allclose(jax.jit(invert_lower)(root), np.linalg.inv(root), atol=1e-5)


def test_a_rough_field_gets_a_shorter_length_and_a_noisy_one_a_larger_nugget():
    rng = np.random.default_rng(0)
    cells, fit = rng.random((250, 2)) * 100, jax.jit(fit_covariance)

    def found(length, noise):
        values = np.linalg.cholesky(np.exp(-cdist(cells, cells) / length)) @ rng.normal(size=250)
        return fit(samples(cells, values + noise * rng.normal(size=250)), 100.0)

    rough, smooth, noisy = found(6, 0), found(80, 0), found(80, 1)
    assert rough.length < 15 < smooth.length and smooth.nugget < 0.05 and noisy.nugget > 0.3


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 2])
def test_it_finds_the_emitters_and_the_noise(count):
    result = sj.reconstruct(*readings(truth(count), 120, width=5, noise=0.01), SHAPE)
    assert len(result.emitters) == count and 0.005 < result.noise < 0.025 and error_db(result.mean, truth(count)) < -30
    np.testing.assert_allclose(sum(e.field[..., None] * e.spectrum for e in result.emitters), result.mean, atol=1e-4)
    for source, spectrum in zip(SOURCES[:count], SPECTRA):
        nearest = min(result.emitters, key=lambda e: np.hypot(*np.subtract(e.position, source)))
        assert np.hypot(*np.subtract(nearest.position, source)) < 2.5
        assert np.corrcoef(nearest.spectrum, spectrum)[0, 1] > 0.97


def dbm():
    watts = sum(10 ** (6 * field(source) - 11)[..., None] * spectrum**3 for source, spectrum in zip(SOURCES, SPECTRA))
    return 10 * np.log10(watts + 1e-10)


@pytest.mark.slow
def test_in_decibels_and_in_true_linear_power_it_beats_kriging_with_honest_bars():
    cells, values = readings(dbm(), 120, noise=1.0)
    ours, kriged = (sj.reconstruct(cells, values, SHAPE, scale="db", method=name) for name in (None, "kriging"))
    assert len(ours.emitters) == 2 and 0.7 < ours.noise < 1.6
    assert np.std(ours.mean - dbm()) < 0.8 * np.std(kriged.mean - dbm())
    assert 0.8 < coverage(ours, dbm()) < 0.995
    np.testing.assert_allclose(ours.exceedance(-70), norm.sf(-70, ours.mean, ours.std), atol=1e-5)
    steep = 10 ** (values / 5)
    assert np.abs(5 * np.log10(sj.reconstruct(cells, steep, SHAPE).mean) - ours.mean).mean() < 0.5


def test_buildings_are_worth_knowing():
    solid = np.zeros(SHAPE, bool)
    solid[5:13, 17:21] = solid[17:20, 4:14] = True
    shaded = np.asarray(rays.trace_shadows(jnp.asarray(solid * 1.0), jnp.array(SOURCES[0]) * 1.0).wall) > 0
    tensor = (field(SOURCES[0]) - 0.2 * shaded)[..., None] * SPECTRA[0]
    cells, values = readings(tensor, 70)
    outdoors = ~solid[tuple(cells.T)]
    known, unknown = (
        sj.reconstruct(cells[outdoors], values[outdoors], SHAPE, valid).mean[~solid] for valid in (~solid, None)
    )
    assert error_db(known, tensor[~solid]) < error_db(unknown, tensor[~solid]) - 2


def test_on_noisy_readings_it_smooths_and_reports_the_scatter():
    tensor = 40 * field(SOURCES[0])[..., None] - 90
    result = sj.reconstruct(*readings(tensor, 3000, width=1, noise=6.0), SHAPE, scale="db")
    assert np.std(result.mean - tensor) < 1.3 and 5.5 < result.noise < 6.5
    assert coverage(result, tensor) > 0.8
