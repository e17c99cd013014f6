"""Rays from a point through a grid, traced for all cells at once in polar coordinates."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.types import all_cells

RAYS = 512


class Shadows(NamedTuple):
    """How each cell lies to a source."""

    distance: Float[Array, "rows cols"]
    wall: Float[Array, "rows cols"]  # length of building that the straight ray crosses
    bend: Float[Array, "rows cols"]  # angle by which a lit ray must turn to arrive


def ray_radii(shape: tuple[int, ...]) -> Float[Array, " radii"]:
    return jnp.arange(math.ceil(math.hypot(*shape)) + 1, dtype=jnp.float32)


def to_polar(grid: Float[Array, "rows cols"], source: Float[Array, " 2"]) -> Float[Array, "rays radii"]:
    """The grid along each ray at unit steps; zero beyond its edge."""
    angle, radius = jnp.arange(RAYS)[:, None] * (2 * jnp.pi / RAYS), ray_radii(grid.shape)
    row, col = (jnp.round(source[0] + radius * jnp.sin(angle)), jnp.round(source[1] + radius * jnp.cos(angle)))
    return grid.at[row.astype(int), col.astype(int)].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def from_polar(
    polar: Float[Array, "rays radii"], source: Float[Array, " 2"], shape: tuple[int, ...]
) -> Float[Array, "rows cols"]:
    down, right = (all_cells(shape) - source).T
    ray = jnp.round(jnp.arctan2(down, right) * (RAYS / (2 * jnp.pi))).astype(int) % RAYS
    return polar.at[ray, jnp.hypot(down, right).astype(int)].get(mode="clip").reshape(shape)


def distance_from(source: Float[Array, " 2"], shape: tuple[int, ...]) -> Float[Array, "rows cols"]:
    return jnp.hypot(jnp.arange(shape[0])[:, None] - source[0], jnp.arange(shape[1]) - source[1])


def _rays_to_nearest(lit: Array) -> Array:
    """At each radius, how many rays away the nearest lit one is, around the circle."""
    index = jnp.arange(RAYS, dtype=jnp.float32)[:, None]
    before = jax.lax.cummax(jnp.where(lit, index, -4.0 * RAYS))
    after = jax.lax.cummin(jnp.where(lit, index, 4.0 * RAYS), reverse=True)
    before, after = jnp.maximum(before, before[-1] - RAYS), jnp.minimum(after, after[0] + RAYS)
    return jnp.minimum(jnp.minimum(index - before, after - index), RAYS / 4)


def trace_shadows(solid: Float[Array, "rows cols"], source: Float[Array, " 2"]) -> Shadows:
    """Shadows of a source on the ground among buildings that rays cannot pass over."""
    wall = jnp.cumsum(to_polar(solid, source), 1)
    lit, radius = wall < 0.5, ray_radii(solid.shape)
    sideways = _rays_to_nearest(lit) * (2 * jnp.pi / RAYS) * radius
    behind = radius - lit.sum(1, keepdims=True)
    bend = jnp.where(lit, 0, jnp.arctan2(sideways, jnp.maximum(behind, 1)))
    return Shadows(distance_from(source, solid.shape), *(from_polar(p, source, solid.shape) for p in (wall, bend)))


def roof_clearance(
    heights: Float[Array, "rows cols"], source: Float[Array, " 2"], source_height: Float[Array, ""] | float
) -> Float[Array, "rows cols"]:
    """How far each cell at flight height lies above the ray that grazes the roofs. Heights are over flight height."""
    radius = jnp.maximum(ray_radii(heights.shape), 1)
    steepest = jax.lax.cummax((to_polar(heights, source) - source_height) / radius, 1)
    return from_polar(1 - source_height - steepest * radius, source, heights.shape)
