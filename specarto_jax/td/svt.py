"""The S step: singular value thresholding."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.types import EXACT, Scalar


def shrink_singular_values(field: Float[Array, "rows cols"], threshold: Scalar) -> Float[Array, "rows cols"]:
    """The S step in closed form: the minimiser of ``½‖S − Ψ‖² + threshold · ‖S‖_*``.

    Args:
        field: Ψ.
        threshold: the paper's λ / 2ν.

    Returns:
        S, which is Ψ with each singular value lowered by the threshold, down to zero.

    Example:
        >>> shrink_singular_values(jnp.diag(jnp.array([3.0, 0.5])), 1.0).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """
    u, values, vt = jnp.linalg.svd(field, full_matrices=False)
    return jnp.matmul(u * jnp.maximum(values - threshold, 0), vt, precision=EXACT)


def iterated_svt(
    local: Float[Array, "rows cols"],
    start: Float[Array, "rows cols"],
    threshold: Scalar,
    iterations: int,
    step: float = 1.2,
) -> Float[Array, "rows cols"]:
    """The same minimiser as the paper finds it: ``S ← SVT(S + step · (Ψ − S), step · threshold)``.

    Args:
        local: Ψ.
        start: S so far.
        threshold: the paper's λ / 2ν.
        iterations: how many steps to take.
        step: their size, below two.

    Returns:
        S.

    Example:
        >>> local = jnp.diag(jnp.array([3.0, 0.5]))
        >>> round(float(iterated_svt(local, 0 * local, 1.0, iterations=20)[0, 0]), 3)
        2.0
    """

    def iterate(_: int, field: Array) -> Array:
        return shrink_singular_values(field + step * (local - field), step * threshold)

    return jax.lax.fori_loop(0, iterations, iterate, start)
