"""What the readings say of one emitter's field before any learning."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from specarto_jax.adaptive.experts import DIRECTIONS, directional, geometric
from specarto_jax.adaptive.locating import Source, locate, trace
from specarto_jax.gaussian_process import Samples, condition, distances, fit_covariance, standardise
from specarto_jax.grids import coarse_cells, coarse_shape, enlarge
from specarto_jax.types import Scalar, Site, sample

_NEIGHBOURHOODS = (0.06, 0.13, 0.35)  # as shares of the grid's side
_CONTEXT = 11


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


def _local_errors(samples: Samples, left_out: Float[Array, "experts points"], shape: tuple[int, ...]) -> Array:
    centres = [(jnp.arange(new) + 0.5) * old / new - 0.5 for new, old in zip(coarse_shape(shape, 2), shape)]
    sizes = (
        jnp.concatenate([jnp.abs(left_out), jnp.ones_like(left_out[:1])]) * samples.used / (1 + 10 * samples.variance)
    )

    def nearby(share: float) -> Array:
        length = share * (shape[0] * shape[1]) ** 0.5
        down, right = (
            jnp.exp(-jnp.minimum(((c[:, None] - samples.cells[:, i]) / length) ** 2 / 2, 20))
            for i, c in enumerate(centres)
        )
        sums = (down * sizes[:, None]) @ right.T
        return jnp.log(sums[:-1] / (sums[-1] + 1e-30) + 0.03)

    return jnp.stack([nearby(share) for share in _NEIGHBOURHOODS], 1)


def _splat(samples: Samples, values: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Where readings lie, and their weighted mean value there."""
    row, col = jnp.clip(jnp.round(samples.cells).astype(int), 0, jnp.array(shape) - 1).T
    weight = samples.used / (1 + 10 * samples.variance)
    total, summed = (jnp.zeros(shape).at[row, col].add(x) for x in (weight, weight * values))
    return jnp.minimum(total, 1), summed / jnp.maximum(total, 1)


def gather_evidence(
    site: Site,
    raw: Samples,
    subset: Int[Array, " subset"],
    least_spread: Scalar,
    known: Float[Array, " 2"] | None = None,
) -> Evidence:
    """Fit every expert, choosing their settings on ``subset`` of the samples.

    The emitter's place is sought there too, unless it is ``known`` and not NaN.
    """
    shape = site.valid.shape
    samples, centre, spread = standardise(raw, least_spread)
    samples = samples._replace(variance=jnp.minimum(samples.variance, 1e3))
    few = samples.take(subset)
    covariance = fit_covariance(few, (shape[0] * shape[1]) ** 0.5)
    plain = condition(covariance.between(distances(samples.cells, samples.cells)), covariance.nugget, samples)
    searched = plain
    if len(subset) < len(samples.used):
        searched = condition(covariance.between(distances(few.cells, few.cells)), covariance.nugget, few)
    source = locate(site, few, searched.root, known)

    smooth = directional(samples, covariance, plain, shape)
    shaped, trend, geometry, cost = geometric(samples, subset, covariance, source, trace(site, source))
    belief, kriged = 0.9 * jax.nn.sigmoid((searched.cost - cost) / 8) + 0.05, enlarge(smooth.field[0], shape)
    untrained = kriged + belief * (shaped.field - kriged)

    queries, coarse = coarse_cells(shape, 3)
    left = covariance.prior - plain.explained(covariance.between(distances(queries, samples.cells)) * samples.used)
    std = enlarge(jnp.sqrt(plain.scale * jnp.maximum(left, 1e-4)).reshape(coarse), shape)

    hits, misses = _splat(samples, samples.values - sample(untrained[None], samples.cells)[0], shape)
    reliable, noise = jnp.where(samples.variance < 0.1, samples.values, 0), covariance.nugget * plain.scale
    context = [
        jnp.exp(-2 * jnp.maximum(untrained - reliable.min(), 0)),
        jnp.exp(-2 * jnp.maximum(reliable.max() - untrained, 0)),
        geometry.trend()[0],
        geometry.shade,
        2 * belief - 1,
        jnp.log(noise + 0.003) / 3 + 1,
        trend - untrained,
        jnp.tanh(3 * geometry.bend) if site.heights is None else -geometry.trend()[3],
        ~site.valid,
        3 * hits,
        3 * jnp.tanh(3 * misses),
    ]
    grids = Grids(
        experts=jnp.concatenate(
            [smooth.field, jax.image.resize(shaped.field, smooth.field.shape[1:], "linear", False)[None]]
        ),
        errors=_local_errors(samples, jnp.concatenate([smooth.left_out, shaped.left_out[None]]), shape),
        geometric=shaped.field,
        untrained=untrained,
        std=std,
        context=jnp.stack([jnp.broadcast_to(grid, shape) * 1.0 for grid in context]),
    )
    return Evidence(grids, noise, centre, spread, source, samples.values - smooth.left_out[0])
