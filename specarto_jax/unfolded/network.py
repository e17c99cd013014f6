"""The learned proximal step of each design."""

from __future__ import annotations

import math

import flax.linen as nn
from jaxtyping import Array, Float

from specarto_jax.numerics.layers import Conv, DepthwiseConv, GroupNorm, Image, fold, hard_silu, unfold_field

_GROUPS = 8  # the paper does not say


class ResidualNetwork(nn.Module):
    """An input layer, dilated residual blocks and an output layer, on patches of cells. The output starts at zero."""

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
        return unfold_field(output, self.patch, inputs.shape)


class NodeNetwork(nn.Module):
    """Adds to features over the nodes. Each residual layer mixes the channels, then each one's 3 × 3 neighbours.

    For its time, that learns more here than a full convolution does.
    """

    channels: int
    dilations: tuple[int, ...]

    @nn.compact
    def __call__(self, features: Array | float, inputs: Float[Array, "batch rows cols inputs"]) -> Array:
        hidden = features + nn.Dense(self.channels)(inputs)
        for dilation in self.dilations:
            hidden = hidden + DepthwiseConv(dilation)(hard_silu(nn.Dense(self.channels)(hidden)))
        return hidden


class PaperNetwork(nn.Module):
    """An input convolution, residual blocks with GroupNorm and SiLU, and an output convolution: all 3 × 3."""

    channels: int = 32
    blocks: int = 3

    @nn.compact
    def __call__(self, inputs: Float[Array, "rows cols 3"]) -> Float[Array, "rows cols"]:
        def normalised(image: Image) -> Image:
            return GroupNorm(math.gcd(self.channels, _GROUPS))(Conv(self.channels)(image))

        hidden = nn.silu(Conv(self.channels)(inputs))
        for _ in range(self.blocks):
            hidden = nn.silu(hidden + normalised(nn.silu(normalised(hidden))))
        return Conv(1)(hidden)[..., 0]
