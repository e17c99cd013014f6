"""Gaussian processes that each suit another kind of place, and how well each predicts the readings left out of it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from specarto_jax.adaptive.locating import Geometry, Source
from specarto_jax.gaussian_process import Covariance, Samples, Solved, condition, distances
from specarto_jax.grids import coarse_cells, enlarge
from specarto_jax.types import EXACT, sample

DIRECTIONS = 6
_ELONGATION = 1.9  # streets and the edges of shadows are long and straight
# Variance of the even, the radial and the in-shade part of the geometric process.
_BLENDS = ((0.01, 0.003, 0.25), (0.08, 0.05, 0.3), (0.3, 0.6, 0.2))
Cells = Float[Array, "points 2"]


class Opinion(NamedTuple):
    field: Float[Array, "*experts rows cols"]
    left_out: Float[Array, "*experts points"]  # each reading's error when it is predicted from the rest


def directional(samples: Samples, covariance: Covariance, shape: tuple[int, ...]) -> Opinion:
    """On every second cell: plain kriging, then kriging stretched along several bearings."""
    queries, coarse = coarse_cells(shape, 2)
    directions = DIRECTIONS if len(samples.cells) <= 512 else 4  # each costs the cube of the readings

    def expert(index: Array) -> Opinion:
        angle, stretch = jnp.pi * (index - 1) / directions, jnp.where(index == 0, 1, _ELONGATION)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        warp = jnp.array([[cos / stretch, -sin * stretch], [sin / stretch, cos * stretch]])
        cells, places = (jnp.matmul(points, warp, precision=EXACT) for points in (samples.cells, queries))
        solved = condition(covariance.between(distances(cells, cells)), covariance.nugget, samples)
        field = jnp.matmul(covariance.between(distances(places, cells)), solved.weights, precision=EXACT)
        return Opinion(field.reshape(coarse), solved.left_out)

    return jax.lax.map(expert, jnp.arange(directions + 1))


def _radial_apart(first: Cells, second: Cells, source: Source) -> Array:
    """A distance that is short along the rays from the emitter and long across them, as shadows are."""

    def warp(cells: Cells) -> list[Array]:
        down, right = cells[:, 0] - source[0], cells[:, 1] - source[1]
        radius = jnp.sqrt(down**2 + right**2)
        return [0.45 * radius, 75 * down / (radius + 25), 75 * right / (radius + 25)]

    return jnp.sqrt(sum((a[:, None] - b) ** 2 for a, b in zip(warp(first), warp(second))))


def geometric(
    samples: Samples, subset: Int[Array, " subset"], covariance: Covariance, source: Source, geometry: Geometry
) -> tuple[Opinion, Float[Array, "rows cols"], Float[Array, ""]]:
    """A mean that is linear in distance and shadow, with extra covariance in shade. Also that mean, and its cost."""
    shape = geometry.distance.shape
    bends = [jnp.tanh(3 * geometry.bend), jnp.minimum(geometry.bend, 1.2)]
    features = jnp.stack([geometry.shade, *geometry.trend(), *bends, jnp.full(shape, 2.0)])

    def kernels(first: Cells, second: Cells) -> tuple[Array, Array]:
        radial = jnp.exp(_radial_apart(first, second, source) * (-2.5 / (shape[0] * shape[1]) ** 0.5))
        return jnp.exp(distances(first, second) * (-1 / covariance.length)), radial

    def fit(chosen: Samples, blend: Array) -> Solved:
        at_readings, (even, radial) = sample(features, chosen.cells), kernels(chosen.cells, chosen.cells)
        shade, trend = at_readings[0], at_readings[1:]
        gram = blend[0] * even + (blend[1] + blend[2] * jnp.outer(shade, shade)) * radial
        # A reading at a shadow's edge may lie on the other side of it.
        edgy = chosen._replace(variance=chosen.variance + 0.05 * blend[2] * shade)
        return condition(
            gram + jnp.matmul(trend.T, trend, precision=EXACT), covariance.nugget * (blend[0] + blend[1]), edgy
        )

    costs = jax.lax.map(lambda blend: fit(samples.take(subset), blend).cost, jnp.array(_BLENDS))
    blend = jnp.array(_BLENDS)[jnp.argmin(costs)]
    solved, at_readings = fit(samples, blend), sample(features, samples.cells)
    weights, (queries, coarse) = solved.weights, coarse_cells(shape, 2)
    even, radial = kernels(queries, samples.cells)
    everywhere = jnp.matmul(blend[0] * even + blend[1] * radial, weights, precision=EXACT)
    in_shade = blend[2] * jnp.matmul(radial, weights * at_readings[0], precision=EXACT)
    everywhere, in_shade = enlarge(jnp.stack([everywhere, in_shade]).reshape(2, *coarse), shape)
    slopes = jnp.matmul(at_readings[1:], weights, precision=EXACT)
    trend = jnp.einsum("f,fij->ij", slopes, features[1:], precision=EXACT)
    return Opinion(trend + everywhere + geometry.shade * in_shade, solved.left_out), trend, costs.min()
