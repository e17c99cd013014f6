"""One field by the textbook model: emitters whose level falls with log distance, and shadowing, over a floor.

The emitters' places are not fitted but averaged over, so a peak is drawn only as sharp as the readings allow.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from specarto_jax import gp
from specarto_jax.adaptive.estimates import MOST_ON_A_CHANNEL, Estimate, Field, Finds
from specarto_jax.adaptive.floor import heard, signal_readings
from specarto_jax.adaptive.judges import by_level, by_rank, closeness, jointly
from specarto_jax.adaptive.propagation.position import MOST_CUTS, Known
from specarto_jax.adaptive.shadowing import Shadowing
from specarto_jax.adaptive.whereabouts import DRAWS, Whereabouts, search
from specarto_jax.numerics.gaussian_process import Samples, distances, exponential_sum
from specarto_jax.numerics.grids import coarse_cells, enlarge
from specarto_jax.types import EXACT, all_cells

_FIRST_LOG_ODDS, _FURTHER_LOG_ODDS = 2.0, 0.0  # that a field has an emitter, and that it has one more
_FURTHER_REACH = 0.4  # sides of the map within which a further emitter outshines the first
_SETTLED_GAIN = 1.5  # in log likelihood
_FALLING = 1.8  # a roughness that falls by this factor is on its way to nothing, though each step gains little
_MOST_ROUNDS = 10
# A roughness that is poorly known gives errors heavy tails, so the variance is widened, for 90 % coverage. But the
# largest doubt is about whether there is any shadowing at all.
_UNSURE, _WIDENING = (0.0, 0.3, 0.6, 1.0), (1.0, 1.45, 1.45, 1.0)
_FIRST_CUTS = 1  # the first search serves only to fit the shadowing
# Cells to a reading, from which on the shadowing is smooth enough to be found on every second cell.
_SPARSE_CELLS = {"precise": 120, "noisy": 36}
_VARIANCE_LATTICE = 25  # points on a side
_LEFT_OUT_LIMITS = (1e-3, 4)  # of a signal's variance given the other readings: in their noise, and in sills
Cells = Float[Array, "points 2"]
PerSample = Float[Array, " points"]


class Expectation(NamedTuple):
    """What is thought of a field before it is fitted."""

    start: Shadowing
    usual: Shadowing
    doubt: Float[Array, " 3"]  # standard deviation of the logarithm of each setting
    slope: Float[Array, " 2"]  # mean and standard deviation of the fall for each e-fold of distance
    floor: Float[Array, ""]
    floor_noise: Float[Array, ""]  # variance of a reading at the floor
    signal: tuple[PerSample, PerSample]  # mean and variance


class PathLoss(NamedTuple):
    """A fitted field."""

    shadowing: Shadowing
    emitters: Whereabouts  # stacked, the likely ones first
    sought: Int[Array, ""]  # how many of them
    signal: Samples  # with the floor taken out
    solver: gp.Solver
    residuals: Float[Array, "draws points"]  # of the signal about each draw of the emitters
    unsure: Float[Array, ""]  # variance of the log roughness


class _Round(NamedTuple):
    fit: PathLoss
    shadowing: Shadowing  # for the next round
    signal: Samples  # likewise
    number: Int[Array, ""]
    unsettled: Bool[Array, ""]


def _sways(shape: tuple[int, ...]) -> Float[Array, " emitters"]:
    """The first emitter rules the whole map. Power adds, so each further one makes a bump on its field."""
    return (jnp.arange(MOST_ON_A_CHANNEL) > 0) / (_FURTHER_REACH * max(shape))


def _trends(
    emitters: Whereabouts, count: Array | int, cells: Cells, shape: tuple[int, ...]
) -> Float[Array, "draws points"]:
    def add(index: Array, total: Array) -> Array:
        return total + emitters.slopes[index][:, None] * closeness(emitters.places[index], cells, _sways(shape)[index])

    return jax.lax.fori_loop(0, count, add, jnp.zeros((DRAWS, len(cells))))


def _mean_trend(emitters: Whereabouts, count: Array | int, shape: tuple[int, ...]) -> Float[Array, "rows cols"]:
    """Over the draws, at every cell."""

    def add(index: Array, total: Array) -> Array:
        near = jax.lax.optimization_barrier(closeness(emitters.places[index], all_cells(shape), _sways(shape)[index]))
        return total + jnp.matmul(emitters.slopes[index], near, precision=EXACT).reshape(shape) / DRAWS

    return jax.lax.fori_loop(0, count, add, jnp.zeros(shape))


def _left_out(fit: PathLoss) -> tuple[PerSample, PerSample]:
    """Mean and variance of the signal at each sample, from the others."""
    signal, spread = fit.signal, fit.solver.leave_one_out_variance
    errors = fit.solver.weights(fit.residuals) * spread
    noise = signal.variance + fit.shadowing.nugget * signal.nugget_share
    variance = jnp.clip(spread - noise, _LEFT_OUT_LIMITS[0] * noise, _LEFT_OUT_LIMITS[1] * fit.shadowing.sill)
    return signal.values - errors.mean(0), variance + errors.var(0)


def _edginess(fit: PathLoss) -> Float[Array, ""]:
    """Zero for Gaussian errors, and a few tenths for a field of plateaus and sharp edges."""
    errors = fit.solver.weights(fit.residuals.mean(0)) * jnp.sqrt(fit.solver.leave_one_out_variance)
    # Readings at the floor say nothing either way.
    say = fit.signal.used / (1 + fit.signal.variance / (fit.shadowing.sill + fit.shadowing.nugget))
    return jnp.log((say @ errors**2 * say.sum() + 1e-9) / (jnp.pi / 2 * (say @ jnp.abs(errors)) ** 2 + 1e-9))


def _with_emitters(
    fit: PathLoss,
    count: Array | int,
    cuts: Array | int,
    slope: Float[Array, " 2"],
    shape: tuple[int, ...],
    known: Known | None,
) -> PathLoss:
    """Seek each of ``count`` emitters in turn, given the others."""
    slots, sways, edginess = jnp.arange(MOST_ON_A_CHANNEL), _sways(shape), _edginess(fit)

    def seek(index: Array, emitters: Whereabouts) -> Whereabouts:
        shapes = jax.vmap(closeness, (0, None, 0))(emitters.places, fit.signal.cells, sways).mean(1)
        others = shapes * ((slots != index) & (emitters.chance > 0.5))[:, None]
        judges = by_level(fit.signal, fit.solver, others, slope), by_rank(fit.signal, fit.shadowing.nugget, slope[0])
        judge = jointly(*judges, fit.signal.cells, sways[index], edginess, index == 0)
        log_odds = jnp.where(index == 0, _FIRST_LOG_ODDS, _FURTHER_LOG_ODDS)
        found = search(judge, shape, log_odds, known, index == 0, cuts)
        return jax.tree.map(lambda stack, one: stack.at[index].set(one), emitters, found)

    emitters = jax.lax.fori_loop(0, count, seek, fit.emitters)
    emitters = emitters._replace(chance=emitters.chance * (slots < count))
    order = jnp.argsort((emitters.chance <= 0.5) & (slots > 0), stable=True)
    emitters = jax.tree.map(lambda leaf: leaf[order], emitters)
    residuals = fit.signal.values - _trends(emitters, count, fit.signal.cells, shape)
    return fit._replace(emitters=emitters, sought=jnp.asarray(count), residuals=residuals)


def _unfitted(shadowing: Shadowing, signal: Samples, solver: gp.Solver) -> PathLoss:
    residuals = jnp.tile(signal.values, (DRAWS, 1))
    return PathLoss(
        shadowing, Whereabouts.nowhere(MOST_ON_A_CHANNEL), jnp.int32(0), signal, solver, residuals, jnp.zeros(())
    )


def _finds(fit: PathLoss) -> Finds:
    return Finds(fit.emitters.position, fit.emitters.radius, fit.emitters.chance)


def find_emitter(samples: Samples, expectation: Expectation, shape: tuple[int, ...], known: Known | None) -> Finds:
    """One search for one emitter, for a field with no floor that is mapped by other means."""
    solver = gp.factorise(expectation.start.covariance(distances(samples.cells, samples.cells), samples), samples.used)
    fit = _unfitted(expectation.start, samples, solver)
    return _finds(_with_emitters(fit, 1, MOST_CUTS, expectation.slope, shape, known))


def fit_path_loss(samples: Samples, expectation: Expectation, shape: tuple[int, ...], known: Known | None) -> PathLoss:
    """Take turns at the emitters, the shadowing's settings and the floor, until they settle."""
    apart = distances(samples.cells, samples.cells)
    prior = gp.Prior(expectation.usual.logs(), expectation.doubt)

    def without_floor(expected: tuple[Array, Array]) -> Samples:
        noise = expectation.floor_noise * samples.nugget_share
        values, variance = signal_readings(samples.values, noise, expectation.floor, expected)
        return samples._replace(values=values * samples.used, variance=samples.variance + variance)

    def further(fit: PathLoss) -> Int[Array, ""]:
        return (fit.emitters.chance[1:] > 0.5).sum()

    def improve(last: _Round) -> _Round:
        (_, shadowing, signal, number, _), first = last, last.number == 0

        def covariance(logs: Array) -> gp.Gram:
            return Shadowing.from_logs(logs).covariance(apart, signal)

        solver = gp.factorise(covariance(shadowing.logs()), signal.used)
        fit = last.fit._replace(shadowing=shadowing, signal=signal, solver=solver)
        count = jnp.where(first, 1, jnp.minimum(further(fit) + 2, MOST_ON_A_CHANNEL))
        fit = _with_emitters(fit, count, jnp.where(first, _FIRST_CUTS, MOST_CUTS), expectation.slope, shape, known)
        gradient, information = gp.score(covariance, shadowing.logs(), solver, fit.residuals)
        logs, gain = gp.newton_step(shadowing.logs(), gradient, information, prior)
        better = Shadowing.from_logs(logs)
        fit = fit._replace(unsure=jnp.nan_to_num(jnp.linalg.inv(information + jnp.diag(prior.std**-2))[0, 0]))
        unsettled = (
            first
            | (gain > _SETTLED_GAIN)
            | (better.roughness < shadowing.roughness / _FALLING)
            | (further(fit) > further(last.fit))
        )
        return _Round(fit, better, without_floor(_left_out(fit)), number + 1, unsettled)

    signal = without_floor(expectation.signal)
    fit = _unfitted(expectation.start, signal, gp.Solver.blank(len(apart)))
    start = _Round(fit, expectation.start, signal, jnp.int32(0), jnp.bool_(True))
    return jax.lax.while_loop(lambda last: last.unsettled & (last.number < _MOST_ROUNDS), improve, start).fit


def map_path_loss(fit: PathLoss, floor: Float[Array, ""], shape: tuple[int, ...]) -> Field:
    """The level that a receiver would read at each cell, without its noise."""
    cells, weights = fit.signal.cells, fit.solver.weights(fit.residuals)
    levels = fit.solver.constant(fit.residuals)

    sill, length = fit.shadowing.sill, fit.shadowing.length

    def shadows(stride: int) -> Float[Array, "rows cols"]:
        queries, lattice = coarse_cells(shape, stride)
        return enlarge(
            sill * exponential_sum(queries / length, cells / length, weights.mean(0)).reshape(lattice), shape
        )

    cells_each = shape[0] * shape[1] / (fit.signal.used.sum() + 1)
    precise = fit.shadowing.nugget < fit.shadowing.roughness
    fine = cells_each < jnp.where(precise, _SPARSE_CELLS["precise"], _SPARSE_CELLS["noisy"])
    trend = _mean_trend(fit.emitters, fit.sought, shape)
    mean = levels.mean() + trend + jax.lax.cond(fine, lambda: shadows(1), lambda: shadows(2))

    queries, lattice = coarse_cells(shape, -(-max(shape) // _VARIANCE_LATTICE))
    cross = fit.shadowing.between(distances(queries, cells))
    draws = _trends(fit.emitters, fit.sought, queries, shape) + jnp.matmul(weights, cross.T, precision=EXACT)
    widening = jnp.interp(fit.unsure, jnp.array(_UNSURE), jnp.array(_WIDENING))
    variance = widening * fit.solver.variance(cross, sill) + (draws + levels[:, None]).var(0)
    mean, variance = heard(mean, enlarge(variance.reshape(lattice), shape), floor)
    estimate = Estimate(mean, variance, heard(*_left_out(fit), floor)[0], fit.shadowing.nugget)
    return Field(estimate, _finds(fit), _edginess(fit))
