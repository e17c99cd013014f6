"""How places lie to an emitter: how far they are, and how deep in its shadows."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.numerics.gaussian_process import distances
from specarto_jax.scenes import rays
from specarto_jax.types import Site

_RAY_POINTS = 24
_DEPTH_PER_CLEARANCE, _DEEPEST = 30.0, 3.0  # cells of wall for each flight height of missing clearance, up to so many
_SHADE_CELLS, _THICK_WALL_CELLS = 1.5, 5.0  # of wall: for most of a shadow's first fall, and for its slow deepening
_RISES, _USUAL_DISTANCE = (1.0, 15.0), 40.0  # cells: a low emitter and a high one; where both features are zero
Source = Float[Array, " 3"]  # row, column, and height over flight height
Candidates = Float[Array, "candidates 3"]


class Geometry(NamedTuple):
    distance: Float[Array, "*places"]
    depth: Float[Array, "*places"]  # of the shadow, in cells of wall
    bend: Float[Array, "*places"]  # by which a lit ray must turn to arrive

    @classmethod
    def in_the_open(cls, distance: Float[Array, "*places"]) -> Geometry:
        return cls(distance, jnp.zeros_like(distance), jnp.zeros_like(distance))

    @property
    def shade(self) -> Float[Array, "*places"]:
        return 1 - jnp.exp(-self.depth / _SHADE_CELLS)

    @property
    def walls(self) -> Float[Array, "*places"]:
        return jnp.log(1 + self.depth / _THICK_WALL_CELLS) / 2

    def raised(self, rise: Array) -> Geometry:
        return self._replace(distance=jnp.hypot(self.distance, rise))

    def falls(self) -> Float[Array, "2 *places"]:
        """The log distance from a low emitter and from a high one."""
        rises = jnp.array(_RISES).reshape(-1, *[1] * self.distance.ndim)
        return jnp.log((self.distance**2 + rises**2) / _USUAL_DISTANCE**2) / 2

    def trend(self) -> list[Array]:
        """Features in which a field's mean is linear."""
        return [*self.falls(), self.shade, self.walls]


def _depth(missing_clearance: Array) -> Array:
    return _DEPTH_PER_CLEARANCE * jnp.clip(missing_clearance, 0, _DEEPEST)


def trace(site: Site, source: Source, built: bool = True) -> Geometry:
    """The geometry of every cell. Unless ``built``, the site has no buildings."""
    place = source[:2]
    if built and site.heights is None:
        return Geometry(*rays.trace_shadows(~site.valid * 1.0, place))
    geometry = Geometry.in_the_open(rays.distance_from(place, site.valid.shape))
    if site.heights is None:
        return geometry
    return geometry._replace(depth=_depth(-rays.roof_clearance(site.heights, place, source[2])))


def towards_readings(site: Site, sources: Candidates, cells: Float[Array, "readings 2"], built: bool) -> Geometry:
    """A coarser trace, from many sources to the readings alone."""
    geometry = Geometry.in_the_open(distance := distances(sources[:, :2], cells))
    if not built:
        return geometry
    shape, mast = site.valid.shape, sources[:, 2, None]
    obstacles = (~site.valid * 1.0 if site.heights is None else site.heights).ravel()
    shares = (jnp.arange(_RAY_POINTS) + 0.5) / _RAY_POINTS

    def met(share: Array) -> Float[Array, "candidates readings"]:
        points = ((1 - share) * sources[:, axis, None] + share * cells[:, axis] + 0.5 for axis in (0, 1))
        row, col = (jnp.clip(point.astype(jnp.int32), 0, side - 1) for point, side in zip(points, shape))
        return obstacles.at[row * shape[1] + col].get(mode="promise_in_bounds", wrap_negative_indices=False)

    if site.heights is None:
        walls = jax.lax.scan(lambda total, share: (total + met(share), None), geometry.depth, shares)[0]
        return geometry._replace(depth=walls / _RAY_POINTS * distance)

    def steeper(steepest: Array, share: Array) -> tuple[Array, None]:
        return jnp.maximum(steepest, (met(share) - mast) / jnp.maximum(share, 1 / (distance + 1))), None

    # The points are squared, since roofs near the emitter matter most.
    steepest = jax.lax.scan(steeper, jnp.full_like(distance, -jnp.inf), shares**2)[0]
    return geometry._replace(depth=_depth(steepest - (1 - mast)))
