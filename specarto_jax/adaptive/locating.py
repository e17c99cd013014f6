"""Where an emitter is: the place whose distances and blocked rays best explain its field at the readings."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.adaptive.geometry import Candidates, Geometry, Source, towards_readings
from specarto_jax.numerics.gaussian_process import Gram, Samples, invert_lower
from specarto_jax.types import EXACT, Site

_CANDIDATES = 32
_RADII = (18.0, 7.0, 2.5, 1.2)  # of each round of the search, in hundredths of the grid's side
_RADII_WITH_HEIGHTS = (18.0, 12.0, 8.0, 6.0, 4.0, 3.0, 2.0, 1.5, 1.0)  # a shadow cast by a roof moves much faster
_GOLDEN_ANGLE = 2.39996  # a spiral with this step covers a disc evenly
# Heights, over the flight's: the first guess and its limits. At this radius they are tried up to e times either way.
_FIRST_MAST, _MASTS, _WIDE_RADIUS = 0.12, (0.02, 0.9), 8.0
_MAST_STEP = 1.7  # radians from one candidate to the next; out of step with the spiral
_RIDGE = 0.3  # on slopes in standardised units, which are about one
# Variances of a standardised reading about the trend: in the open, further in shade, and before anything is fitted.
_OPEN_VARIANCE, _SHADE_VARIANCE, _FIRST_VARIANCE = 1e-3, 0.1, 0.05
_STRONG_FIRST, _REWEIGHTINGS = 3.0, 2  # log odds of a reading's first weight, for each standard deviation
# In −2 log likelihood. The two noise models see the same readings, so the second counts half.
_ROBUST_SAY, _RISING_COST, _INDOORS_COST = 0.5, 100.0, 30.0
Features = Float[Array, "candidates features readings"]
Costs = Float[Array, " candidates"]


def _regress(features: Features, values: Array) -> tuple[Float[Array, "candidates features"], Array]:
    """Each candidate's ridge coefficients and residuals."""
    gram = jnp.einsum("cfm,cgm->cfg", features, features, precision=EXACT) + _RIDGE * jnp.eye(features.shape[1])
    coefficients = jnp.linalg.solve(gram, (features * values[..., None, :]).sum(-1)[..., None])
    return coefficients[..., 0], values - (coefficients * features).sum(1)


def _correlated_cost(trend: Features, samples: Samples, whitener: Gram) -> Costs:
    """−2 log likelihood if what the trend leaves is smooth."""
    slopes, residual = _regress(jnp.matmul(trend, whitener.T, precision=EXACT), whitener @ samples.values)
    return samples.used.sum() * jnp.log((residual**2).sum(1) + _RIDGE * (slopes**2).sum(1) + _OPEN_VARIANCE)


def _robust_cost(trend: Features, samples: Samples, shade: Float[Array, "candidates readings"]) -> Costs:
    """The same if it is next to nothing in the open and rough in shade, with heavy tails."""
    used = samples.used * 1.0
    features = jnp.concatenate([trend, jnp.broadcast_to(used, trend[:, :1].shape)], 1)
    rough = _OPEN_VARIANCE + samples.variance + _SHADE_VARIANCE * shade
    # Weak readings may lie in shadows that no mask shows, so the strong ones decide first.
    weight = jax.nn.sigmoid(_STRONG_FIRST * samples.values) / (rough + _FIRST_VARIANCE)
    for _ in range(_REWEIGHTINGS):
        root = jnp.sqrt(weight) * used
        slopes, _ = _regress(features * root[:, None], samples.values * root)
        residual = samples.values - (slopes[..., None] * features).sum(1)
        weight = 1 / (rough + residual**2)
    misfit = (used * (2 * jnp.log(rough + residual**2) - jnp.log(rough))).sum(1)
    rise_with_distance = jnp.maximum(slopes[:, 0] + slopes[:, 1], 0)
    return _ROBUST_SAY * misfit + _RISING_COST * rise_with_distance


def _costs(geometry: Geometry, samples: Samples, whitener: Gram, built: bool) -> Costs:
    trend = (jnp.stack(geometry.trend(), 1) if built else geometry.falls().swapaxes(0, 1)) * samples.used
    return _correlated_cost(trend, samples, whitener) + _robust_cost(trend, samples, geometry.shade)


def _around(best: Source, radius: Array, turn: Array, shape: tuple[int, ...]) -> Candidates:
    """Candidates on a spiral, of which the first is ``best``."""
    index, unit = np.arange(_CANDIDATES), (shape[0] * shape[1]) ** 0.5 / 100
    angle, reach = _GOLDEN_ANGLE * index + turn, unit * radius * np.sqrt(index / _CANDIDATES)
    places = best[:2] + reach[:, None] * jnp.stack([jnp.sin(angle), jnp.cos(angle)], 1)
    masts = best[2] * jnp.exp(jnp.sqrt(radius / _WIDE_RADIUS) * jnp.sin(_MAST_STEP * index * (1 + turn)))
    return jnp.column_stack([jnp.clip(places, 0, jnp.array(shape) - 1), jnp.clip(masts, *_MASTS)])


def locate(
    site: Site, samples: Samples, root: Gram, known: Float[Array, " 2"] | None = None, built: bool = True
) -> Source:
    """Search in shrinking rounds from the strongest reading. ``root`` is the plain covariance's factor.

    If the place is ``known`` and not NaN, only the height is sought. Unless ``built``, the site has no buildings.
    """
    whitener = invert_lower(root)

    def search(best: Source, round_: tuple[Array, Array]) -> tuple[Source, None]:
        sources = _around(best, *round_, site.valid.shape)
        if known is not None:
            sources = sources.at[:, :2].set(jnp.where(jnp.isnan(known), sources[:, :2], known))
        row, col = jnp.round(sources[:, :2]).astype(int).T
        indoors = ~site.valid[row, col] if site.heights is None else site.heights[row, col] > sources[:, 2]
        geometry = towards_readings(site, sources, samples.cells, built)
        costs = _costs(geometry, samples, whitener, built) + _INDOORS_COST * indoors
        return sources[jnp.argmin(jnp.nan_to_num(costs, nan=jnp.inf))], None

    radii = jnp.array(_RADII if site.heights is None else _RADII_WITH_HEIGHTS)
    start = jnp.append(samples.cells[jnp.argmax(samples.surely_above)], _FIRST_MAST)
    return jax.lax.scan(search, start, (radii, jnp.arange(len(radii)) * 1.0))[0]
