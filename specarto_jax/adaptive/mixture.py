"""The Θ and Φ steps as one: each emitter's level at the readings and its spectrum, by Gauss–Newton.

Levels have a Gaussian-process prior, and spectra that of ``spectrum_prior``. In linear power the model is
``Σ_r g_r φ_r``; in decibels, here in nepers, it is ``log(Σ_r exp(g_r) φ_r + exp(floor))``.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.adaptive.spectrum_prior import is_lone, log_mean, log_normaliser, spectrum_penalty
from specarto_jax.numerics.gaussian_process import cholesky
from specarto_jax.types import EXACT

_STEP_SIZES = (1.0, 0.5, 0.15, 0.0)
_NEGATIVE_LEVEL = 300.0  # weight against a level below zero, which would let emitters cancel
_USUAL_LEVELS = 4.0  # imagined ones of a stiffness of one
_SETTLED_GAIN, _SETTLED_CHANGE = 3.0, 0.15  # in −2 log posterior, and in the logarithm of the noise or a stiffness
_LARGE_PROMISE = 30.0  # of a step, in −2 log posterior. One that must be cut short even so has overshot
_FIRST_DAMPING, _TIGHTEN, _EASE = 3.0, 8.0, 3.0  # of Levenberg's method, and the factors by which it changes
_LONGEST_STEP = 1.5  # in log φ
_LEAST_FREE_SHARE = 0.15  # of the values, that are taken to say something of the noise
_RELATIVE_RIDGE = 1e-5  # what float32 needs
_SPECTRUM_PRIOR = 2  # about the precision of log φ from its neighbours
_USUAL_NOISES = 2  # imagined readings that have the usual noise
_LEAST_NOISE, _FASTEST_FALL = 0.03, 10  # as a share of the usual; in one step, or a close fit would freeze the rest
Levels = Float[Array, "emitters readings"]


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
    stiffness: Float[Array, " emitters"]  # factor on the prior precision of each one's levels


class Fitted(NamedTuple):
    mixture: Mixture
    spectrum_variance: Float[Array, "emitters bands"]  # of log φ
    cost: Float[Array, ""]  # −2 log evidence, in Laplace's approximation


class _Iterate(NamedTuple):
    mixture: Mixture
    root: Float[Array, "unknowns unknowns"]  # of the curvature before the last step
    number: Int[Array, ""]
    damping: Float[Array, ""]  # of the next step
    unsettled: Bool[Array, ""]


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


def normalised(mixture: Mixture, problem: Problem, decibels: bool) -> Mixture:
    """The same model with φ exactly one on average over the bands that were sensed."""
    excess = log_mean(mixture.log_spectra, problem.seen)[:, None]
    levels = mixture.levels + excess if decibels else mixture.levels * jnp.exp(excess)
    return mixture._replace(levels=levels, log_spectra=mixture.log_spectra - excess)


def _information(mixture: Mixture, problem: Problem, decibels: bool) -> tuple[Levels, Levels]:
    """The precision of each level from its own reading, and from the prior given all the others."""
    own = (problem.weights * mix(mixture, decibels)[1] ** 2).sum(2) / mixture.noise
    return own, mixture.stiffness[:, None] * jnp.diagonal(problem.precision)


def _roughness(mixture: Mixture, problem: Problem, decibels: bool) -> Float[Array, " emitters"]:
    """The prior's penalty on each emitter's levels, at a stiffness of one."""
    away = mixture.levels - level_prior_mean(problem, len(mixture.levels), decibels)
    return (jnp.matmul(away, problem.precision, precision=EXACT) * away).sum(1)


def _penalised_misfit(mixture: Mixture, problem: Problem, decibels: bool) -> Float[Array, ""]:
    misfit = (problem.weights * (mix(mixture, decibels)[0] - problem.values) ** 2).sum() / mixture.noise
    prior = mixture.stiffness @ _roughness(mixture, problem, decibels)
    prior += spectrum_penalty(mixture.log_spectra, problem.seen, decibels).value
    return misfit + prior + (_sign_weights(mixture, decibels) * mixture.levels**2).sum()


def _volume(mixture: Mixture, problem: Problem, decibels: bool) -> Float[Array, ""]:
    """About what integrating the levels out adds to the misfit.

    Without it, weak bands come out too strong, since that lets their readings' levels be small and smooth. Among
    several emitters, or over a floor, it would reward drowning one out, and fits are worse with it.
    """
    if not is_lone(mixture.log_spectra, decibels):
        return jnp.zeros(())
    return jnp.log(sum(_information(mixture, problem, decibels))).sum()


def _sign_weights(mixture: Mixture, decibels: bool) -> Float[Array, "emitters readings"]:
    return (mixture.levels < 0) * (0.0 if decibels or len(mixture.levels) == 1 else _NEGATIVE_LEVEL)


def _normal_equations(mixture: Mixture, problem: Problem, decibels: bool) -> tuple[Array, Array]:
    """Over all levels, then all log spectra."""
    (emitters, readings), bands = mixture.levels.shape, mixture.log_spectra.shape[1]
    model, by_level, by_spectrum = mix(mixture, decibels)
    weights, sign, each = problem.weights / mixture.noise, _sign_weights(mixture, decibels), range(emitters)
    prior = spectrum_penalty(mixture.log_spectra, problem.seen, decibels)

    def level_block(r: int, s: int) -> Array:
        diagonal = (weights * by_level[r] * by_level[s]).sum(1)
        if r != s:
            return jnp.eye(readings) * diagonal
        return jnp.eye(readings) * (diagonal + sign[r]) + mixture.stiffness[r] * problem.precision

    def spectrum_block(r: int, s: int) -> Array:
        block = jnp.eye(bands) * (weights * by_spectrum[r] * by_spectrum[s]).sum(0) * (1 + _RELATIVE_RIDGE)
        return block + prior.curvature[r] if r == s else block

    cross = jnp.block([[weights * by_level[r] * by_spectrum[s] for s in each] for r in each])
    upper, lower = (jnp.block([[block(r, s) for s in each] for r in each]) for block in (level_block, spectrum_block))
    pull = weights * (problem.values - model)
    away = mixture.levels - level_prior_mean(problem, emitters, decibels)
    smoothing = mixture.stiffness[:, None] * jnp.matmul(away, problem.precision, precision=EXACT)
    by_volume = jax.grad(_volume)(mixture, problem, decibels)
    level_slope = (pull * by_level).sum(2) - smoothing - sign * mixture.levels - by_volume.levels / 2
    spectrum_slope = (pull * by_spectrum).sum(1) - prior.slope - by_volume.log_spectra / 2
    return jnp.block([[upper, cross], [cross.T, lower]]), jnp.concatenate([level_slope.ravel(), spectrum_slope.ravel()])


def _refit_settings(mixture: Mixture, problem: Problem, decibels: bool) -> Mixture:
    """The noise, and the floor in decibels or the stiffness of a lone emitter."""
    model, by_level, by_spectrum = mix(mixture, decibels)
    residual, sensed = problem.values - model, (problem.weights > 0).sum()
    # Each level and spectrum entry that the data settle uses up one degree of freedom.
    own, prior = _information(mixture, problem, decibels)
    spectrum_information = (problem.weights * by_spectrum**2).sum(1) / mixture.noise
    shares = own / (own + prior)
    settled = jnp.minimum(shares.sum(0), (problem.weights > 0).sum(1)).sum()
    settled += (spectrum_information / (spectrum_information + _SPECTRUM_PRIOR)).sum()
    free = jnp.maximum(sensed - settled, _LEAST_FREE_SHARE * sensed)
    noise = ((problem.weights * residual**2).sum() + _USUAL_NOISES * problem.usual_noise) / (free + _USUAL_NOISES)
    least = jnp.maximum(_LEAST_NOISE * problem.usual_noise, mixture.noise / _FASTEST_FALL)
    mixture = mixture._replace(noise=jnp.maximum(noise, least))
    if is_lone(mixture.log_spectra, decibels):
        stiffness = (shares.sum(1) + _USUAL_LEVELS) / (_roughness(mixture, problem, decibels) + _USUAL_LEVELS)
        mixture = mixture._replace(stiffness=stiffness)
    if not decibels:
        return mixture
    by_floor = 1 - by_level.sum(0)
    pull = (problem.weights * by_floor * residual).sum() / mixture.noise - (mixture.floor - problem.lowest)
    return mixture._replace(floor=mixture.floor + pull / ((problem.weights * by_floor**2).sum() / mixture.noise + 1))


def fit_mixture(start: Mixture, problem: Problem, decibels: bool, iterations: int) -> Fitted:
    """Damped Gauss–Newton steps from ``start``, each followed by a new noise level, until they gain little.

    Two emitters that are still nearly alike leave the curvature nearly singular, and undamped steps then stall.
    """
    split, shape = start.levels.size, start.log_spectra.shape

    def objective(mixture: Mixture) -> Float[Array, ""]:
        return _penalised_misfit(mixture, problem, decibels) + _volume(mixture, problem, decibels)

    def iterate(last: _Iterate) -> _Iterate:
        mixture = last.mixture
        # The evidence needs the curvature itself, so the last step is never damped.
        damping = jnp.where(last.number + 1 < iterations, last.damping, 0)
        matrix, slope = _normal_equations(mixture, problem, decibels)
        root = cholesky(matrix + damping * jnp.eye(len(matrix)))
        step = jnp.nan_to_num(cho_solve((root, True), slope))

        def moved(size: Array) -> Mixture:
            change = jnp.clip(size * step[split:].reshape(shape), -_LONGEST_STEP, _LONGEST_STEP)
            return mixture._replace(
                levels=mixture.levels + size * step[:split].reshape(start.levels.shape),
                log_spectra=mixture.log_spectra + change,
            )

        sizes = jnp.array(_STEP_SIZES)
        costs = jax.lax.map(lambda size: objective(moved(size)), sizes)
        size = sizes[jnp.nanargmin(costs)]
        better = _refit_settings(moved(size), problem, decibels)
        ratios = jnp.append(better.stiffness / mixture.stiffness, better.noise / mixture.noise)
        moving = (costs[-1] - jnp.nanmin(costs) > _SETTLED_GAIN) | (jnp.abs(jnp.log(ratios)).max() > _SETTLED_CHANGE)
        overshot = (size < _STEP_SIZES[1]) & (step @ slope > _LARGE_PROMISE)
        eased = moving * damping / jnp.where(size == 1, _EASE, 1)
        damping_next = jnp.where(overshot, jnp.maximum(_TIGHTEN * damping, _FIRST_DAMPING), eased)
        return _Iterate(better, root, last.number + 1, damping_next, moving | overshot | (damping > 0))

    def going(last: _Iterate) -> Bool[Array, ""]:
        return last.unsettled & (last.number < iterations)

    blank = jnp.eye(split + start.log_spectra.size)
    first = _Iterate(start, blank, jnp.int32(0), jnp.float32(0), jnp.bool_(True))
    mixture, root, *_ = jax.lax.while_loop(going, iterate, first)
    # The factor's last block is that of the spectra with the levels integrated out.
    variance = jnp.diagonal(cho_solve((root[split:, split:], True), jnp.eye(start.log_spectra.size))).reshape(shape)
    prior_log_det = (problem.log_det + start.levels.shape[1] * jnp.log(mixture.stiffness)).sum()
    prior_log_det += log_normaliser(mixture.log_spectra, problem.seen, decibels)
    cost = _penalised_misfit(mixture, problem, decibels) + (problem.weights > 0).sum() * jnp.log(mixture.noise)
    cost += 2 * jnp.log(jnp.diagonal(root)).sum() - prior_log_det
    return Fitted(mixture, jnp.nan_to_num(variance, nan=1.0), jnp.nan_to_num(cost, nan=jnp.inf))
