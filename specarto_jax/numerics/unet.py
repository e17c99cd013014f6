"""The U-Net of the default method and of BNN-SF."""

from __future__ import annotations

import flax.linen as nn
from jaxtyping import Array, Float

from specarto_jax.numerics.layers import Conv, fold, unfold

_GAIN, _BLOCK_GAIN = 1.4, 0.4  # makes up for what SiLU takes away; keeps a block near the identity at first
_LAST_WIDTH = 48


class UNet(nn.Module):
    """A residual U-Net on patches of cells. Its outputs start at zero, and any dropout is always on."""

    widths: tuple[int, ...]
    outputs: int
    dropout: float = 0.0
    patch: int = 2  # cells on a side of a pixel of the first level

    @nn.compact
    def __call__(self, inputs: Float[Array, "rows cols channels"]) -> Float[Array, "rows cols outputs"]:
        def block(hidden: Array, convolutions: int) -> Array:
            change = hidden
            for index in range(convolutions):
                change = Conv(hidden.shape[-1])(nn.silu(change)) * (_BLOCK_GAIN if index == convolutions - 1 else _GAIN)
            return hidden + nn.Dropout(self.dropout, deterministic=False)(change)

        hidden, skips = inputs, []
        for level, width in enumerate(self.widths):
            skips.append(hidden)
            hidden = block(nn.Dense(width)(fold(hidden, 2 if level else self.patch)), 2 if level else 1)
        for level in reversed(range(1, len(self.widths))):
            skip = skips[level]
            hidden = block(skip + unfold(nn.Dense(4 * skip.shape[-1])(hidden), 2, skip.shape), 2 if level > 1 else 1)
        # The last layer sees the inputs again, cell by cell, so an edge that they hold can be kept sharp.
        mixed = nn.silu(nn.Dense(_LAST_WIDTH)(hidden) + nn.Dense(_LAST_WIDTH)(fold(inputs, self.patch)))
        output = nn.Dense(self.patch**2 * self.outputs, kernel_init=nn.initializers.zeros)(mixed)
        return unfold(output, self.patch, inputs.shape)
