"""Kriging about zero in one patch of a large job, on what the coarse map leaves of the readings."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from specarto_jax.adaptive.shadowing import Shadowing, factorise, newton_step, score, whiten
from specarto_jax.numerics.gaussian_process import Samples, distances, exponential_sum, invert_lower
from specarto_jax.numerics.grids import enlarge
from specarto_jax.numerics.staging import stage
from specarto_jax.types import EXACT, all_cells

_DOUBT = (3.0, 0.7, 3.0)  # of the logarithms of the roughness, the length and the nugget
_SETTLED_GAIN, _MOST_STEPS = 1.0, 8
_LOCAL_FACTORS = (0.06, 0.4, 1.0, 3.5)  # on the roughness: a patch may be all floor, or full of edges
_LOCAL_LOG_PRIOR = (-4.0, -1.0, 0.0, -2.5)
_VARIANCE_SIDE = 20  # most points on a side at which the variance is found


@stage()
def fit_patches(patches: Samples, start: Shadowing) -> Shadowing:
    """The one covariance under which several patches together are likeliest."""

    def improve(carry: tuple[Shadowing, Array, Array]) -> tuple[Shadowing, Array, Array]:
        shadowing, _, steps = carry

        def scored(patch: Samples) -> tuple[Array, Array]:
            apart = distances(patch.cells, patch.cells)
            return score(shadowing, apart, patch, whiten(shadowing, apart, patch), patch.values[None])

        slopes, curvatures = jax.lax.map(scored, patches)
        return *newton_step(shadowing, slopes.sum(0), curvatures.sum(0), start, jnp.array(_DOUBT)), steps + 1

    first = start, jnp.float32(jnp.inf), jnp.int32(0)
    return jax.lax.while_loop(lambda carry: (carry[1] > _SETTLED_GAIN) & (carry[2] < _MOST_STEPS), improve, first)[0]


@stage("side")
def krige_patch(
    patch: Samples, twin: Float[Array, " points"], shadowing: Shadowing, stride: float, side: int
) -> Float[Array, "4 side side"]:
    """On a lattice from the origin: the values kriged, ``twin`` too, their variance, and its share of the sill."""
    apart, values = distances(patch.cells, patch.cells), patch.values * patch.used

    def log_likelihood(factor: Array) -> Array:
        root = factorise(shadowing._replace(roughness=factor * shadowing.roughness), apart, patch)
        return -(solve_triangular(root, values, lower=True) ** 2).sum() / 2 - jnp.log(jnp.diagonal(root)).sum()

    factors = jnp.array(_LOCAL_FACTORS)
    logs = jnp.nan_to_num(jax.lax.map(log_likelihood, factors), nan=-1e30) + jnp.array(_LOCAL_LOG_PRIOR)
    local = shadowing._replace(roughness=shadowing.roughness * jnp.exp(jax.nn.softmax(logs / 2) @ jnp.log(factors)))
    inverse = invert_lower(factorise(local, apart, patch)) * patch.used
    queries = all_cells((side, side)) * stride / local.length

    def kriged(values: Array) -> Array:
        weights = jnp.matmul(jnp.matmul(inverse, values, precision=EXACT), inverse, precision=EXACT)
        return local.sill * exponential_sum(queries, patch.cells / local.length, weights).reshape(side, side)

    few = min(side, _VARIANCE_SIDE)
    cross = local.between(distances(((all_cells((few, few)) + 0.5) * side / few - 0.5) * stride, patch.cells))
    left = jnp.maximum(1 - (jnp.matmul(cross, inverse.T, precision=EXACT) ** 2).sum(1) / local.sill, 1e-4)
    left = enlarge(left.reshape(few, few), (side, side))
    return jnp.stack([kriged(values), kriged(twin), local.sill * left, left])
