"""Random cities and their fields, on the device."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from specarto_jax.paper import CELL_M
from specarto_jax.scenes import rays
from specarto_jax.scenes.sampling import random_cells
from specarto_jax.scenes.scene import Scene
from specarto_jax.scenes.spectra import random_spectrum
from specarto_jax.types import Factors, all_cells

_CELLS_PER_BUILDING = 250
# The ranges from which a city is drawn. Its fields imitate RadioMapSeer's and the ray-traced tiles'.
_DENSITY, _BLOCK_SIZE = (0.1, 1), (0.6, 1.8)  # the share of lots that are built on; a factor on all blocks
_HALF_LENGTH, _HALF_DEPTH, _HALF_STREET = (3, 13), (3, 8), (2, 8)  # cells
_TURN = (-6, 1.5)  # radians off the city's bearing; four in five are negative, which means aligned
_TALLEST = (0.3, 1.1)  # over the flight height
# On the ground, in grey levels: lost for each e-fold of distance, for each radian round a corner, and at most in shade.
_DECAY, _CORNER, _DEEP = (0.09, 0.13), (0.15, 0.35), (0.17, 0.3)
_WALL_LOSS, _DEEP_WALL_LOSS, _DARKEST = 0.002, 0.001, 0.02  # for each cell of wall, twice; the least in the open
_ROUGH, _ROUGH_GRAIN = (0, 0.16), (16, 16)  # as a share of the loss; cells
# From the air, in grey levels. Free space is so bright at a metre, and falls so much for each e-fold.
_AT_A_METRE, _FREE_DECAY = 1.26, 0.134
_MAST, _RISE = (0.03, 0.3), (8, 25)  # over the flight height; cells below it
_GLOW, _STREAKY, _PATCHY = (-0.3, 0.4), (0.03, 0.2), 0.12  # the level in shade, and its two kinds of variation
_STREAK_GRAIN, _PATCH_GRAIN = (12, 40), (20, 20)  # in rays and cells; in cells
_EDGE_GLOW, _LEAST_SHADE, _LIT_STREAKS = 0.2, 0.1, 0.08  # just behind a roof; below free space; share of the streaks


class Layout(NamedTuple):
    """Propagation fields over one site, before spectra are drawn for them.

    Attributes:
        fields: each emitter's, as a grey level from 0 to 1.
        valid: cells that can be sampled.
        no_fly: cells that no move may cross.
        heights: of the buildings, over the flight's.
    """

    fields: Float[Array, "*scenes emitters rows cols"]
    valid: Bool[Array, "*scenes rows cols"]
    no_fly: Bool[Array, "*scenes rows cols"]
    heights: Float[Array, "*scenes rows cols"]


def between(key: PRNGKeyArray, *ranges: tuple[float, float], shape: tuple[int, ...] = ()) -> list[Array]:
    """A uniform draw from each range."""
    draws = jax.random.uniform(key, (len(ranges), *shape))
    return [low + (high - low) * draw for draw, (low, high) in zip(draws, ranges)]


def _smooth_noise(key: PRNGKeyArray, shape: tuple[int, ...], grain: tuple[int, int]) -> Float[Array, "rows cols"]:
    coarse = jax.random.normal(key, (shape[0] // grain[0] + 2, shape[1] // grain[1] + 2))
    return jax.image.resize(coarse, shape, "cubic")


def random_city(key: PRNGKeyArray, shape: tuple[int, int]) -> Float[Array, "rows cols"]:
    """Relative heights of rectangular blocks, most of them aligned, cut by two streets."""
    plan_key, block_key, street_key = jax.random.split(key, 3)
    count = max(shape[0] * shape[1] // _CELLS_PER_BUILDING, 1)
    bearing, density, size = between(plan_key, (0, jnp.pi), _DENSITY, _BLOCK_SIZE)
    ranges = (0, shape[0]), (0, shape[1]), _HALF_LENGTH, _HALF_DEPTH, (0.5, 1), (0, 1), _TURN
    row, col, length, depth, height, lot, turn = between(block_key, *ranges, shape=(count, 1))
    cells = all_cells(shape).T

    def offsets(row: Array, col: Array, angle: Array) -> tuple[Array, Array]:
        down, right, cos, sin = cells[0] - row, cells[1] - col, jnp.cos(angle), jnp.sin(angle)
        return jnp.abs(down * cos + right * sin), jnp.abs(right * cos - down * sin)

    along, across = offsets(row, col, bearing + jnp.maximum(turn, 0))
    blocks = (height * ((along < size * length) & (across < size * depth) & (lot < density / size))).max(0)
    row, col, half_width = between(street_key, (0, shape[0]), (0, shape[1]), _HALF_STREET)
    return jnp.where(jnp.minimum(*offsets(row, col, bearing)) < half_width, 0, blocks).reshape(shape)


def street_field(key: PRNGKeyArray, solid: Bool[Array, "rows cols"], source: Array) -> Float[Array, "rows cols"]:
    """Grey level on the ground: log-distance loss, plus the cheaper of bending round corners and crossing walls."""
    draw_key, noise_key = jax.random.split(key)
    decay, corner, deep, rough = between(draw_key, _DECAY, _CORNER, _DEEP, _ROUGH)
    shadows = rays.trace_shadows(solid.astype(jnp.float32), source)
    loss = jnp.minimum(corner * shadows.bend + _WALL_LOSS * shadows.wall, deep + _DEEP_WALL_LOSS * shadows.wall)
    loss *= 1 + rough * _smooth_noise(noise_key, solid.shape, _ROUGH_GRAIN)
    return jnp.clip(1 - decay * jnp.log(jnp.hypot(shadows.distance, 1)) - loss, _DARKEST, 1) * ~solid


def aerial_field(key: PRNGKeyArray, heights: Float[Array, "rows cols"], source: Array) -> Float[Array, "rows cols"]:
    """Grey level at flight height: lit where the ray clears the roofs, with streaks of reflection in the shade."""
    draw_key, streak_key, patch_key = jax.random.split(key, 3)
    mast, rise, glow, streaky = between(draw_key, _MAST, _RISE, _GLOW, _STREAKY)
    free_space = _AT_A_METRE - _FREE_DECAY * jnp.log(
        CELL_M * jnp.hypot(rays.distance_from(source, heights.shape), rise)
    )
    streaks = _smooth_noise(streak_key, (rays.RAYS, len(rays.ray_radii(heights.shape))), _STREAK_GRAIN)
    streaks = rays.from_polar(streaks, source, heights.shape)
    clearance = rays.roof_clearance(heights, source, mast)
    shade = glow + streaky * streaks + _PATCHY * _smooth_noise(patch_key, heights.shape, _PATCH_GRAIN)
    shade = jnp.minimum(shade + _EDGE_GLOW * jnp.exp(jnp.minimum(clearance, 0)), free_space - _LEAST_SHADE)
    lit = free_space + _LIT_STREAKS * streaky * streaks
    return jnp.clip(jnp.where(clearance > 0, lit, shade), 0, 1) * (heights < 1)


@partial(jax.jit, static_argnames=("shape", "emitters", "aerial"))
def generate_layout(
    key: PRNGKeyArray, shape: tuple[int, int] = (100, 100), emitters: int = 1, aerial: bool = False
) -> Layout:
    """A random city with emitters in its streets, seen from the ground or from the air."""
    city_key, tall_key, source_key, field_key = jax.random.split(key, 4)
    city = random_city(city_key, shape)
    sources = random_cells(source_key, city == 0, emitters).astype(jnp.float32)
    keys = jax.random.split(field_key, emitters)
    if aerial:
        heights = city * jax.random.uniform(tall_key, minval=_TALLEST[0], maxval=_TALLEST[1])
        fields = jax.vmap(aerial_field, (0, None, 0))(keys, heights, sources)
        return Layout(fields, heights < 1, heights >= 1, heights)
    fields = jax.vmap(street_field, (0, None, 0))(keys, city > 0, sources)
    return Layout(fields, city == 0, jnp.zeros(shape, bool), (city > 0).astype(jnp.float32))


def with_spectra(key: PRNGKeyArray, layout: Layout, bands: int = 30) -> Scene:
    """Give each of a layout's emitters a random spectrum.

    Args:
        key: of the random draws.
        layout: the fields.
        bands: how many the spectrum has.

    Returns:
        The scene.
    """
    spectra = jax.vmap(partial(random_spectrum, bands=bands))(jax.random.split(key, len(layout.fields)))
    return Scene(Factors(jnp.asarray(layout.fields, jnp.float32), spectra), layout.valid, layout.no_fly)


@partial(jax.jit, static_argnames=("shape", "bands", "emitters", "aerial"))
def generate_scene(
    key: PRNGKeyArray, shape: tuple[int, int] = (100, 100), bands: int = 30, emitters: int = 1, aerial: bool = False
) -> Scene:
    """A random city with random spectra.

    Args:
        key: of the random draws.
        shape: rows and columns of the map.
        bands: how many the spectrum has.
        emitters: how many.
        aerial: whether it is seen from above the roofs, or from the street.

    Returns:
        The scene.
    """
    layout_key, spectrum_key = jax.random.split(key)
    return with_spectra(spectrum_key, generate_layout(layout_key, shape, emitters, aerial), bands)
