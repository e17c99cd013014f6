"""The samples of one field, and what is expected of it before it is fitted."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from specarto_jax.adaptive.floor import NO_FLOOR_DB, less_floor
from specarto_jax.adaptive.neighbours import LEAST_FOR_A_PATTERN
from specarto_jax.adaptive.path_loss import Expectation
from specarto_jax.adaptive.screening import Screening
from specarto_jax.adaptive.separation import Separation
from specarto_jax.adaptive.shadowing import Shadowing
from specarto_jax.numerics.gaussian_process import Samples, standardise
from specarto_jax.numerics.staging import stage
from specarto_jax.types import NEPER_DB, Measurements, Scalar

_USUAL_LENGTH = 0.18  # of shadowing, in sides of the map
_USUAL_SHADOWING_DB = 5.5
_SLOPE_DB = (11.5, 3.5)  # for each e-fold of distance: a path-loss exponent of 2.6 ± 0.8
_SLOPE_SPREADS = (1.3, 0.7)  # the same for linear power, in standard deviations of the field
_ROUGHNESS_DOUBT, _LENGTH_DOUBT = 1.0, 0.55
_EMITTER_DOUBT = 2.0  # of the roughness and the nugget of a field that has no others to go by
_NOISE_DOUBT = {"seen": 0.4, "guessed": 1.2}
LEAST_SPREAD_DB = 0.2  # of a field, so that equal readings can be standardised
_LEAST_FIELD_SHARE = 0.2  # of a neighbour's miss that is put down to the field, however large the noise seems
_MISS_PER_GAP = 1.5  # mean square miss of a weighted mean, over roughness times the distance to its readings
_HALF_SAY_READINGS = 10  # with which a field's own roughness counts as much as the usual one
_USUAL_BANDS = 0.3  # the usual roughness counts as this many bands
_LEVEL_SPREAD = 1 / 3  # of its mean, by which a field in linear power is expected to vary
_USUAL_NUGGET = 0.01  # of the sill, beyond the noise that separation reports
_FAINTEST_DB, _FIRST_DOUBT_DB = 8.0, 5.0  # of the first guess of a signal: how far under the floor, and how unsure
_GUARD = 1e-3  # keeps a logarithm finite for a band without readings


def _slope_prior(spread: Scalar, decibels: bool) -> Float[Array, " 2"]:
    return jnp.array(_SLOPE_DB) if decibels else spread * jnp.array(_SLOPE_SPREADS)


def _log_roughness(
    screening: Screening, band: Int[Array, ""], length: Scalar, decibels: bool
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A first guess for one band, and what is usual. In decibels all bands say that, since they share a landscape."""
    count = screening.readings
    unexplained = jnp.maximum(screening.miss - screening.noise, _LEAST_FIELD_SHARE * screening.miss + _GUARD)
    seen = jnp.log(unexplained / (_MISS_PER_GAP * screening.gap + _GUARD))
    say = jnp.maximum(count - 2, 0) / (count + _HALF_SAY_READINGS)
    if decibels:
        weights, textbook = screening.varied * say, jnp.log(_USUAL_SHADOWING_DB**2 / length)
        usual = (weights @ seen + _USUAL_BANDS * textbook) / (weights.sum() + _USUAL_BANDS)
    else:
        unseen = (_LEVEL_SPREAD * screening.level[band]) ** 2 / (1 + count[band] / LEAST_FOR_A_PATTERN)
        usual = jnp.log((screening.scatter[band] + screening.noise + unseen) / (2 * length))
    return usual + say[band] * (seen[band] - usual), usual


def _one_band(
    readings: Measurements, screening: Screening, band: Int[Array, ""], side: int, decibels: bool
) -> tuple[Samples, Expectation]:
    values, floor, length = readings.values[:, band], screening.floor[band], jnp.float32(_USUAL_LENGTH * side)
    share = 1 / jnp.maximum(readings.repeats[:, band], 1)
    first, usual = _log_roughness(screening, band, length, decibels)
    noise_doubt = jnp.where(screening.floor_seen & decibels, _NOISE_DOUBT["seen"], _NOISE_DOUBT["guessed"])
    signal = jnp.maximum(less_floor(screening.predicted[:, band], floor), floor - _FAINTEST_DB)
    expectation = Expectation(
        start=Shadowing(jnp.exp(first), length, screening.noise),
        usual=Shadowing(jnp.exp(usual), length, screening.noise),
        doubt=jnp.stack([_ROUGHNESS_DOUBT, _LENGTH_DOUBT, noise_doubt]),
        slope=_slope_prior(jnp.sqrt(screening.scatter[band] + screening.noise), decibels),
        floor=floor,
        floor_noise=screening.noise,
        signal=(signal, jnp.full_like(values, screening.miss[band] + _FIRST_DOUBT_DB**2)),
    )
    return Samples(readings.cells, values, 0 * values, share, readings.sensed[:, band]), expectation


@stage("side", "decibels")
def band_samples(
    readings: Measurements, screening: Screening, side: int, decibels: bool
) -> tuple[Samples, Expectation]:
    """Each band's readings and what is expected of its field, stacked."""
    return jax.vmap(lambda band: _one_band(readings, screening, band, side, decibels))(jnp.arange(len(screening.level)))


@stage("side", "decibels")
def emitter_samples(
    readings: Measurements, found: Separation, emitter: Int[Array, ""], side: int, decibels: bool
) -> tuple[Samples, Expectation]:
    """One emitter's levels, which come with their own noise and no floor."""
    samples, unit = found.samples(emitter, readings), NEPER_DB if decibels else 1.0
    samples = samples._replace(values=unit * samples.values, variance=unit**2 * samples.variance)
    _, centre, spread = standardise(samples, LEAST_SPREAD_DB)
    say = samples.used.sum() / (samples.used.sum() + _HALF_SAY_READINGS)
    usual = _USUAL_SHADOWING_DB if decibels else _LEVEL_SPREAD * centre
    # The path loss will explain about half of the variance.
    sill, length = say * spread**2 / 2 + (1 - say) * usual**2, jnp.float32(_USUAL_LENGTH * side)
    start = Shadowing(sill / length, length, _USUAL_NUGGET * sill)
    return samples, Expectation(
        start=start,
        usual=start,
        doubt=jnp.array([_EMITTER_DOUBT, _LENGTH_DOUBT, _EMITTER_DOUBT]),
        slope=_slope_prior(spread, decibels),
        floor=jnp.float32(NO_FLOOR_DB),
        floor_noise=jnp.float32(1),
        signal=(jnp.zeros_like(samples.values), jnp.ones_like(samples.values)),
    )
