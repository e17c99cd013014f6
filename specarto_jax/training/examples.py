"""Training examples: a scene and readings of it, with every setting that users vary drawn at random."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax.scenes.bank import draw_scene
from specarto_jax.scenes.generator import Layout, with_spectra
from specarto_jax.scenes.sampling import flight_readings, scattered_readings
from specarto_jax.scenes.scene import NOISE, Scene
from specarto_jax.types import Factors, Measurements, Scalar, nmse

FLIGHT_READINGS = 168
SCATTERED_READINGS = 256


def log_uniform(key: PRNGKeyArray, low: Scalar, high: Scalar) -> Float[Array, ""]:
    return low * (high / low) ** jax.random.uniform(key)


def _noise(key: PRNGKeyArray) -> Array:
    """Mostly the paper's level; one example in six is up to fifteen times noisier."""
    return NOISE * jnp.maximum(15 ** jax.random.uniform(key, minval=-5), 1)


def scattered_example(key: PRNGKeyArray, bank: Layout) -> tuple[Scene, Measurements]:
    """A few to 256 locations, most often 64 or more, of 2 to 30 bands."""
    scene_key, count_key, few_key, width_key, noise_key, key = jax.random.split(key, 6)
    scene = draw_scene(scene_key, bank)
    width = jnp.round(jnp.minimum(log_uniform(width_key, 1.8, 32), 30)).astype(int)
    count = log_uniform(count_key, 64, SCATTERED_READINGS) * jnp.minimum(log_uniform(few_key, 0.05, 1e6), 1)
    return scene, scattered_readings(key, scene, SCATTERED_READINGS, width, _noise(noise_key)).first(count)


def flight_example(key: PRNGKeyArray, bank: Layout) -> tuple[Scene, Measurements]:
    """A whole flight's readings of 4, 6 or 8 bands."""
    scene_key, width_key, noise_key, key = jax.random.split(key, 4)
    scene, width = draw_scene(scene_key, bank), jnp.minimum(2 * jax.random.randint(width_key, (), 2, 7), 8)
    return scene, flight_readings(key, scene, FLIGHT_READINGS, width, _noise(noise_key))


def validation_error(
    estimate: Callable[[Scene, Measurements], Factors], bank: Layout, count: int, width: int, flown: bool = False
) -> Float[Array, ""]:
    """Mean over the bank of the NMSE in dB, on fixed readings."""

    def error(case: tuple[PRNGKeyArray, Layout]) -> Array:
        scene = with_spectra(case[0], case[1])
        readings = (flight_readings if flown else scattered_readings)(
            jax.random.fold_in(case[0], 1), scene, count, width
        )
        return 10 * jnp.log10(nmse(estimate(scene, readings), scene.truth, scene.valid))

    return jax.lax.map(error, (jax.random.split(jax.random.key(0), len(bank.valid)), bank)).mean()
