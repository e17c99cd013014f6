import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import fitted, measurements, readings, scene, truth

import specarto_jax as sj
from specarto_jax.numerics.layers import convolve, fold, unfold_field
from specarto_jax.scenes import generate_scene, scattered_readings
from specarto_jax.types import Factors
from specarto_jax.unfolded import UnfoldedTD, unfolding_loss


@pytest.mark.parametrize("dilation", [1, 2])
def test_convolution_gradients_are_autodiffs(dilation):
    rng = np.random.default_rng(0)
    arguments = [jnp.asarray(rng.normal(size=shape), jnp.float32) for shape in ((7, 6, 3), (3, 3, 3, 4))]
    ours, theirs = (
        jax.grad(lambda *a, f=f: jnp.sin(f(*a, dilation)).sum(), (0, 1))(*arguments) for f in (convolve, convolve.fun)
    )
    for found, expected in zip(ours, theirs):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("shape", [(8, 12), (7, 10)])
def test_a_folded_field_unfolds_to_itself(shape):
    field = jax.random.normal(jax.random.key(0), shape)
    np.testing.assert_array_equal(unfold_field(fold(field[..., None], 4), 4, shape), field)


def test_an_untrained_stage_passes_the_local_fit_through():
    state = fitted(UnfoldedTD().initialised(jax.random.key(0)), measurements(*readings(truth())))
    np.testing.assert_allclose(state.fields, state.coefficients[:, 0] * state.gain, atol=1e-3)


def test_loss_has_the_three_terms():
    world = scene()
    measured = measurements(*readings(truth(), noise=0))
    off = Factors(1.1 * world.truth.fields, 2 * world.truth.spectra)
    expected = 1.2**2 + 0.3 * 0.1**2 + 0.05 * 1.2**2
    np.testing.assert_allclose(unfolding_loss(off, world, measured, 0.3, 0.05), expected, 1e-4)


@pytest.mark.slow
def test_shipped_weights_beat_online_td():
    def mean_db(method):
        errors = []
        for seed in range(8):
            world = generate_scene(jax.random.key(900 + seed), aerial=seed % 2 == 1)
            state = fitted(method, scattered_readings(jax.random.key(seed), world, 100, 6), (100, 100))
            errors.append(10 * np.log10(sj.nmse(method.factors(state), world.truth, world.valid)))
        return np.mean(errors)

    assert mean_db(sj.get_method("odu-td")) < mean_db(sj.get_method("online-td").replace(closed_form=True)) - 0.5
