"""Correlation functions."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array, Float

_LEAST_SQUARE = 1e-12  # keeps the derivative of the root finite


def exponential(
    first: Float[Array, "n axes"], second: Float[Array, "m axes"], lengths: Float[Array, " axes"]
) -> Float[Array, "n m"]:
    """Return ``exp(−‖(x − x′) / lengths‖)`` for each pair, as in Gudmundson's (1991) model of shadowing."""
    squares = sum((a[:, None] - b) ** 2 / length**2 for a, b, length in zip(first.T, second.T, lengths))
    return jnp.exp(-jnp.sqrt(squares + _LEAST_SQUARE))
