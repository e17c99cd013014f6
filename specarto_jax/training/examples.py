"""Training examples: a scene and readings of it, with every setting that users vary drawn at random."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from specarto_jax.numerics.staging import pick
from specarto_jax.scenes.bank import draw_layout, draw_scene
from specarto_jax.scenes.datasets import AERIAL_SPAN_DB
from specarto_jax.scenes.generator import Layout, between, with_spectra
from specarto_jax.scenes.sampling import flight_readings, mown_path, scattered_readings, wandering_path
from specarto_jax.scenes.scene import NOISE, Scene, band_window, sense
from specarto_jax.types import NEPER_DB, Factors, Measurements, Scalar, nmse

FLIGHT_READINGS = 168
SCATTERED_READINGS = 256
_NOISIEST, _QUIET_ODDS = 15, 5  # times the paper's noise; examples at the paper's for each that is noisier
_WIDTHS, _MOST_BANDS, _FEWEST_SCATTERED, _FLOWN_COUNTS = (1.8, 32), 30, 64, (130, 190)
# Log-uniform factors on the count, held to one: a sixth of the scattered examples have fewer, and half of the flights.
_FEW_SCATTERED, _CUT_SHORT = (0.05, 1e6), (0.01, 100)
_MOWN_SHARE, _HELD_SHARE = 0.3, 0.3  # of the flights: those that mow, and those that retune only at map updates
_CELLS_A_DENSE_READING, _MOST_DENSE, _THINNED = 10, 1024, (0.4, 2)  # the last is a factor on the count, held to one
_MOST_EMITTERS, _DECIBEL_WIDTHS, _DECIBEL_COUNTS, _NOISE_DB = 3, (4, 40), (50, SCATTERED_READINGS), (0.35, 3)
_FLOOR_DB, _FOOT_DB = (5, 25), (10, 16)  # the floor above grey zero, and the zero that `reconstruct` puts below that


def log_uniform(key: PRNGKeyArray, low: Scalar, high: Scalar) -> Float[Array, ""]:
    return low * (high / low) ** jax.random.uniform(key)


def _noise(key: PRNGKeyArray) -> Array:
    return NOISE * jnp.maximum(_NOISIEST ** jax.random.uniform(key, minval=-_QUIET_ODDS), 1)


def _width(key: PRNGKeyArray, widths: tuple[float, float] = _WIDTHS) -> Int[Array, ""]:
    return jnp.round(jnp.minimum(log_uniform(key, *widths), _MOST_BANDS)).astype(int)


def scattered_example(key: PRNGKeyArray, bank: Layout) -> tuple[Scene, Measurements]:
    """A few to 256 locations, most often 64 or more, of 2 to 30 bands."""
    scene_key, count_key, few_key, width_key, noise_key, key = jax.random.split(key, 6)
    scene, width = draw_scene(scene_key, bank), _width(width_key)
    count = log_uniform(count_key, _FEWEST_SCATTERED, SCATTERED_READINGS) * jnp.minimum(
        log_uniform(few_key, *_FEW_SCATTERED), 1
    )
    return scene, scattered_readings(key, scene, SCATTERED_READINGS, width, _noise(noise_key)).first(count)


def dense_example(key: PRNGKeyArray, bank: Layout) -> tuple[Scene, Measurements]:
    """A reading for every 10 to 25 cells."""
    scene_key, count_key, width_key, key = jax.random.split(key, 4)
    scene = draw_scene(scene_key, bank)
    most = min(scene.valid.size // _CELLS_A_DENSE_READING, _MOST_DENSE)
    readings = scattered_readings(key, scene, most, _width(width_key))
    return scene, readings.first(most * log_uniform(count_key, *_THINNED))


def decibel_example(key: PRNGKeyArray, bank: Layout) -> tuple[Scene, Measurements]:
    """One to three emitters over a floor, in decibels. No single field and spectrum can fit it."""
    layout_key, spectrum_key, emitter_key, level_key, width_key, noise_key, count_key, key = jax.random.split(key, 8)
    layouts = jax.vmap(draw_layout, (0, None))(jax.random.split(layout_key, _MOST_EMITTERS), bank)
    scene = with_spectra(spectrum_key, pick(layouts, 0)._replace(fields=layouts.fields[:, 0]))
    floor, foot = between(level_key, _FLOOR_DB, _FOOT_DB)
    sending = jnp.arange(_MOST_EMITTERS) <= jax.random.randint(emitter_key, (), 0, _MOST_EMITTERS)
    gains = jnp.exp((AERIAL_SPAN_DB * scene.truth.fields - floor) / NEPER_DB)
    power = Factors(gains, sending[:, None] * scene.truth.spectra).dense()
    scene = scene._replace(truth=Factors.from_dense(foot + NEPER_DB * jnp.log(1 + power)))
    width, noise = _width(width_key, _DECIBEL_WIDTHS), log_uniform(noise_key, *_NOISE_DB)
    readings = scattered_readings(key, scene, SCATTERED_READINGS, width, noise)
    return scene, readings.first(log_uniform(count_key, *_DECIBEL_COUNTS))


def flight_example(key: PRNGKeyArray, bank: Layout) -> tuple[Scene, Measurements]:
    """A whole flight's readings of 4, 6 or 8 bands."""
    scene_key, width_key, noise_key, key = jax.random.split(key, 4)
    scene, width = draw_scene(scene_key, bank), jnp.minimum(2 * jax.random.randint(width_key, (), 2, 7), 8)
    return scene, flight_readings(key, scene, FLIGHT_READINGS, width, _noise(noise_key))


def part_flown(key: PRNGKeyArray, scene: Scene) -> Measurements:
    """A flight that wanders or mows, as far as it has got: most often to its end, and sometimes only a few slots."""
    path_key, kind_key, band_key, width_key, count_key, few_key, key = jax.random.split(key, 7)
    shape, bands = scene.valid.shape, scene.truth.spectra.shape[1]
    paths = wandering_path(path_key, shape, SCATTERED_READINGS), mown_path(path_key, shape[0], SCATTERED_READINGS)
    mown, turned, held = jax.random.bernoulli(kind_key, jnp.array([_MOWN_SHARE, 0.5, _HELD_SHARE]))
    cells = jnp.where(mown, paths[1], paths[0])
    slots = jnp.arange(SCATTERED_READINGS) // jnp.where(held, 3, 1)
    centres = jax.random.randint(band_key, (SCATTERED_READINGS,), 0, bands)[slots]
    window = band_window(centres, 2 * jax.random.randint(width_key, (), 2, 5), bands)
    count = jax.random.uniform(count_key, minval=_FLOWN_COUNTS[0], maxval=_FLOWN_COUNTS[1])
    count *= jnp.minimum(log_uniform(few_key, *_CUT_SHORT), 1)
    return sense(key, scene, jnp.where(turned, cells[:, ::-1], cells), window, NOISE, NOISE).first(count)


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
