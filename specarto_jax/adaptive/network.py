"""The learned S step of the default method."""

from __future__ import annotations

import flax.linen as nn
from jaxtyping import Array, Float

from specarto_jax.layers import Conv, fold, unfold


class FieldNetwork(nn.Module):
    """A residual U-Net that starts at half resolution. Its two outputs start at zero."""

    widths: tuple[int, ...] = (24, 48, 64, 64)

    @nn.compact
    def __call__(self, inputs: Float[Array, "rows cols channels"]) -> Float[Array, "rows cols 2"]:
        def block(hidden: Array, convolutions: int) -> Array:
            change = hidden
            for index in range(convolutions):
                change = Conv(hidden.shape[-1])(nn.silu(change)) * (0.4 if index == convolutions - 1 else 1.4)
            return hidden + change

        hidden, skips = inputs, []
        for level, width in enumerate(self.widths):
            skips.append(hidden)
            hidden = block(nn.Dense(width)(fold(hidden, 2)), 2 if level else 1)
        for level in reversed(range(1, len(self.widths))):
            skip = skips[level]
            hidden = block(skip + unfold(nn.Dense(4 * skip.shape[-1])(hidden), 2, skip.shape), 2 if level > 1 else 1)
        # The last layer sees the inputs again, cell by cell, so an edge that they hold can be kept sharp.
        mixed = nn.silu(nn.Dense(48)(hidden) + nn.Dense(48)(fold(inputs, 2)))
        return unfold(nn.Dense(8, kernel_init=nn.initializers.zeros)(mixed), 2, inputs.shape)
