"""The posterior of an emitter's position and height, by adaptive quadrature over a cube that maps to all space.

The cube is cut into boxes of equal prior mass, and the likeliest boxes are cut into eight again and again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.adaptive.quantiles import ninth_decile
from specarto_jax.types import EXACT, Scalar

MOST_CUTS = 8
_BOXES_A_SIDE = 20
_CUT_AT_ONCE = 10
_FINE_ENOUGH = 0.1  # the posterior mass of the likeliest box at which cutting stops
_INSIDE = 0.75  # of each axis of the cube is the map, so a little over half of the prior lies on it
_STRETCH = 20.0  # of the rest, whose far end is then about five sides beyond the map
_KNOWN_HEIGHTS = 6  # that are tried for a named transmitter whose height is not given
_RULED_OUT = -50.0  # log odds; finite, so that some box is always left
_LEAST_RADIUS = 0.01  # cells
_MEDIAN_STEPS = 6
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5
Places = Float[Array, "*places 3"]  # row, column and height, in cells
# Gives the log likelihood of each place, and a pytree of whatever else is fitted there.
LogLikelihood = Callable[[Places], tuple[Float[Array, " places"], Any]]


class Known(NamedTuple):
    """Transmitters that the user has named."""

    places: Float[Array, "transmitters 3"]  # NaN for a height that is not known, and for a blank row
    share: Float[Array, ""]  # prior probability that a given emitter is one of them


class PositionPrior(NamedTuple):
    """Uniform over a square with a long tail beyond it, and log-uniform in height."""

    centre: Float[Array, " 2"]
    side: Scalar
    lowest: Scalar
    highest: Scalar
    known: Known | None = None

    def height(self, quantile: Array) -> Array:
        return self.lowest * (self.highest / self.lowest) ** quantile

    def from_cube(self, points: Float[Array, "boxes 3"]) -> Places:
        """Map points of ``[−1, 1]³`` to places."""
        flat = points[:, :2]
        beyond = jnp.expm1(_STRETCH * jnp.maximum(jnp.abs(flat) - _INSIDE, 0)) / _STRETCH
        offsets = (jnp.clip(flat, -_INSIDE, _INSIDE) + jnp.sign(flat) * beyond) / _INSIDE * self.side / 2
        return jnp.concatenate([self.centre + offsets, self.height((points[:, 2:] + 1) / 2)], 1)


class PositionPosterior(NamedTuple):
    places: Float[Array, "places 3"]
    weights: Float[Array, " places"]  # their probabilities
    fitted: Any  # what the likelihood gave for each
    log_evidence: Float[Array, ""]  # the likelihood averaged over the prior
    position: Float[Array, " 2"]
    radius: Float[Array, ""]  # about ``position``, that holds nine tenths; zero for a named transmitter


class _Boxes(NamedTuple):
    centres: Float[Array, "boxes 3"]  # in the cube
    sizes: Float[Array, " boxes"]  # relative to the first boxes
    log_mass: Float[Array, " boxes"]
    fitted: Any


def _explore(log_likelihood: LogLikelihood, prior: PositionPrior, outside: Array | bool, cuts: Array | int) -> _Boxes:
    axis = (np.arange(_BOXES_A_SIDE) + 0.5) * 2 / _BOXES_A_SIDE - 1
    first = jnp.array([(row, col, 0.0) for row in axis for col in axis])
    first_size = np.array([2 / _BOXES_A_SIDE, 2 / _BOXES_A_SIDE, 2])
    children = _CUT_AT_ONCE * len(_CORNERS)

    def evaluate(centres: Array, sizes: Array) -> _Boxes:
        likelihood, fitted = log_likelihood(prior.from_cube(centres))
        beyond = jnp.abs(centres[:, :2]).max(1) > _INSIDE + first_size[0]
        log_prior = 3 * jnp.log(sizes) - jnp.log(len(first)) + _RULED_OUT * (beyond & ~jnp.asarray(outside))
        return _Boxes(centres, sizes, likelihood + log_prior, fitted)

    def cut(state: tuple[_Boxes, Array]) -> tuple[_Boxes, Array]:
        boxes, count = state
        parents = jax.lax.top_k(boxes.log_mass, _CUT_AT_ONCE)[1]
        sizes = jnp.repeat(boxes.sizes[parents] / 2, len(_CORNERS))
        offsets = np.tile(_CORNERS * first_size, (_CUT_AT_ONCE, 1)) * sizes[:, None]
        new = evaluate(jnp.repeat(boxes.centres[parents], len(_CORNERS), 0) + offsets, sizes)
        boxes = boxes._replace(log_mass=boxes.log_mass.at[parents].set(-jnp.inf))
        start = len(first) + count * children
        return jax.tree.map(lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, start, 0), boxes, new), count + 1

    def too_coarse(state: tuple[_Boxes, Array]) -> Array:
        boxes, count = state
        return (count < cuts) & (jax.nn.softmax(boxes.log_mass).max() > _FINE_ENOUGH)

    def with_room(leaf: Array) -> Array:
        return jnp.concatenate([leaf, jnp.zeros((MOST_CUTS * children, *leaf.shape[1:]), leaf.dtype)])

    boxes = jax.tree.map(with_room, evaluate(first, jnp.ones(len(first))))
    boxes = boxes._replace(log_mass=boxes.log_mass.at[len(first) :].set(-jnp.inf))
    return jax.lax.while_loop(too_coarse, cut, (boxes, jnp.int32(0)))[0]


def _named_places(known: Known, prior: PositionPrior) -> tuple[Places, Float[Array, " places"]]:
    """Return each named transmitter at several heights, and the prior probability of each."""
    places = jnp.repeat(known.places, _KNOWN_HEIGHTS, 0)
    tried = jnp.tile(prior.height(jnp.linspace(0, 1, _KNOWN_HEIGHTS)), len(known.places))
    heights = jnp.where(jnp.isnan(places[:, 2]), tried, places[:, 2])
    named = ~jnp.isnan(places[:, 0])
    places = jnp.nan_to_num(places).at[:, 2].set(jnp.maximum(heights, prior.lowest))
    return places, known.share * named / jnp.maximum(named.sum(), 1)


def _geometric_median(places: Float[Array, "places 2"], weights: Array, blur: Array) -> Float[Array, " 2"]:
    """Take Weiszfeld's steps. A mean would be dragged off the map by a few far places."""

    def step(_: int, median: Array) -> Array:
        pull = weights / jnp.sqrt(((places - median) ** 2).sum(1) + blur**2 + 1e-6)
        return jnp.matmul(pull, places, precision=EXACT) / pull.sum()

    return jax.lax.fori_loop(0, _MEDIAN_STEPS, step, places[jnp.argmax(weights)])


def locate(
    log_likelihood: LogLikelihood, prior: PositionPrior, outside: Array | bool = True, cuts: Array | int = MOST_CUTS
) -> PositionPosterior:
    """Integrate the likelihood over the prior. Places well beyond the map count only if ``outside``."""
    boxes = _explore(log_likelihood, prior, outside, cuts)
    places = prior.from_cube(boxes.centres)
    log_mass = boxes.log_mass
    fitted = boxes.fitted
    blur = boxes.sizes * prior.side / (_INSIDE * _BOXES_A_SIDE) / 2
    if prior.known is not None:
        named, chances = _named_places(prior.known, prior)
        likelihood, fitted_there = log_likelihood(named)
        places = jnp.concatenate([places, named])
        log_mass = jnp.concatenate([log_mass + jnp.log1p(-chances.sum()), likelihood + jnp.log(chances)])
        fitted = jax.tree.map(lambda *parts: jnp.concatenate(parts), fitted, fitted_there)
        blur = jnp.concatenate([blur, jnp.zeros_like(chances)])

    weights = jax.nn.softmax(log_mass)
    position = _geometric_median(places[:, :2], weights, blur)
    distances = jnp.hypot(jnp.linalg.norm(places[:, :2] - position, axis=1), blur)
    radius = ninth_decile(distances, weights, _LEAST_RADIUS, distances.max() + 1)
    if prior.known is not None:
        each = weights[len(boxes.sizes) :].reshape(-1, _KNOWN_HEIGHTS).sum(1)
        position = jnp.where(each.max() > 0.5, prior.known.places[jnp.argmax(each), :2], position)
        radius = jnp.where(each.max() > 0.5, 0, radius)
    return PositionPosterior(places, weights, fitted, jax.nn.logsumexp(log_mass), position, radius)
