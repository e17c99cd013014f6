import jax
import jax.numpy as jnp
import numpy as np
from helpers import BANDS, OPEN, SHAPE, measurements, readings, truth

from specarto_jax import uncertainty
from specarto_jax.td import OnlineTD
from specarto_jax.training.calibration import fit_weights


def test_weights_mean_and_spread_are_the_papers():
    method, (cells, values) = OnlineTD(closed_form=True), readings(truth())
    start = uncertainty.init_ensemble(method, OPEN, BANDS)
    ensemble = jax.jit(uncertainty.update_ensemble)(method, start, measurements(cells, values))
    maps = np.einsum("erij,erk->eijk", *jax.vmap(method.factors)(ensemble.members), dtype=float)
    weights = 1 / np.nansum((maps[:, cells[:, 0], cells[:, 1]] - values) ** 2, (1, 2))
    np.testing.assert_allclose(ensemble.weights, weights := weights / weights.sum(), 1e-3)
    mean = np.tensordot(weights, maps, 1)
    np.testing.assert_allclose(uncertainty.ensemble_mean(method, ensemble).dense(), mean, atol=1e-4)
    spread = uncertainty.ensemble_spread(method, ensemble, tuple(map(jnp.arange, SHAPE)))
    np.testing.assert_allclose(spread, np.tensordot(weights, (maps - mean) ** 2, 1), rtol=0.02, atol=1e-8)


def test_calibration_finds_the_mix_of_terms_and_covers_nine_in_ten():
    rng = np.random.default_rng(0)
    terms = rng.random((40_000, 2)) ** 4
    errors = np.abs(rng.normal(size=len(terms))) * np.sqrt(terms @ (4, 0.5))
    weights = fit_weights(errors, terms)
    np.testing.assert_allclose(weights, (4, 0.5), rtol=0.1)
