"""Where an emitter is: the place whose distances and blocked rays best explain its field at the readings."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.numerics.gaussian_process import Gram, Samples, distances, invert_lower
from specarto_jax.scenes import rays
from specarto_jax.types import EXACT, Site

_CANDIDATES, _RAY_POINTS = 32, 24
_RADII = (18.0, 7.0, 2.5, 1.2)  # of each round of the search, in hundredths of the grid's side
_RADII_WITH_HEIGHTS = (18.0, 12.0, 8.0, 6.0, 4.0, 3.0, 2.0, 1.5, 1.0)  # a shadow cast by a roof moves much faster
_DEPTH_PER_CLEARANCE = 30.0  # cells of wall that count like one flight height of missing clearance
Source = Float[Array, "*candidates 3"]  # row, column, and height over flight height


class Geometry(NamedTuple):
    """How places lie to an emitter."""

    distance: Float[Array, "*places"]
    depth: Float[Array, "*places"]  # of the shadow, in cells of wall
    bend: Float[Array, "*places"]

    @property
    def shade(self) -> Array:
        return 1 - jnp.exp(-self.depth / 1.5)

    def raised(self, rise: Array) -> Geometry:
        return self._replace(distance=jnp.hypot(self.distance, rise))

    def trend(self) -> list[Array]:
        """Features in which a field's mean is linear."""
        near, high = (jnp.log((self.distance**2 + rise**2) / 40**2) / 2 for rise in (1.0, 15.0))
        return [near, high, self.shade, jnp.log(1 + self.depth / 5) / 2]


def trace(site: Site, source: Source) -> Geometry:
    """The geometry of every cell."""
    shape, place = site.valid.shape, source[:2]
    if site.heights is None:
        return Geometry(*rays.trace_shadows(~site.valid * 1.0, place))
    depth = _DEPTH_PER_CLEARANCE * jnp.clip(-rays.roof_clearance(site.heights, place, source[2]), 0, 3)
    return Geometry(rays.distance_from(place, shape), depth, jnp.zeros(shape))


def _at_readings(site: Site, sources: Source, cells: Float[Array, "readings 2"]) -> Geometry:
    """A coarser trace, from many sources to the readings alone."""
    (rows, cols), distance = site.valid.shape, distances(sources[:, :2], cells)
    obstacles = (~site.valid * 1.0 if site.heights is None else site.heights).ravel()
    share = (jnp.arange(_RAY_POINTS)[:, None, None] + 0.5) / _RAY_POINTS
    share = share if site.heights is None else share**2  # roofs near the emitter matter most

    def along(axis: int, side: int) -> Array:
        # As a matrix product, which XLA keeps apart from the look-up; fused with it, this runs five times slower.
        ends = jnp.stack(jnp.broadcast_arrays(sources[:, axis, None], cells[:, axis])).reshape(2, -1) + 0.5
        points = jnp.matmul(jnp.stack([1 - share.ravel(), share.ravel()], 1), ends, precision=EXACT)
        return jnp.clip(points.astype(jnp.int32), 0, side - 1)

    met = (
        obstacles.at[along(0, rows) * cols + along(1, cols)].get(mode="promise_in_bounds").reshape(-1, *distance.shape)
    )
    if site.heights is None:
        return Geometry(distance, met.mean(0) * distance, distance * 0)
    mast = sources[:, 2, None]
    missing = ((met - mast) / jnp.maximum(share, 1 / (distance + 1))).max(0) - (1 - mast)
    return Geometry(distance, _DEPTH_PER_CLEARANCE * jnp.clip(missing, 0, 3), distance * 0)


def _regress(
    features: Float[Array, "candidates features readings"], values: Array, ridge: float
) -> tuple[Array, Array]:
    """Each candidate's ridge coefficients and residuals."""
    gram = jnp.einsum("cfm,cgm->cfg", features, features, precision=EXACT) + ridge * jnp.eye(features.shape[1])
    coefficients = jnp.linalg.solve(gram, (features * values[..., None, :]).sum(-1)[..., None])
    return coefficients[..., 0], values - (coefficients * features).sum(1)


def _costs(geometry: Geometry, samples: Samples, whitener: Gram) -> Float[Array, " candidates"]:
    """−2 log likelihood under two noise models: spatially correlated, and exact in the open but rough in shade."""
    used, count = samples.used * 1.0, samples.used.sum()
    trend = jnp.stack(geometry.trend(), 1) * used
    slopes, residual = _regress(jnp.matmul(trend, whitener.T, precision=EXACT), whitener @ samples.values, 0.3)
    correlated = count * jnp.log((residual**2).sum(1) + 0.3 * (slopes**2).sum(1) + 1e-3)

    features = jnp.concatenate([trend, jnp.broadcast_to(used, trend[:, :1].shape)], 1)
    rough = 1e-3 + samples.variance + 0.1 * geometry.shade
    # Weak readings may lie in shadows that no mask shows, so the strong ones decide first.
    weight = jax.nn.sigmoid(3 * samples.values) / (rough + 0.05)
    for _ in range(2):
        root = jnp.sqrt(weight) * used
        slopes, _ = _regress(features * root[:, None], samples.values * root, 0.3)
        residual = samples.values - (slopes[..., None] * features).sum(1)
        weight = 1 / (rough + residual**2)
    robust = (used * (2 * jnp.log(rough + residual**2) - jnp.log(rough))).sum(1)
    # Power falls with distance.
    rising = jnp.maximum(slopes[:, 0] + slopes[:, 1], 0)
    return correlated + 0.5 * robust + 100 * rising


def locate(site: Site, samples: Samples, root: Gram, known: Float[Array, " 2"] | None = None) -> Source:
    """Search in shrinking rounds from the strongest reading. ``root`` is the plain covariance's factor.

    If the place is ``known`` and not NaN, only the height is sought.
    """
    shape = site.valid.shape
    unit, last = (shape[0] * shape[1]) ** 0.5 / 100, jnp.array(shape) - 1
    whitener = invert_lower(root)
    index = np.arange(_CANDIDATES)

    def search(best: Source, round_: tuple[Array, Array]) -> tuple[Source, None]:
        radius, turn = round_
        # A sunflower spiral covers the disc evenly, and its first point is the best so far.
        angle, reach = 2.39996 * index + turn, radius * np.sqrt(index / _CANDIDATES)
        places = jnp.clip(best[:2] + unit * reach[:, None] * jnp.stack([jnp.sin(angle), jnp.cos(angle)], 1), 0, last)
        places = places if known is None else jnp.where(jnp.isnan(known), places, known)
        masts = jnp.clip(best[2] * jnp.exp(jnp.sqrt(radius / 8) * jnp.sin(1.7 * index * (1 + turn))), 0.02, 0.9)
        sources = jnp.concatenate([places, masts[:, None]], 1)
        row, col = jnp.round(places).astype(int).T
        indoors = ~site.valid[row, col] if site.heights is None else site.heights[row, col] > masts
        costs = _costs(_at_readings(site, sources, samples.cells), samples, whitener) + 30 * indoors
        return sources[jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))], None

    strength = jnp.where(samples.used, samples.values - 2 * jnp.sqrt(samples.variance), -jnp.inf)
    radii = jnp.array(_RADII if site.heights is None else _RADII_WITH_HEIGHTS)
    start = jnp.append(samples.cells[jnp.argmax(strength)], 0.12)
    return jax.lax.scan(search, start, (radii, jnp.arange(len(radii)) * 1.0))[0]
