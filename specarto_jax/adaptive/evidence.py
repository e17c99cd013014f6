"""What the readings say of one emitter's field before any learning."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from specarto_jax.adaptive.experts import DIRECTIONS, GeometricFit, Opinion, directional, geometric
from specarto_jax.adaptive.geometry import Source, trace
from specarto_jax.adaptive.locating import locate
from specarto_jax.adaptive.separation import SEARCH_READINGS
from specarto_jax.numerics.gaussian_process import (
    Covariance,
    Samples,
    Solved,
    condition,
    distances,
    fit_covariance,
    standardise,
)
from specarto_jax.numerics.grids import coarse_axes, coarse_cells, coarse_shape, enlarge, shrink
from specarto_jax.numerics.staging import side_by_side, stage, surely_all
from specarto_jax.types import Scalar, Site, bell, sample

_NEIGHBOURHOODS = (0.06, 0.13, 0.35)  # as shares of the grid's side
_CONTEXT, SHADE, TREND_LEAD = 11, 3, 6  # channels, and two of them
_MOST_VARIANCE, _RELIABLE_VARIANCE = 1e3, 0.1  # of a standardised sample
_LEAST_NEARNESS = 2.06e-9  # along each axis, so that far from all readings their errors count alike
_STD_STRIDE = 4  # cells between the places at which kriging's variance is found
_LEAST_BELIEF = 0.05  # in either process, since both likelihoods come from a subset of the readings
_COST_SCALE = 8.0  # −2 log likelihood for each unit of log odds; 2 if the models were exact
_LEAST_ERROR = 0.03  # added to a mean left-out error before its logarithm is taken


class Grids(NamedTuple):
    """The network's input, for a field standardised to the readings' mean and spread."""

    experts: Float[Array, "experts half_rows half_cols"]  # the plain process first, the geometric one last
    errors: Float[Array, "experts neighbourhoods half_rows half_cols"]  # log of the mean left-out error nearby
    geometric: Float[Array, "rows cols"]
    untrained: Float[Array, "rows cols"]  # the plain and the geometric process, weighted by likelihood
    std: Float[Array, "rows cols"]  # of the plain process
    context: Float[Array, "context rows cols"]

    @classmethod
    def blank(cls, shape: tuple[int, ...]) -> Grids:
        half, full = coarse_shape(shape, 2), jnp.ones(shape)
        errors = jnp.zeros((DIRECTIONS + 2, len(_NEIGHBOURHOODS), *half))
        return cls(errors[:, 0], errors, full, full, full, jnp.zeros((_CONTEXT, *shape)))


class Evidence(NamedTuple):
    grids: Grids
    noise: Float[Array, ""]  # variance of the nugget, standardised
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    source: Source
    left_out: Float[Array, " points"]  # each sample as the plain process predicts it from the rest, standardised
    samples: Samples  # standardised


def _reliability(samples: Samples) -> Float[Array, " points"]:
    return samples.used / (1 + samples.variance / _RELIABLE_VARIANCE)


def _local_errors(samples: Samples, left_out: Float[Array, "experts points"], shape: tuple[int, ...]) -> Array:
    centres = coarse_axes(shape, 2)
    sizes = jnp.concatenate([jnp.abs(left_out), jnp.ones_like(left_out[:1])]) * _reliability(samples)

    def nearby(share: float) -> Array:
        length = share * (shape[0] * shape[1]) ** 0.5
        down, right = (
            jnp.maximum(bell(axis[:, None] - at, length), _LEAST_NEARNESS) for axis, at in zip(centres, samples.cells.T)
        )
        sums = (down * sizes[:, None]) @ right.T
        return jnp.log(sums[:-1] / (sums[-1] + 1e-30) + _LEAST_ERROR)

    return jnp.stack([nearby(share) for share in _NEIGHBOURHOODS], 1)


def _splat(samples: Samples, values: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Where readings lie, and their weighted mean value there."""
    row, col = jnp.clip(jnp.round(samples.cells).astype(int), 0, jnp.array(shape) - 1).T
    weight = _reliability(samples)
    total, summed = (jnp.zeros(shape).at[row, col].add(x) for x in (weight, weight * values))
    return jnp.minimum(total, 1), summed / jnp.maximum(total, 1)


class Plain(NamedTuple):
    """Ordinary kriging of the standardised samples, from which every expert starts."""

    samples: Samples
    subset: Int[Array, " subset"]  # of them, on which settings are chosen
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    covariance: Covariance
    solved: Solved
    searched: Solved  # on the subset


def fit_plain(raw: Samples, subset: Int[Array, " subset"], least_spread: Scalar, extent: float) -> Plain:
    samples, centre, spread = standardise(raw, least_spread)
    samples = samples._replace(variance=jnp.minimum(samples.variance, _MOST_VARIANCE))
    covariance = fit_covariance(samples.take(subset), extent)

    def solve(chosen: Samples) -> Solved:
        return condition(covariance.between(distances(chosen.cells, chosen.cells)), covariance.nugget, chosen)

    solved = solve(samples)
    searched = solve(samples.take(subset)) if len(subset) < len(samples.used) else solved
    return Plain(samples, subset, centre, spread, covariance, solved, searched)


@stage("shape", heavy=True)
def _smooth_experts(plain: Plain, shape: tuple[int, ...]) -> Opinion:
    return directional(plain.samples, plain.covariance, plain.solved, shape)


@stage("built", heavy=True)
def _shaped_expert(
    site: Site, plain: Plain, known: Float[Array, " 2"] | None, built: bool
) -> tuple[Source, GeometricFit]:
    # Among buildings each further reading narrows the place down, and a cell's error moves every shadow.
    every = built and len(plain.samples.used) <= SEARCH_READINGS
    samples, solved = (plain.samples, plain.solved) if every else (plain.samples.take(plain.subset), plain.searched)
    source = locate(site, samples, solved.root, known, built)
    return source, geometric(plain.samples, plain.subset, plain.covariance, source, trace(site, source, built))


@stage("shape")
def _plain_std(plain: Plain, shape: tuple[int, ...]) -> Float[Array, "rows cols"]:
    (queries, coarse), covariance = coarse_cells(shape, _STD_STRIDE), plain.covariance
    cross = covariance.between(distances(queries, plain.samples.cells)) * plain.samples.used
    return enlarge(jnp.sqrt(covariance.error_variance(plain.solved, cross)).reshape(coarse), shape)


def _belief_in_geometry(plain: Plain, shaped: GeometricFit) -> Float[Array, ""]:
    odds = (plain.searched.cost - shaped.cost) / _COST_SCALE
    return _LEAST_BELIEF + (1 - 2 * _LEAST_BELIEF) * jax.nn.sigmoid(odds)


def _context(
    site: Site, samples: Samples, shaped: GeometricFit, untrained: Array, belief: Array, noise: Array
) -> Array:
    """What else the network is shown. The constants only bring each channel to a range of about one."""
    geometry, shape = shaped.geometry, site.valid.shape
    hits, misses = _splat(samples, samples.values - sample(untrained[None], samples.cells)[0], shape)
    reliable = jnp.where(samples.variance < _RELIABLE_VARIANCE, samples.values, 0)
    channels = [
        jnp.exp(-2 * jnp.maximum(untrained - reliable.min(), 0)),
        jnp.exp(-2 * jnp.maximum(reliable.max() - untrained, 0)),
        geometry.falls()[0],
        geometry.shade,
        2 * belief - 1,
        jnp.log(noise + 0.003) / 3 + 1,
        shaped.trend - untrained,
        jnp.tanh(3 * geometry.bend) if site.heights is None else -geometry.walls,
        ~site.valid,
        3 * hits,
        3 * jnp.tanh(3 * misses),
    ]
    return jnp.stack([jnp.broadcast_to(grid, shape) * 1.0 for grid in channels])


@stage()
def _assembled(site: Site, plain: Plain, smooth: Opinion, source: Source, shaped: GeometricFit, std: Array) -> Evidence:
    samples, shape, geometric_field = plain.samples, site.valid.shape, shaped.opinion.field
    belief, kriged = _belief_in_geometry(plain, shaped), enlarge(smooth.field[0], shape)
    untrained = kriged + belief * (geometric_field - kriged)
    halved = shrink(geometric_field, smooth.field.shape[1:])
    noise = plain.covariance.nugget * plain.solved.scale
    grids = Grids(
        experts=jnp.concatenate([smooth.field, halved[None]]),
        errors=_local_errors(samples, jnp.concatenate([smooth.left_out, shaped.opinion.left_out[None]]), shape),
        geometric=geometric_field,
        untrained=untrained,
        std=std,
        context=_context(site, samples, shaped, untrained, belief, noise),
    )
    return Evidence(grids, noise, plain.centre, plain.spread, source, samples.values - smooth.left_out[0], samples)


def gather_evidence(site: Site, plain: Plain, known: Float[Array, " 2"] | None = None) -> Evidence:
    """Fit every expert. The emitter's place is sought too, unless it is ``known`` and not NaN."""
    shape, built = site.valid.shape, site.heights is not None or not surely_all(site.valid)
    (source, shaped), std, smooth = side_by_side(
        [
            partial(_shaped_expert, site, plain, known, built),
            partial(_plain_std, plain, shape),
            partial(_smooth_experts, plain, shape),
        ]
    )
    return _assembled(site, plain, smooth, source, shaped, std)
