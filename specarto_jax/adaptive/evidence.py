"""What the readings say of one emitter's field before any learning: two Gaussian processes and the geometry."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from specarto_jax.adaptive.locating import Geometry, Source, locate, trace
from specarto_jax.gaussian_process import Samples, Solved, condition, distances, fit_covariance, standardise
from specarto_jax.types import EXACT, Scalar, Site, sample

CHANNELS = 14
# Variance of the plain, the radial and the in-shade part of the geometric process.
_BLENDS = ((0.01, 0.003, 0.25), (0.08, 0.05, 0.3), (0.3, 0.6, 0.2))
_TREND_VARIANCE = 1.0


class Evidence(NamedTuple):
    """All in units of ``spread`` about ``centre``."""

    channels: Float[Array, "rows cols channels"]  # the network's input; the first is the best estimate so far
    std: Float[Array, "rows cols"]
    trust: Float[Array, ""]  # in the network: it was trained on readings that are more field than noise
    noise: Float[Array, ""]  # variance of the nugget
    centre: Float[Array, ""]
    spread: Float[Array, ""]
    source: Source


def _coarse_cells(shape: tuple[int, ...], stride: int) -> tuple[Float[Array, "cells 2"], tuple[int, ...]]:
    """Centres of a coarser grid, placed so that ``jax.image.resize`` brings it back."""
    coarse = tuple(-(-side // stride) for side in shape)
    rows, cols = ((jnp.arange(new) + 0.5) * old / new - 0.5 for new, old in zip(coarse, shape))
    return jnp.stack([jnp.repeat(rows, coarse[1]), jnp.tile(cols, coarse[0])], 1), coarse


def _radial_apart(first: Array, second: Array, source: Source) -> Array:
    """A distance that is short along the rays from the emitter and long across them, as shadows are."""

    def warp(cells: Array) -> list[Array]:
        down, right = cells[:, 0] - source[0], cells[:, 1] - source[1]
        radius = jnp.sqrt(down**2 + right**2)
        return [0.45 * radius, 75 * down / (radius + 25), 75 * right / (radius + 25)]

    return jnp.sqrt(sum((a[:, None] - b) ** 2 for a, b in zip(warp(first), warp(second))))


def _features(geometry: Geometry) -> Float[Array, "features *places"]:
    bends = [jnp.tanh(3 * geometry.bend), jnp.minimum(geometry.bend, 1.2)]
    return jnp.stack([*geometry.trend(), *bends, jnp.full_like(geometry.bend, 2)])


def _splat(samples: Samples, values: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Where readings lie, and their weighted mean value there."""
    row, col = jnp.clip(jnp.round(samples.cells).astype(int), 0, jnp.array(shape) - 1).T
    weight = samples.used / (1 + 10 * samples.variance)
    total, summed = (jnp.zeros(shape).at[row, col].add(x) for x in (weight, weight * values))
    return jnp.minimum(total, 1), summed / jnp.maximum(total, 1)


def gather_evidence(site: Site, raw: Samples, subset: Int[Array, " subset"], least_spread: Scalar) -> Evidence:
    """Fit both processes, choosing their settings and the emitter's place on ``subset`` of the samples."""
    shape = site.valid.shape
    samples, centre, spread = standardise(raw, least_spread)
    samples = samples._replace(variance=jnp.minimum(samples.variance, 1e3))
    few, extent = samples.take(subset), (shape[0] * shape[1]) ** 0.5
    covariance = fit_covariance(few, extent)

    def plain_fit(chosen: Samples) -> Solved:
        return condition(covariance.between(distances(chosen.cells, chosen.cells)), covariance.nugget, chosen)

    searched = plain_fit(few)
    plain = searched if len(subset) == len(samples.values) else plain_fit(samples)
    source = locate(site, few, searched.root)
    geometry = trace(site, source)
    features, noise = _features(geometry), covariance.nugget * plain.scale

    def kernels(first: Array, second: Array) -> tuple[Array, Array]:
        radial = jnp.exp(_radial_apart(first, second, source) * (-2.5 / extent))
        return jnp.exp(distances(first, second) * (-1 / covariance.length)), radial

    def geometric_fit(chosen: Samples, blend: Array) -> Solved:
        trend, (even, radial) = sample(features, chosen.cells), kernels(chosen.cells, chosen.cells)
        gram = blend[0] * even + (blend[1] + blend[2] * jnp.outer(trend[2], trend[2])) * radial
        gram += _TREND_VARIANCE * jnp.matmul(trend.T, trend, precision=EXACT)
        # A reading at a shadow's edge may lie on the other side of it.
        edgy = chosen._replace(variance=chosen.variance + 0.05 * blend[2] * trend[2])
        return condition(gram, covariance.nugget * (blend[0] + blend[1]), edgy)

    blends = jnp.array(_BLENDS)
    costs = jax.lax.map(lambda blend: geometric_fit(few, blend).cost, blends)
    blend = blends[jnp.argmin(costs)]
    weights = geometric_fit(samples, blend).weights * samples.used
    belief = 0.9 * jax.nn.sigmoid((searched.cost - costs.min()) / 8) + 0.05

    # Both processes are smooth between readings, so they are evaluated on every second cell.
    cells, coarse = _coarse_cells(shape, 2)
    (even, radial), trend = kernels(cells, samples.cells), sample(features, samples.cells)
    plain_weights = plain.weights * samples.used
    by_even = jnp.matmul(even, jnp.stack([plain_weights, weights], 1), precision=EXACT)
    by_radial = jnp.matmul(radial, jnp.stack([weights, weights * trend[2]], 1), precision=EXACT)
    parts = jax.image.resize(jnp.concatenate([by_even, by_radial], 1).T.reshape(4, *coarse), (4, *shape), "linear")
    kriged = parts[0] + (covariance.prior - 1) * plain_weights.sum()
    fitted_trend = _TREND_VARIANCE * jnp.einsum("f,fij->ij", jnp.matmul(trend, weights, precision=EXACT), features, precision=EXACT)
    geometric = fitted_trend + blend[0] * parts[1] + blend[1] * parts[2] + blend[2] * geometry.shade * parts[3]
    best = kriged + belief * (geometric - kriged)

    cells, coarse = _coarse_cells(shape, 3)
    left = covariance.prior - plain.explained(covariance.between(distances(cells, samples.cells)) * samples.used)
    std = jax.image.resize(jnp.sqrt(plain.scale * jnp.maximum(left, 1e-4)).reshape(coarse), shape, "linear")

    hits, misses = _splat(samples, samples.values - sample(best[None], samples.cells)[0], shape)
    reliable = samples.used & (samples.variance < 0.1)
    lowest, highest = jnp.where(reliable, samples.values, 0).min(), jnp.where(reliable, samples.values, 0).max()
    channels = [
        best,
        2 * (geometric - kriged),
        fitted_trend - best,
        jnp.exp(-2 * jnp.maximum(best - lowest, 0)),
        jnp.exp(-2 * jnp.maximum(highest - best, 0)),
        3 * std,
        3 * hits,
        10 * misses,
        ~site.valid,
        features[0],
        geometry.shade,
        features[4] if site.heights is None else -features[3],
        2 * belief - 1,
        jnp.log(noise + 0.003) / 3 + 1,
    ]
    stacked = jnp.clip(jnp.stack([jnp.broadcast_to(c, shape) * 1.0 for c in channels], -1), -30, 30)
    return Evidence(stacked, std, 1 / (1 + (noise / 0.3) ** 4), noise, centre, spread, source)
