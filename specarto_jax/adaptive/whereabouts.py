"""Where an emitter may stand: the posterior of its place and height, given a field that falls with log distance.

Space, with the ground beyond the map squeezed into its rim, is cut into boxes. The likeliest are cut again and again.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.adaptive.quantiles import ninth_decile
from specarto_jax.types import EXACT, Scalar

DRAWS = 16  # of the posterior, over which a map is averaged
MOST_CUTS = 8
_BOXES_A_SIDE, _CUT_AT_ONCE = 20, 10
_FINE_ENOUGH = 0.1  # the share of the posterior in its likeliest box
_INSIDE = 0.75  # of each axis is the map; so a little over half of the prior lies on it
_SQUEEZE = 20.0  # puts the rim's far end about five sides beyond the map
_LOWEST, _HIGHEST = 0.008, 0.2  # heights, in sides of the map
_LEAST_RADIUS = 0.01  # cells
_KNOWN_HEIGHTS = 6  # tried for a transmitter whose height is not given
# An antenna's beam moves the peak of its field, the further the higher it stands. In heights:
_BEAM_SHIFT = 0.25
_RULED_OUT = -50.0  # log odds; finite, so that some box is always left
_CORNERS = np.indices((2, 2, 2)).reshape(3, -1).T - 0.5
_MEDIAN_STEPS = 6
Places = Float[Array, "*places 3"]  # row, column and height, in cells
Judge = Callable[[Places], tuple[Float[Array, " places"], Float[Array, " places"]]]


class Whereabouts(NamedTuple):
    """What the readings say of one emitter."""

    places: Float[Array, "draws 3"]  # equally likely
    slopes: Float[Array, " draws"]  # fall in level for each e-fold of distance; zero in draws without the emitter
    position: Float[Array, " 2"]
    radius: Float[Array, ""]  # about ``position``; zero for a transmitter that was named
    chance: Float[Array, ""]  # that it is there at all

    @classmethod
    def nowhere(cls, *lead: int) -> Whereabouts:
        places = jnp.ones((*lead, DRAWS, 3))  # at a height of zero, the distance to a cell could be zero
        return cls(places, jnp.zeros((*lead, DRAWS)), jnp.zeros((*lead, 2)), jnp.zeros(lead), jnp.zeros(lead))


class Known(NamedTuple):
    """Transmitters that the user has named."""

    places: Float[Array, "transmitters 3"]  # NaN for a height that is not known, and for a blank row
    share: Float[Array, ""]  # prior chance that a given field is from one of them


def _unsqueezed(points: Float[Array, "boxes 3"], shape: tuple[int, ...]) -> Places:
    """From the cube ``[−1, 1]³`` to places."""
    side, flat = max(shape), points[:, :2]
    beyond = jnp.expm1(_SQUEEZE * jnp.maximum(jnp.abs(flat) - _INSIDE, 0)) / _SQUEEZE
    offsets = (jnp.clip(flat, -_INSIDE, _INSIDE) + jnp.sign(flat) * beyond) / _INSIDE * side / 2
    heights = side * _LOWEST * (_HIGHEST / _LOWEST) ** ((points[:, 2:] + 1) / 2)
    return jnp.concatenate([offsets + (jnp.array(shape) - 1) / 2, heights], 1)


class _Boxes(NamedTuple):
    centres: Float[Array, "boxes 3"]  # in the cube
    shrink: Float[Array, " boxes"]  # its side over that of a first box
    log_mass: Float[Array, " boxes"]
    slopes: Float[Array, " boxes"]


def _explore(judge: Judge, shape: tuple[int, ...], outside: Array, most_cuts: Array | int) -> _Boxes:
    axis = (np.arange(_BOXES_A_SIDE) + 0.5) * 2 / _BOXES_A_SIDE - 1
    first = jnp.array([(row, col, 0.0) for row in axis for col in axis])
    first_size, children = np.array([2 / _BOXES_A_SIDE] * 2 + [2]), _CUT_AT_ONCE * len(_CORNERS)

    def judged(centres: Array, shrink: Array) -> _Boxes:
        log_odds, slopes = judge(_unsqueezed(centres, shape))
        beyond = jnp.abs(centres[:, :2]).max(1) > _INSIDE + first_size[0]
        log_odds += _RULED_OUT * (beyond & ~outside)
        return _Boxes(centres, shrink, log_odds + 3 * jnp.log(shrink) - jnp.log(len(first)), slopes)

    def cut(carry: tuple[_Boxes, Array]) -> tuple[_Boxes, Array]:
        boxes, cuts = carry
        parents = jax.lax.top_k(boxes.log_mass, _CUT_AT_ONCE)[1]
        shrink = jnp.repeat(boxes.shrink[parents] / 2, len(_CORNERS))
        offsets = np.tile(_CORNERS * first_size, (_CUT_AT_ONCE, 1)) * shrink[:, None]
        new = judged(jnp.repeat(boxes.centres[parents], len(_CORNERS), 0) + offsets, shrink)
        boxes = boxes._replace(log_mass=boxes.log_mass.at[parents].set(-jnp.inf))
        start = len(first) + cuts * children
        return jax.tree.map(lambda a, b: jax.lax.dynamic_update_slice_in_dim(a, b, start, 0), boxes, new), cuts + 1

    def coarse(carry: tuple[_Boxes, Array]) -> Array:
        return (carry[1] < most_cuts) & (jax.nn.softmax(carry[0].log_mass).max() > _FINE_ENOUGH)

    room = MOST_CUTS * children
    spare = _Boxes(jnp.zeros((room, 3)), jnp.ones(room), jnp.full(room, -jnp.inf), jnp.zeros(room))
    boxes = jax.tree.map(lambda *parts: jnp.concatenate(parts), judged(first, jnp.ones(len(first))), spare)
    return jax.lax.while_loop(coarse, cut, (boxes, jnp.int32(0)))[0]


def _at_each_height(known: Known, shape: tuple[int, ...]) -> tuple[Places, Float[Array, " places"]]:
    """The known transmitters as candidates, and the prior of each."""
    heights = max(shape) * np.geomspace(_LOWEST, _HIGHEST, _KNOWN_HEIGHTS)
    places = jnp.repeat(known.places, _KNOWN_HEIGHTS, 0)
    height = jnp.where(jnp.isnan(places[:, 2]), np.tile(heights, len(known.places)), places[:, 2])
    named = ~jnp.isnan(places[:, 0])
    places = jnp.nan_to_num(places).at[:, 2].set(jnp.maximum(height, heights[0]))
    return places, known.share * named / jnp.maximum(named.sum(), 1)


def _middle(places: Float[Array, "places 2"], weights: Float[Array, " places"], blur: Array) -> Float[Array, " 2"]:
    """The geometric median, by Weiszfeld's steps: a mean would be dragged off the map by a few far places."""

    def step(_: int, middle: Array) -> Array:
        pull = weights / jnp.sqrt(((places - middle) ** 2).sum(1) + blur**2 + 1e-6)
        return jnp.matmul(pull, places, precision=EXACT) / pull.sum()

    return jax.lax.fori_loop(0, _MEDIAN_STEPS, step, places[jnp.argmax(weights)])


def search(
    judge: Judge,
    shape: tuple[int, ...],
    prior_log_odds: Scalar,
    known: Known | None,
    outside: Array,
    most_cuts: Array | int,
) -> Whereabouts:
    """``judge`` gives the log Bayes factor of an emitter at each place against none, and its likeliest slope there.

    Places well beyond the map count only if ``outside``.
    """
    boxes = _explore(judge, shape, outside, most_cuts)
    places, log_mass, slopes = _unsqueezed(boxes.centres, shape), boxes.log_mass, boxes.slopes
    blur = boxes.shrink * max(shape) / (_INSIDE * _BOXES_A_SIDE) / 2
    if known is not None:
        named, prior = _at_each_height(known, shape)
        log_odds, named_slopes = judge(named)
        places, slopes = jnp.concatenate([places, named]), jnp.concatenate([slopes, named_slopes])
        log_mass = jnp.concatenate([log_mass + jnp.log1p(-prior.sum()), log_odds + jnp.log(prior)])
        blur = jnp.concatenate([blur, 0 * prior])

    weights = jax.nn.softmax(log_mass)
    chance = jax.nn.sigmoid(jax.nn.logsumexp(log_mass) + prior_log_odds)
    position = _middle(places[:, :2], weights, blur)
    away = jnp.hypot(jnp.linalg.norm(places[:, :2] - position, axis=1), blur)
    radius = ninth_decile(away, weights, _LEAST_RADIUS, away.max() + 1)
    radius += _BEAM_SHIFT * weights @ places[:, 2]
    if known is not None:
        each = weights[len(boxes.slopes) :].reshape(-1, _KNOWN_HEIGHTS).sum(1)
        position = jnp.where(each.max() > 0.5, known.places[jnp.argmax(each), :2], position)
        radius = jnp.where(each.max() > 0.5, 0, radius)

    quantiles = (jnp.arange(DRAWS) + 0.5) / DRAWS
    picks = jnp.minimum((chance * jnp.cumsum(weights) < quantiles[:, None]).sum(1), len(weights) - 1)
    there = quantiles < chance
    drawn = jnp.where(there[:, None], places[picks], places[jnp.argmax(weights)])
    return Whereabouts(drawn, slopes[picks] * there, position, radius, chance)
