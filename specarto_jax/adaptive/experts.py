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
_RISES = (0.0, 4.0, 10.0)  # cells between the emitter and the plane of the map, which blunt its peak
_RISE_DOUBT = 2.0  # in −2 log likelihood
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


class GeometricFit(NamedTuple):
    opinion: Opinion
    trend: Float[Array, "rows cols"]  # its mean
    geometry: Geometry  # with distances slanted by the emitter's fitted height
    cost: Float[Array, ""]


def _features(geometry: Geometry) -> Float[Array, "features *places"]:
    bends = [jnp.tanh(3 * geometry.bend), jnp.minimum(geometry.bend, 1.2)]
    return jnp.stack([*geometry.trend(), *bends, jnp.full_like(geometry.bend, 2.0)])


def geometric(
    samples: Samples, subset: Int[Array, " subset"], covariance: Covariance, source: Source, geometry: Geometry
) -> GeometricFit:
    """A mean that is linear in distance and shadow, with extra covariance in shade."""
    shape, few = geometry.distance.shape, samples.take(subset)

    def kernels(first: Cells, second: Cells) -> tuple[Array, Array]:
        radial = jnp.exp(_radial_apart(first, second, source) * (-2.5 / (shape[0] * shape[1]) ** 0.5))
        return jnp.exp(distances(first, second) * (-1 / covariance.length)), radial

    def at(cells: Cells, rise: Array) -> Geometry:
        return Geometry(*sample(jnp.stack(geometry), cells)).raised(rise)

    def fit(chosen: Samples, blend: Array, rise: Array) -> Solved:
        there, (even, radial) = at(chosen.cells, rise), kernels(chosen.cells, chosen.cells)
        gram = blend[0] * even + (blend[1] + blend[2] * jnp.outer(there.shade, there.shade)) * radial
        gram += jnp.matmul(_features(there).T, _features(there), precision=EXACT)
        # A reading at a shadow's edge may lie on the other side of it.
        edgy = chosen._replace(variance=chosen.variance + 0.05 * blend[2] * there.shade)
        return condition(gram, covariance.nugget * (blend[0] + blend[1]), edgy)

    blends, rises = jnp.array(_BLENDS), jnp.array(_RISES)
    blend = blends[jnp.argmin(jax.lax.map(lambda blend: fit(few, blend, rises[0]).cost, blends))]
    costs = jax.lax.map(lambda rise: fit(few, blend, rise).cost, rises) + _RISE_DOUBT * (rises > 0)
    rise = rises[jnp.argmin(costs)]
    solved, there, raised = fit(samples, blend, rise), at(samples.cells, rise), geometry.raised(rise)

    weights, (queries, coarse) = solved.weights, coarse_cells(shape, 2)
    even, radial = kernels(queries, samples.cells)
    everywhere = jnp.matmul(blend[0] * even + blend[1] * radial, weights, precision=EXACT)
    in_shade = blend[2] * jnp.matmul(radial, weights * there.shade, precision=EXACT)
    everywhere, in_shade = enlarge(jnp.stack([everywhere, in_shade]).reshape(2, *coarse), shape)
    slopes = jnp.matmul(_features(there), weights, precision=EXACT)
    trend = jnp.einsum("f,fij->ij", slopes, _features(raised), precision=EXACT)
    return GeometricFit(
        Opinion(trend + everywhere + raised.shade * in_shade, solved.left_out), trend, raised, costs.min()
    )
