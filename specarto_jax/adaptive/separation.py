"""Tell the emitters apart: how many there are, their spectra, and samples of each one's field."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.adaptive.floor import NO_FLOOR_DB
from specarto_jax.adaptive.mixture import Fitted, Mixture, Problem, fit_mixture, level_prior_mean, mix, normalised
from specarto_jax.numerics.gaussian_process import Samples, cholesky, distances, invert_lower, padded
from specarto_jax.numerics.staging import between_stages, stage, when
from specarto_jax.td.spectrum_fit import band_means
from specarto_jax.types import EXACT, GOLDEN, NEPER_DB, Measurements, Scalar, choose

_MOST_EMITTERS = 4
SEARCH_READINGS = 256  # searches run on this many; only the last solves see every reading
_FEWEST_SEARCHED = 128
_MOST_STEPS = 20
_LENGTH, _ROUGH_SHARE = 0.5, 0.01  # of the levels' prior: in sides of the map, and its nugget over its sill
_STIFFNESSES = (1.0, 10.0, 1.0)  # of the levels' prior, in one fit after another
_NARROW_SHARE = 0.7  # of the bands that a reading covers, below which fits need that
# How plain a pattern in the residuals must be for one more emitter to be tried. In linear power it is never faint. In
# decibels it can be, and the levels absorb so much of the noise that a right fit scores about −3.
_PATTERN_Z = {"linear": 3.0, "decibels": -2.0}
_EVIDENCE = 4.0  # and by how much it must then lower −2 log evidence
_SHARED_LEVEL = 0.5  # the variance of what all places have in common, in sills
_FLOOR_QUANTILE, _FLOOR_MARGIN = 0.03, 0.25  # the first guess of the floor lies so many nepers below these readings
# In decibels: the sill over the readings' variance, its least in nepers², and the first noise as a share of it.
_DB_SILL_FACTOR, _LEAST_DB_SILL, _FIRST_NOISE_SHARE = 1.5, 0.25, 1 / 8
# In linear power, where the readings have a root mean square of one.
_FAINTEST_BAND, _SILL_FACTOR, _SILLS, _USUAL_NOISE, _FIRST_NOISE = 0.01, 0.6, (0.04, 0.5), 0.02, 0.1
_PATTERN_LENGTH = 1 / 8  # in sides of the map
_SPLIT_LEAN = 0.7  # nepers, by which the spectra of two halves of an emitter start apart
_CLEAR_POWER, _LEAST_LED = 9, 3  # in noise variances; values, in which an emitter must give most of the power
_EXTENDING_STEPS, _LEAST_PRIOR_SHARE = 8, 0.05  # in decibels; of the sill, that a further reading's level stays free by
_SPECTRUM_DOUBT = 0.15  # how much of a band's own uncertainty goes into the levels read in it


class Separation(NamedTuple):
    """Emitters past the first ``emitters`` are blanks. Levels are linear in the readings' unit, or nepers."""

    emitters: Int[Array, ""]
    levels: Float[Array, "emitters readings"]
    information: Float[Array, "emitters readings"]  # precision of each level
    log_spectra: Float[Array, "emitters bands"]
    spectrum_variance: Float[Array, "emitters bands"]
    floor: Float[Array, ""]
    noise: Float[Array, ""]  # variance of one reading about the model
    pattern: Scalar = 0.0  # z-score of what the model leaves unexplained

    def samples(self, emitter: Array | int, measurements: Measurements) -> Samples:
        share = 1 / jnp.maximum(measurements.repeats.max(1), 1)
        variance = 1 / (self.information[emitter] + 1e-12)
        # A reading of bands that hold no power is left out, unless all are like it.
        telling = variance <= jnp.maximum(
            measurements.level**2, 4 * jnp.where(measurements.used, variance, jnp.inf).min()
        )
        return Samples(measurements.cells, self.levels[emitter], variance, share, measurements.used & telling)


def most_emitters(bands: int, given: int | None) -> int:
    """Emitters are told apart by their spectra, so no more are sought than there are bands."""
    return 1 if bands == 1 else given or min(bands, _MOST_EMITTERS)


def search_subset(sensed: Bool[Array, "readings bands"], most: int = SEARCH_READINGS) -> Int[Array, " subset"]:
    """Indices of at most ``most`` readings, spread over the table and over the bands."""
    count = len(sensed)
    if count <= most:
        return jnp.arange(count)
    order = jnp.argsort(jnp.arange(count) * GOLDEN % 1)
    sensed = sensed[order]
    turn = jnp.where(sensed, jnp.cumsum(sensed, 0), count + 1).min(1)
    return order[jnp.argsort(turn)[:most]]


def subset_of(samples: Samples, decibels: bool) -> Int[Array, " subset"]:
    """On which one field's settings and its emitter's place are sought.

    In linear power half are enough. Levels in decibels are noisier, and among buildings would lose 0.15 dB by it.
    """
    half = min(max(len(samples.used) // 2, _FEWEST_SEARCHED), SEARCH_READINGS)
    return search_subset(samples.used[:, None], SEARCH_READINGS if decibels else half)


def _covariance(apart: Array, extent: float) -> Array:
    return jnp.exp(apart * (-1 / (_LENGTH * extent))) + _SHARED_LEVEL


def _setup(readings: Measurements, extent: float, decibels: bool) -> tuple[Problem, Mixture, Array]:
    """The problem, a first guess with one emitter, and the prior variance of a level."""
    values, sensed, used = readings.values, readings.sensed, readings.used
    count, means = jnp.maximum(sensed.sum(), 1), band_means(readings)
    seen = sensed.any(0) | ~sensed.any()
    if decibels:
        centre = jax.nn.logsumexp(means, where=seen) - jnp.log(seen.sum())
        log_spectrum, weights = means - centre, readings.repeats
        sill = _DB_SILL_FACTOR * (sensed * (values - means) ** 2).sum() / count + _LEAST_DB_SILL
        lowest = jnp.nan_to_num(jnp.nanquantile(jnp.where(sensed, values, jnp.nan), _FLOOR_QUANTILE)) - _FLOOR_MARGIN
        usual_noise, noise = jnp.float32(NEPER_DB**-2), _FIRST_NOISE_SHARE * sill
    else:
        positive = jnp.maximum(means, _FAINTEST_BAND)
        centre, lowest = positive.mean(where=seen), jnp.float32(0)
        variation = (sensed * (values - positive) ** 2).sum() / ((sensed * positive**2).sum() + 1e-9)
        log_spectrum, sill = jnp.log(positive / centre), jnp.clip(_SILL_FACTOR * variation, *_SILLS) * centre**2
        # Fading grows with a band's power, and receiver noise does not.
        weights = readings.repeats * 2 / (1 + (positive / centre) ** 2)
        usual_noise, noise = jnp.float32(_USUAL_NOISE**2), jnp.float32(_FIRST_NOISE**2)
    root = cholesky(
        padded(sill * _covariance(distances(readings.cells, readings.cells), extent), _ROUGH_SHARE * sill, used)
    )
    inverse = invert_lower(root)
    precision, log_det = jnp.matmul(inverse.T, inverse, precision=EXACT), -2 * jnp.log(jnp.diagonal(root)).sum()
    problem = Problem(values, weights, precision, log_det, centre, lowest, usual_noise)
    return problem, Mixture(jnp.full((1, len(used)), centre), log_spectrum[None], lowest, noise, jnp.ones(1)), sill


def _pattern(mixture: Mixture, problem: Problem, nearness: Array, binned: Array, decibels: bool) -> tuple[Array, Array]:
    """How far the residuals are from noise, as a z-score, and the shape over the bands of what they share."""
    residual = jnp.sqrt(problem.weights) * (problem.values - mix(mixture, decibels)[0])
    shared, chance = residual.T @ nearness @ residual, (residual**2 * (nearness**2 @ residual**2)).sum()
    across_space = jnp.trace(shared) / jnp.sqrt(2 * chance + 1e-30)
    neighbours = residual[:, 1:] * residual[:, :-1]
    # The bands of one bin were read at different places, which alone makes neighbouring ones err alike.
    across_bands = ~binned * neighbours.sum() / jnp.sqrt((neighbours**2).sum() + 1e-30)
    direction = jnp.linalg.eigh(shared + residual.T @ residual)[1][:, -1]
    return jnp.maximum(across_space, across_bands), direction * len(direction) ** 0.5


def _split(mixture: Mixture, problem: Problem, direction: Float[Array, " bands"], decibels: bool) -> Mixture:
    """One more emitter: the one with most to do with ``direction`` becomes two that differ along it."""
    parts = mix(mixture, decibels)[2]
    parent = jnp.argmax((problem.weights * parts**2 * direction**2).sum((1, 2)))
    lean = jnp.tanh(direction) * _SPLIT_LEAN
    half = mixture.levels[parent] - jnp.log(2) if decibels else mixture.levels[parent] / 2
    levels = jnp.concatenate([mixture.levels.at[parent].set(half), half[None]])
    log_spectra = jnp.concatenate([mixture.log_spectra.at[parent].add(lean), mixture.log_spectra[parent][None] - lean])
    return mixture._replace(levels=levels, log_spectra=log_spectra, stiffness=jnp.ones(len(levels)))


def _all_heard(mixture: Mixture, problem: Problem, decibels: bool) -> Array:
    """Each emitter gives most of the power of a few readings. One that never does is only patching the others."""
    model, _, parts = mix(mixture, decibels)
    leading = (
        parts > 0.5 if decibels else (parts > model / 2) & (problem.weights * parts**2 > _CLEAR_POWER * mixture.noise)
    )
    return ((leading & (problem.weights > 0)).sum((1, 2)) >= _LEAST_LED).all()


def _extend(mixture: Mixture, prior: tuple[Array, Array], values: Array, weights: Array, decibels: bool) -> Mixture:
    """Levels at further readings, each from its own bands and a prior mean and variance."""
    eye = jnp.eye(len(mixture.levels))

    def improve(index: int, levels: Array) -> Array:
        model, slope, _ = mix(mixture._replace(levels=levels), decibels)
        matrix = jnp.einsum("rmk,smk->mrs", slope * weights, slope, precision=EXACT) + eye / prior[1][:, None, None]
        pull = (slope * weights * (values - model)).sum(2) - (levels - prior[0]) / prior[1]
        step = jnp.linalg.solve(matrix, pull.T[..., None])[..., 0].T
        return levels + (jnp.clip(step, -1, 1) if decibels else step)

    return mixture._replace(levels=jax.lax.fori_loop(0, _EXTENDING_STEPS if decibels else 1, improve, prior[0]))


class _Search(NamedTuple):
    """What every count of emitters is fitted to."""

    readings: Measurements  # in working units
    subset: Measurements
    problem: Problem
    sill: Float[Array, ""]
    nearness: Float[Array, "subset subset"]
    unit: Float[Array, ""]


class _Attempt(NamedTuple):
    fitted: Fitted
    pattern: Float[Array, ""]
    direction: Float[Array, " bands"]
    room: Bool[Array, ""]  # there are more bands than emitters, by which to tell one more apart


def _attempt(start: Mixture, search: _Search, decibels: bool) -> _Attempt:
    fitted = fit_mixture(start, search.problem, decibels, _MOST_STEPS)
    room = search.subset.sensed.any(0).sum() > len(start.levels)
    binned = search.readings.repeats.max() > 1
    return _Attempt(fitted, *_pattern(fitted.mixture, search.problem, search.nearness, binned, decibels), room)


def _annealed(start: Mixture, search: _Search, decibels: bool) -> _Attempt:
    """The best of several fits, between which the fields are held stiff.

    A narrow receiver never reads both ends of the spectrum at once, so a fit can follow one emitter up to some band and
    another beyond it. Stiff fields tie the readings of all bands together, which pulls it out of that.
    """
    sensed = search.subset.sensed
    narrow = sensed.sum() < _NARROW_SHARE * sensed.any(0).sum() * sensed.any(1).sum()

    def refit(turn: Array, fits: tuple[Mixture, _Attempt]) -> tuple[Mixture, _Attempt]:
        (last, best), stiffness = fits, jnp.array(_STIFFNESSES)[turn]
        attempt = _attempt(last._replace(stiffness=jnp.full_like(last.stiffness, stiffness)), search, decibels)
        better = (turn == 0) | (stiffness == 1) & (attempt.fitted.cost < best.fitted.cost)
        best = choose(better, attempt, best)
        return choose(stiffness == 1, best.fitted.mixture, attempt.fitted.mixture), best

    blank = Fitted(start, start.log_spectra, jnp.zeros(()))
    first = _Attempt(blank, jnp.zeros(()), start.log_spectra[0], jnp.bool_(False))
    return jax.lax.fori_loop(0, jnp.where(narrow, len(_STIFFNESSES), 1), refit, (start, first))[1]


@stage("decibels")
def _one_emitter(measurements: Measurements, extent: float, decibels: bool) -> tuple[_Search, _Attempt]:
    unit = jnp.float32(NEPER_DB) if decibels else measurements.level
    scaled = measurements._replace(values=measurements.values / unit)
    subset = jax.tree.map(lambda leaf: leaf[search_subset(scaled.sensed)], scaled)
    problem, first, sill = _setup(subset, extent, decibels)
    apart = distances(subset.cells, subset.cells)
    nearness = jnp.exp(apart * (-1 / _PATTERN_LENGTH / extent)) * (1 - jnp.eye(len(apart)))
    search = _Search(scaled, subset, problem, sill, nearness, unit)
    return search, _attempt(first, search, decibels)


@stage("decibels", heavy=True)
def _one_more(search: _Search, smaller: _Attempt, decibels: bool) -> tuple[_Attempt, Bool[Array, ""]]:
    """A fit with one more emitter, and whether it is the better one."""
    larger = _annealed(_split(smaller.fitted.mixture, search.problem, smaller.direction, decibels), search, decibels)
    likelier = larger.fitted.cost < smaller.fitted.cost - _EVIDENCE
    return larger, likelier & _all_heard(larger.fitted.mixture, search.problem, decibels)


@stage("decibels", "most")
def _finish(search: _Search, attempt: _Attempt, extent: float, decibels: bool, most: int) -> Separation:
    """Levels at every reading, and how well each is known."""
    (scaled, subset, problem, sill, _, unit), fitted = search, attempt.fitted
    mixture, count = normalised(fitted.mixture, problem, decibels), len(fitted.mixture.levels)
    band_weights = problem.weights.sum(0) / jnp.maximum(subset.repeats.sum(0), 1)
    weights = scaled.repeats * band_weights / mixture.noise
    if len(scaled.cells) > SEARCH_READINGS:
        cross = sill * _covariance(distances(scaled.cells, subset.cells), extent) * subset.used
        blend = jnp.matmul(cross, problem.precision, precision=EXACT)
        mean = level_prior_mean(problem, count, decibels)
        spread = jnp.maximum((1 + _SHARED_LEVEL) * sill - (blend * cross).sum(1), 0) + _LEAST_PRIOR_SHARE * sill
        prior = mean + (mixture.levels - mean) @ blend.T, spread
        mixture = _extend(mixture, prior, scaled.values, weights, decibels)
    model, slope, _ = mix(mixture, decibels)
    levels, information = mixture.levels, (weights * slope**2).sum(2)
    if decibels or count > 1:
        information += 1 / sill  # where an emitter is drowned out, that itself says its level is low
        levels += jnp.clip((weights * slope * (scaled.values - model)).sum(2) / information, -1, 1)  # without the prior
    else:
        levels += (weights * slope * (scaled.values - model)).sum(2) / (information + 1e-12)  # without the prior
        # A level read in a band whose own power is unsure is unsure too.
        unsure = (weights * slope**2 * (fitted.spectrum_variance - fitted.spectrum_variance.min())[:, None]).sum(2)
        information /= 1 + _SPECTRUM_DOUBT * mixture.levels**2 * unsure
    level_unit = 1.0 if decibels else unit
    per_emitter = levels * level_unit, information / level_unit**2, mixture.log_spectra, fitted.spectrum_variance
    levels, information, log_spectra, variance = (jnp.pad(x, ((0, most - count), (0, 0))) for x in per_emitter)
    noise = mixture.noise * unit**2 * subset.repeats.sum() / (problem.weights.sum() + 1e-20)
    emitters = jnp.int32(count)
    return Separation(emitters, levels, information, log_spectra, variance, mixture.floor, noise, attempt.pattern)


@stage()
def _one_band(measurements: Measurements, unit: float) -> Separation:
    """One band cannot tell emitters apart, and its noise is the field's nugget."""
    levels, blank, zero = measurements.values.T / unit, jnp.zeros((1, 1)), jnp.float32(0)
    exact, no_floor = jnp.full_like(levels, jnp.inf), jnp.float32(NO_FLOOR_DB / NEPER_DB)
    return Separation(jnp.int32(1), levels, exact, blank, blank, no_floor, zero, zero)


def separate(measurements: Measurements, extent: float, decibels: bool, emitters: int | None = None) -> Separation:
    """Add emitters while the evidence grows, or until there are ``emitters``."""
    bands, given = measurements.values.shape[1], emitters is not None
    if bands == 1:
        return _one_band(measurements, NEPER_DB if decibels else 1.0)
    most = most_emitters(bands, emitters)
    search, first = _one_emitter(measurements, extent, decibels)

    def grow(attempt: _Attempt) -> Separation:
        kept = _finish(search, attempt, extent, decibels, most)
        if len(attempt.fitted.mixture.levels) == most:
            return kept

        def enlarged() -> Separation:
            larger, better = _one_more(search, attempt, decibels)
            return when(between_stages(better) | given, lambda: grow(larger), kept)

        pattern, room = between_stages((attempt.pattern, attempt.room))
        plain = pattern > _PATTERN_Z["decibels" if decibels else "linear"]
        return when(plain & room | given, enlarged, kept)

    return grow(first)
