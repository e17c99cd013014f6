"""Fields for the network to learn from: the bank's, seen in many ways, and open ground, which no bank holds."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax.adaptive.floor import over_floor
from specarto_jax.scenes.air import open_field
from specarto_jax.scenes.bank import draw_layout
from specarto_jax.scenes.datasets import AERIAL_SPAN_DB
from specarto_jax.scenes.generator import Layout, between
from specarto_jax.types import all_cells, choose

_OPEN_SHARE = 0.14  # of all examples
_ROTATED_SHARE, _CLOSE_SHARE, _PAIRED_SHARE = 0.5, 0.2, 0.08  # of aerial ones
_FLOORED_SHARE, _SECOND_SHARE = 0.2, 0.3  # with a floor that shows; of open ones with a second emitter
_CLOSE_ZOOMS, _ZOOMS, _WIDEST_SHIFTED = (0.4, 0.7), (0.7, 1.05), 0.9  # shares of the side that a view spans
_EMITTER_PLACES, _OPEN_LEVEL = (-0.15, 1.15), 0.4  # in sides of the map; the grey level half a map away
_FLOORS = (0.1, 0.7)  # as shares of the field's peak
Grid = Float[Array, "rows cols"]


def _seen_anew(key: PRNGKeyArray, layout: Layout) -> Layout:
    """An aerial view at any bearing, and sometimes of a part so small that the emitter is outside it."""
    draw_key, close_key, shift_key = jax.random.split(key, 3)
    angle, near, far = between(draw_key, (0, jnp.pi / 2), _CLOSE_ZOOMS, _ZOOMS)
    shape, zoom = layout.valid.shape, jnp.where(jax.random.bernoulli(close_key, _CLOSE_SHARE), near, far)
    middle = (jnp.array(shape) - 1) / 2
    centre = middle * (1 + jnp.maximum(_WIDEST_SHIFTED - zoom, 0) * between(shift_key, (-1, 1), shape=(2,))[0])
    down, right = zoom * (all_cells(shape) - middle).T
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    places = [centre[0] + down * cos - right * sin, centre[1] + down * sin + right * cos]
    field, heights = (
        jax.scipy.ndimage.map_coordinates(grid, places, 0, mode="reflect").reshape(shape)
        for grid in (layout.fields[0], layout.heights)
    )
    return Layout(field[None], heights < 1, heights >= 1, heights)


def _added(first: Grid, second: Grid | Array) -> Grid:
    """The sum, as power, of two grey levels."""
    return over_floor(AERIAL_SPAN_DB * first, AERIAL_SPAN_DB * second) / AERIAL_SPAN_DB


def _open_ground(key: PRNGKeyArray, shape: tuple[int, ...]) -> Layout:
    place_key, field_key, second_key = jax.random.split(key, 3)
    (shares,) = between(place_key, _EMITTER_PLACES, shape=(2, 2))
    draw = jax.vmap(lambda one, place: open_field(one, (shape[0], shape[1]), place))
    first, second = _OPEN_LEVEL + draw(jax.random.split(field_key), shares * jnp.array(shape)) / AERIAL_SPAN_DB
    field = jnp.where(jax.random.bernoulli(second_key, _SECOND_SHARE), _added(first, second), first)
    return Layout(field[None], jnp.ones(shape, bool), jnp.zeros(shape, bool), jnp.zeros(shape))


def _is_aerial(layout: Layout) -> Array:
    return ((layout.heights > 0) & layout.valid).any()


def varied_layout(key: PRNGKeyArray, bank: Layout) -> Layout:
    lot_key, first_key, second_key, view_key, open_key, floor_key = jax.random.split(key, 6)
    shares = jnp.array([_ROTATED_SHARE, _PAIRED_SHARE, _OPEN_SHARE, _FLOORED_SHARE])
    rotated, paired, in_the_open, floored = jax.random.bernoulli(lot_key, shares)
    layout, other = draw_layout(first_key, bank), draw_layout(second_key, bank)
    aerial = _is_aerial(layout)
    layout = choose(aerial & rotated, _seen_anew(view_key, layout), layout)
    paired &= aerial & _is_aerial(other)
    layout = layout._replace(fields=jnp.where(paired, _added(layout.fields, other.fields), layout.fields))
    layout = choose(in_the_open, _open_ground(open_key, layout.valid.shape), layout)
    floor = layout.fields.max() * jax.random.uniform(floor_key, minval=_FLOORS[0], maxval=_FLOORS[1])
    return layout._replace(fields=jnp.where(floored, _added(layout.fields, floor), layout.fields))
