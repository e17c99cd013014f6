"""Fit the weights of the error bars' terms for one method, on scenes that it was not trained on."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.optimize import minimize

from specarto_jax.scenes.bank import draw_scene
from specarto_jax.scenes.generator import Layout
from specarto_jax.scenes.sampling import flight_readings, scattered_readings
from specarto_jax.training.examples import log_uniform
from specarto_jax.types import COVERED, Z90, Reconstructor, choose
from specarto_jax.uncertainty import ensemble_mean, init_ensemble, update_ensemble
from specarto_jax.uncertainty.error_bars import UNCALIBRATED, variance_terms

_READINGS, _STRIDE = 208, 7
_WIDTHS, _FEWEST, _FLOWN_SHARE = (2, 9), 80, 0.4  # of the cases: bands in a reading, readings, and the flights
_CUT_SHORT = (0.06, 1e3)  # a log-uniform factor on the count, held to one
_LOG_FACTORS = (-4, 4)  # on the uncalibrated weights. A term that these scenes do not need still guards against others


@jax.jit
def _case(method: Reconstructor, bank: Layout, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
    """Errors, terms and validity at a sample of entries, for scattered readings or a flight of random length."""
    scene_key, count_key, few_key, width_key, kind_key, key = jax.random.split(key, 6)
    scene, width = draw_scene(scene_key, bank), jax.random.randint(width_key, (), *_WIDTHS)
    both = [draw(key, scene, _READINGS, width) for draw in (flight_readings, scattered_readings)]
    count = log_uniform(count_key, _FEWEST, _READINGS) * jnp.minimum(log_uniform(few_key, *_CUT_SHORT), 1)
    readings = choose(jax.random.bernoulli(kind_key, _FLOWN_SHARE), *both).first(count)
    reach = method.reach_for(readings.used.sum(), scene.valid.size)
    ensemble = update_ensemble(method, init_ensemble(method, scene.site, readings.values.shape[1], reach), readings)
    rows, cols = (jnp.arange(1, length, _STRIDE) for length in scene.valid.shape)
    error = ensemble_mean(method, ensemble).on((rows, cols)).dense() - scene.truth.on((rows, cols)).dense()
    terms = [jnp.broadcast_to(t, error.shape) for t in variance_terms(method, ensemble, readings, (rows, cols), reach)]
    valid = jnp.broadcast_to(scene.valid[rows][:, cols, None], error.shape)
    return jnp.abs(error).ravel(), jnp.stack(terms, -1).reshape(error.size, -1), valid.ravel()


def fit_weights(errors: Float[np.ndarray, " entries"], terms: Float[np.ndarray, "entries terms"]) -> np.ndarray:
    """Non-negative weights under which errors are likeliest as Laplace draws, scaled for 90 % coverage."""
    start = np.array(UNCALIBRATED[: terms.shape[1]]) * (terms.max(0) > 0)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        weights = start * np.exp(logs)
        variance = terms @ weights + 1e-14
        ratio = errors / np.sqrt(variance)
        return (ratio + np.log(variance) / 2).mean(), weights * (((1 - ratio) / variance / 2) @ terms) / len(errors)

    weights = start * np.exp(minimize(cost, 0 * start, jac=True, bounds=[_LOG_FACTORS] * len(start)).x)
    return weights * (np.quantile(errors / np.sqrt(terms @ weights + 1e-14), COVERED) / Z90) ** 2


def calibrate(method: Reconstructor, bank: Layout, cases: int = 120, seed: int = 0) -> tuple[float, ...]:
    """Fit a method's error bars, on scattered readings and flights of many lengths.

    Args:
        method: the reconstructor.
        bank: layouts that it was not trained on.
        cases: how many maps to make.
        seed: of the draws.

    Returns:
        Its ``error_weights``.
    """
    drawn = [jax.device_get(_case(method, bank, key)) for key in jax.random.split(jax.random.key(seed), cases)]
    errors, terms = (np.concatenate([case[part][case[2]] for case in drawn]).astype(float) for part in (0, 1))
    return tuple(float(f"{weight:.3g}") for weight in (*fit_weights(errors, terms[:, :-1]), UNCALIBRATED[-1]))
