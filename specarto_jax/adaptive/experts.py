"""Gaussian processes that each suit another kind of place, and how well each predicts the readings left out of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from specarto_jax.adaptive.geometry import Geometry, Source
from specarto_jax.numerics.gaussian_process import Covariance, Samples, Solved, condition, distances, exponential_sum
from specarto_jax.numerics.grids import coarse_cells, enlarge
from specarto_jax.types import EXACT, sample

DIRECTIONS = 6
_FEWER_DIRECTIONS, _MANY_READINGS = 4, 512  # each costs the cube of the readings
_SMOOTH_STRIDE = 4  # cells, for the stretched and the even process; finer gains the network 0.01 dB
_ELONGATION = 1.9  # streets and the edges of shadows are long and straight
# Variance of the even, the radial and the in-shade part of the geometric process.
_BLENDS = ((0.01, 0.003, 0.25), (0.08, 0.05, 0.3), (0.3, 0.6, 0.2))
_ALONG_RAYS, _ACROSS_RAYS, _FANNING_CELLS = 0.45, 75.0, 25.0  # shadows are long, and widen beyond the first blocks
_RADIAL_LENGTH = 0.4  # in sides of the map
_EDGE_NOISE = 0.05  # of the in-shade variance
_RISES = (0.0, 4.0, 10.0)  # cells between the emitter and the plane of the map, which blunt its peak
_RISE_DOUBT = 2.0  # in −2 log likelihood
_SHARP_BEND, _WIDEST_BEND = 3.0, 1.2  # for each radian, just behind a corner; radians, beyond which no more is lost
_CONSTANT = 2.0  # its prior standard deviation, for standardised values
Cells = Float[Array, "points 2"]


class Opinion(NamedTuple):
    field: Float[Array, "*experts rows cols"]
    left_out: Float[Array, "*experts points"]  # each reading's error when it is predicted from the rest


def directional(samples: Samples, covariance: Covariance, plain: Solved, shape: tuple[int, ...]) -> Opinion:
    """On every second cell: plain kriging, then kriging stretched along several bearings."""
    (queries, coarse), (fewer, coarser) = coarse_cells(shape, 2), coarse_cells(shape, _SMOOTH_STRIDE)
    directions = DIRECTIONS if len(samples.cells) <= _MANY_READINGS else _FEWER_DIRECTIONS

    def expert(index: Array) -> Opinion:
        angle, stretch = jnp.pi * index / directions, _ELONGATION
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        warp = jnp.array([[cos / stretch, -sin * stretch], [sin / stretch, cos * stretch]])
        cells, places = (jnp.matmul(points, warp, precision=EXACT) for points in (samples.cells, fewer))
        solved = condition(covariance.between(distances(cells, cells)), covariance.nugget, samples)
        return Opinion(covariance.predict(places, cells, solved.weights).reshape(coarser), solved.left_out)

    first = Opinion(covariance.predict(queries, samples.cells, plain.weights).reshape(coarse), plain.left_out)
    stretched = jax.lax.map(expert, jnp.arange(directions))
    stretched = stretched._replace(field=enlarge(stretched.field, coarse))
    return jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, stretched)


def _along_rays(cells: Cells, source: Source, side: float) -> Float[Array, "points 3"]:
    """Coordinates, in correlation lengths, that lie close along the rays from the emitter and apart across them."""
    offsets = cells - source[:2]
    radius = jnp.linalg.norm(offsets, axis=1, keepdims=True)
    across = _ACROSS_RAYS * offsets / (radius + _FANNING_CELLS)
    return jnp.concatenate([_ALONG_RAYS * radius, across], 1) / (_RADIAL_LENGTH * side)


class GeometricFit(NamedTuple):
    opinion: Opinion
    trend: Float[Array, "rows cols"]  # its mean
    geometry: Geometry  # with distances slanted by the emitter's fitted height
    cost: Float[Array, ""]


def _features(geometry: Geometry) -> Float[Array, "features *places"]:
    bends = [jnp.tanh(_SHARP_BEND * geometry.bend), jnp.minimum(geometry.bend, _WIDEST_BEND)]
    return jnp.stack([*geometry.trend(), *bends, jnp.full_like(geometry.bend, _CONSTANT)])


def geometric(
    samples: Samples, subset: Int[Array, " subset"], covariance: Covariance, source: Source, geometry: Geometry
) -> GeometricFit:
    """A mean that is linear in distance and shadow, with extra covariance in shade."""
    shape = geometry.distance.shape
    side = (shape[0] * shape[1]) ** 0.5

    def fitter(chosen: Samples) -> Callable[[Array, Array], Solved]:
        rays, level = _along_rays(chosen.cells, source, side).T, Geometry(*sample(jnp.stack(geometry), chosen.cells))
        radial = jnp.exp(-jnp.sqrt(sum((axis[:, None] - axis) ** 2 for axis in rays)))
        even = jnp.exp(distances(chosen.cells, chosen.cells) * (-1 / covariance.length))

        def fit(blend: Array, rise: Array) -> Solved:
            features = _features(level.raised(rise))
            gram = blend[0] * even + (blend[1] + blend[2] * jnp.outer(level.shade, level.shade)) * radial
            gram += jnp.matmul(features.T, features, precision=EXACT)
            # A reading at a shadow's edge may lie on the other side of it.
            edgy = chosen._replace(variance=chosen.variance + _EDGE_NOISE * blend[2] * level.shade)
            return condition(gram, covariance.nugget * (blend[0] + blend[1]), edgy)

        return fit

    fit_all, blends, rises = fitter(samples), jnp.array(_BLENDS), jnp.array(_RISES)
    fit_few = fit_all if len(subset) == len(samples.used) else fitter(samples.take(subset))
    by_blend = jax.lax.map(lambda blend: fit_few(blend, rises[0]).cost, blends)
    blend = blends[jnp.argmin(by_blend)]
    costs = jnp.append(by_blend.min(), jax.lax.map(lambda rise: fit_few(blend, rise).cost, rises[1:]) + _RISE_DOUBT)
    rise = rises[jnp.argmin(costs)]
    solved, raised = fit_all(blend, rise), geometry.raised(rise)
    there = Geometry(*sample(jnp.stack(geometry), samples.cells)).raised(rise)

    weights, (queries, coarse) = solved.weights, coarse_cells(shape, 2)
    on_rays = _along_rays(queries, source, side), _along_rays(samples.cells, source, side)
    fewer, coarser = coarse_cells(shape, _SMOOTH_STRIDE)
    even = blend[0] * exponential_sum(fewer / covariance.length, samples.cells / covariance.length, weights)
    radial, in_shade = exponential_sum(*on_rays, jnp.stack([blend[1] * weights, blend[2] * weights * there.shade]))
    everywhere = enlarge(even.reshape(coarser), coarse).ravel() + radial
    everywhere, in_shade = enlarge(jnp.stack([everywhere, in_shade]).reshape(2, *coarse), shape)
    slopes = jnp.matmul(_features(there), weights, precision=EXACT)
    trend = jnp.einsum("f,fij->ij", slopes, _features(raised), precision=EXACT)
    return GeometricFit(
        Opinion(trend + everywhere + raised.shade * in_shade, solved.left_out), trend, raised, costs.min()
    )
