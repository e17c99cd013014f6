"""The learned proximal step."""

from __future__ import annotations

import flax.linen as nn
from jaxtyping import Array, Float

from specarto_jax.numerics.layers import Conv, fold, unfold


class ResidualNetwork(nn.Module):
    """An input layer, dilated residual blocks and an output layer, on patches of cells.

    ``patch=1`` is the paper's full-resolution network. The output starts at zero.
    """

    channels: int = 32
    blocks: int = 3
    patch: int = 4

    @nn.compact
    def __call__(self, inputs: Float[Array, "rows cols inputs"]) -> Float[Array, "rows cols"]:
        hidden = nn.Dense(self.channels)(fold(inputs, self.patch, "edge"))
        for block in range(self.blocks):
            spread = Conv(self.channels, dilation=(1, 2, 1)[block % 3])(nn.silu(hidden))
            hidden = hidden + nn.Dense(self.channels)(nn.silu(spread))
        output = nn.Dense(self.patch**2, kernel_init=nn.initializers.zeros)(hidden)
        return unfold(output, self.patch, inputs.shape)[..., 0]
