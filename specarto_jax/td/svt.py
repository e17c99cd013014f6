"""The S step: singular value thresholding."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.types import EXACT, Scalar


def shrink_singular_values(field: Float[Array, "rows cols"], threshold: Scalar) -> Float[Array, "rows cols"]:
    """The minimiser of ``½‖S − field‖² + threshold · ‖S‖_*``, which is the S step in closed form at λ / 2ν."""
    u, values, vt = jnp.linalg.svd(field, full_matrices=False)
    return jnp.matmul(u * jnp.maximum(values - threshold, 0), vt, precision=EXACT)


def iterated_svt(
    local: Float[Array, "rows cols"],
    start: Float[Array, "rows cols"],
    threshold: Scalar,
    iterations: int,
    step: float = 1.2,
) -> Float[Array, "rows cols"]:
    """The same minimiser as the paper finds it: proximal gradient steps towards Ψ = ``local`` from ``start``."""

    def iterate(_: int, field: Array) -> Array:
        return shrink_singular_values(field + step * (local - field), step * threshold)

    return jax.lax.fori_loop(0, iterations, iterate, start)
