"""The Θ and Φ steps as one: each emitter's level at the readings and its spectrum, by Gauss–Newton.

Levels have a Gaussian-process prior and log spectra a random walk. In linear power the model is ``Σ_r g_r φ_r``;
in decibels, here in nepers, it is ``log(Σ_r exp(g_r) φ_r + exp(floor))``.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from specarto_jax.gaussian_process import cholesky
from specarto_jax.types import EXACT

_GAUGE = 1e3  # weight that holds the mean of φ at one
_BAND_STEP = 0.8  # prior standard deviation of log φ from one band to the next
_STUDENT = 4.0  # degrees of freedom
_STEP_SIZES = (1.0, 0.5, 0.15, 0.0)
_NEGATIVE_LEVEL = 300.0  # weight against a level below zero, which would let emitters cancel


class Problem(NamedTuple):
    """Readings in working units, and the prior of one emitter's levels at them."""

    values: Float[Array, "readings bands"]
    weights: Float[Array, "readings bands"]  # relative precision; zero where not sensed
    precision: Float[Array, "readings readings"]
    log_det: Float[Array, ""]  # of ``precision``
    centre: Float[Array, ""]  # prior mean of all emitters' joint level
    lowest: Float[Array, ""]  # prior mean of the floor
    usual_noise: Float[Array, ""]  # the variance assumed until readings show otherwise

    @property
    def seen(self) -> Bool[Array, " bands"]:
        """The bands that were sensed, or all if none was."""
        sensed = (self.weights > 0).any(0)
        return sensed | ~sensed.any()


class Mixture(NamedTuple):
    levels: Float[Array, "emitters readings"]
    log_spectra: Float[Array, "emitters bands"]
    floor: Float[Array, ""]
    noise: Float[Array, ""]  # variance of a reading of weight one


class Fitted(NamedTuple):
    mixture: Mixture
    spectrum_variance: Float[Array, "emitters bands"]  # of log φ
    cost: Float[Array, ""]  # −2 log evidence, in Laplace's approximation


def mix(mixture: Mixture, decibels: bool) -> tuple[Float[Array, "readings bands"], Array, Array]:
    """The model's values, and their slopes in each emitter's level and log spectrum."""
    levels, log_spectra = mixture.levels[:, :, None], mixture.log_spectra[:, None]
    if not decibels:
        parts = levels * jnp.exp(log_spectra)
        return sum(parts[1:], parts[0]), jnp.broadcast_to(jnp.exp(log_spectra), parts.shape), parts
    logs = levels + log_spectra
    peak = jnp.maximum(logs.max(0), mixture.floor)
    parts = jnp.exp(logs - peak)
    total = sum(parts, jnp.exp(mixture.floor - peak))
    return peak + jnp.log(total), parts / total, parts / total


def level_prior_mean(problem: Problem, emitters: int, decibels: bool) -> Float[Array, ""]:
    return problem.centre - jnp.log(emitters) if decibels else problem.centre / emitters


def _walk(log_spectra: Float[Array, "emitters bands"], decibels: bool) -> tuple[Array, Array]:
    """The random walk's penalty, and its precision about these spectra.

    In decibels its steps have Student's tails: there a carrier's edge is seen, and must not leak into the next band.
    """
    squares, steps = jnp.diff(log_spectra) ** 2 / _BAND_STEP**2, jnp.diff(jnp.eye(log_spectra.shape[1]), axis=0)
    penalty = _STUDENT * jnp.log1p(squares / _STUDENT) if decibels else squares
    weights = (1 / (1 + squares / _STUDENT) if decibels else jnp.ones_like(squares)) / _BAND_STEP**2
    return penalty.sum(), steps.T * weights[:, None] @ steps


def _gauge(log_spectra: Array, problem: Problem) -> Array:
    return jax.nn.logsumexp(log_spectra, -1, where=problem.seen) - jnp.log(problem.seen.sum())


def normalised(mixture: Mixture, problem: Problem, decibels: bool) -> Mixture:
    """The same model with φ exactly one on average over the bands that were sensed."""
    excess = _gauge(mixture.log_spectra, problem)[:, None]
    levels = mixture.levels + excess if decibels else mixture.levels * jnp.exp(excess)
    return mixture._replace(levels=levels, log_spectra=mixture.log_spectra - excess)


def _penalised_misfit(mixture: Mixture, problem: Problem, decibels: bool) -> Float[Array, ""]:
    away = mixture.levels - level_prior_mean(problem, len(mixture.levels), decibels)
    misfit = (problem.weights * (mix(mixture, decibels)[0] - problem.values) ** 2).sum() / mixture.noise
    prior = (jnp.matmul(away, problem.precision, precision=EXACT) * away).sum()
    prior += _walk(mixture.log_spectra, decibels)[0] + _GAUGE * (_gauge(mixture.log_spectra, problem) ** 2).sum()
    return misfit + prior + (_sign_weights(mixture, decibels) * mixture.levels**2).sum()


def _sign_weights(mixture: Mixture, decibels: bool) -> Float[Array, "emitters readings"]:
    return (mixture.levels < 0) * (0.0 if decibels or len(mixture.levels) == 1 else _NEGATIVE_LEVEL)


def _normal_equations(mixture: Mixture, problem: Problem, decibels: bool) -> tuple[Array, Array]:
    """Over all levels, then all log spectra."""
    (emitters, readings), bands = mixture.levels.shape, mixture.log_spectra.shape[1]
    model, by_level, by_spectrum = mix(mixture, decibels)
    weights, walk, sign = (
        problem.weights / mixture.noise,
        _walk(mixture.log_spectra, decibels)[1],
        _sign_weights(mixture, decibels),
    )
    shares, each = jax.nn.softmax(mixture.log_spectra, where=problem.seen), range(emitters)

    def level_block(r: int, s: int) -> Array:
        diagonal = (weights * by_level[r] * by_level[s]).sum(1)
        return jnp.eye(readings) * (diagonal + sign[r]) + problem.precision if r == s else jnp.eye(readings) * diagonal

    def spectrum_block(r: int, s: int) -> Array:
        block = jnp.eye(bands) * (weights * by_spectrum[r] * by_spectrum[s]).sum(0) * (1 + 1e-5)
        return block + walk[r] + _GAUGE * jnp.outer(shares[r], shares[r]) if r == s else block

    cross = jnp.block([[weights * by_level[r] * by_spectrum[s] for s in each] for r in each])
    upper, lower = (jnp.block([[block(r, s) for s in each] for r in each]) for block in (level_block, spectrum_block))
    pull = weights * (problem.values - model)
    away = mixture.levels - level_prior_mean(problem, emitters, decibels)
    level_slope = (
        (pull * by_level).sum(2) - jnp.matmul(away, problem.precision, precision=EXACT) - sign * mixture.levels
    )
    spectrum_slope = (pull * by_spectrum).sum(1) - (walk * mixture.log_spectra[:, None]).sum(-1)
    spectrum_slope -= _GAUGE * _gauge(mixture.log_spectra, problem)[:, None] * shares
    return jnp.block([[upper, cross], [cross.T, lower]]), jnp.concatenate([level_slope.ravel(), spectrum_slope.ravel()])


def _refit_noise_and_floor(mixture: Mixture, problem: Problem, decibels: bool) -> Mixture:
    model, by_level, by_spectrum = mix(mixture, decibels)
    residual, sensed = problem.values - model, (problem.weights > 0).sum()
    # Each level and spectrum entry that the data settle uses up one degree of freedom.
    level_information = (problem.weights * by_level**2).sum(2) / mixture.noise
    spectrum_information = (problem.weights * by_spectrum**2).sum(1) / mixture.noise
    settled = (level_information / (level_information + jnp.diagonal(problem.precision))).sum(0)
    settled = jnp.minimum(settled, (problem.weights > 0).sum(1)).sum()
    settled += (spectrum_information / (spectrum_information + 2)).sum()
    free = jnp.maximum(sensed - settled, 0.15 * sensed)
    noise = ((problem.weights * residual**2).sum() + 2 * problem.usual_noise) / (free + 2)
    mixture = mixture._replace(noise=jnp.maximum(noise, jnp.maximum(0.03 * problem.usual_noise, mixture.noise / 10)))
    if not decibels:
        return mixture
    by_floor = 1 - by_level.sum(0)
    pull = (problem.weights * by_floor * residual).sum() / mixture.noise - (mixture.floor - problem.lowest)
    return mixture._replace(floor=mixture.floor + pull / ((problem.weights * by_floor**2).sum() / mixture.noise + 1))


def fit_mixture(start: Mixture, problem: Problem, decibels: bool, iterations: int) -> Fitted:
    """Damped Gauss–Newton steps from ``start``, each followed by a new noise level, until they gain little."""
    split, shape = start.levels.size, start.log_spectra.shape

    def iterate(carry: tuple[Mixture, Array, Array, Array]) -> tuple[Mixture, Array, Array, Array]:
        mixture, _, count, _ = carry
        matrix, slope = _normal_equations(mixture, problem, decibels)
        root = cholesky(matrix)
        step = jnp.nan_to_num(cho_solve((root, True), slope))

        def moved(size: Array) -> Mixture:
            return mixture._replace(
                levels=mixture.levels + size * step[:split].reshape(start.levels.shape),
                log_spectra=mixture.log_spectra + jnp.clip(size * step[split:].reshape(shape), -1.5, 1.5),
            )

        sizes = jnp.array(_STEP_SIZES)
        costs = jax.lax.map(lambda size: _penalised_misfit(moved(size), problem, decibels), sizes)
        better = _refit_noise_and_floor(moved(sizes[jnp.nanargmin(costs)]), problem, decibels)
        unsettled = (costs[-1] - jnp.nanmin(costs) > 3) | (jnp.abs(jnp.log(better.noise / mixture.noise)) > 0.15)
        return better, root, count + 1, unsettled

    def going(carry: tuple[Mixture, Array, Array, Array]) -> Bool[Array, ""]:
        return carry[3] & (carry[2] < iterations)

    first = start, jnp.eye(split + start.log_spectra.size), jnp.int32(0), jnp.bool_(True)
    mixture, root, _, _ = jax.lax.while_loop(going, iterate, first)
    # The factor's last block is that of the spectra with the levels integrated out.
    variance = jnp.diagonal(cho_solve((root[split:, split:], True), jnp.eye(start.log_spectra.size))).reshape(shape)
    prior_log_det = problem.log_det + jnp.log(_GAUGE / _BAND_STEP ** (2 * shape[1] - 2))
    cost = _penalised_misfit(mixture, problem, decibels) + (problem.weights > 0).sum() * jnp.log(mixture.noise)
    cost += 2 * jnp.log(jnp.diagonal(root)).sum() - shape[0] * prior_log_det
    return Fitted(mixture, jnp.nan_to_num(variance, nan=1.0), jnp.nan_to_num(cost, nan=jnp.inf))
