"""Quantiles of padded arrays."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.types import COVERED, Scalar

_HALVINGS = 10  # leave about one per cent of a range of five decades


def masked_quantile(values: Float[Array, "items *lanes"], mask: Array, share: float) -> Float[Array, "*lanes"]:
    """The lowest masked value along the first axis that ``share`` of them do not exceed; zero if there is none."""
    ordered = jnp.sort(jnp.where(mask, values, jnp.inf), 0)
    index = jnp.maximum(jnp.ceil(share * mask.sum(0)).astype(int) - 1, 0)
    return jnp.where(mask.any(0), jnp.take_along_axis(ordered, index[None], 0)[0], 0)


def ninth_decile(
    values: Float[Array, "*items"], weights: Float[Array, "*items"], lowest: Scalar, highest: Scalar
) -> Float[Array, ""]:
    """The value that nine tenths of the weight do not exceed. Bisection is far quicker than a sort."""

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bounds[0] * bounds[1])
        holds = (weights * ((values <= middle) - COVERED)).sum() >= 0
        return jnp.where(holds, bounds[0], middle), jnp.where(holds, middle, bounds[1])

    return jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.float32(lowest), jnp.float32(highest)))[1]
