"""Network layers that the learned methods share."""

from __future__ import annotations

from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_LAYOUT = ("NHWC", "HWIO", "NHWC")
_LEAST_VARIANCE = 1e-6  # as in Flax's GroupNorm, so that weights trained with either fit both
Image = Float[Array, "rows cols _channels"]
Weights = Float[Array, "3 3 inputs outputs"]


@partial(jax.custom_vjp, nondiff_argnums=(2,))
def convolve(image: Image, weights: Weights, dilation: int = 1) -> Image:
    """A zero-padded 3 × 3 convolution.

    Its gradients are written as convolutions in the forward layout. Inside a loop, XLA's CPU backend runs the
    layouts that autodiff picks about fifty times slower.
    """
    return jax.lax.conv_general_dilated(
        image[None], weights, (1, 1), "SAME", rhs_dilation=(dilation, dilation), dimension_numbers=_LAYOUT
    )[0]


def _forward(image: Image, weights: Weights, dilation: int) -> tuple[Image, tuple[Image, Weights]]:
    return convolve(image, weights, dilation), (image, weights)


def _backward(dilation: int, saved: tuple[Image, Weights], cotangent: Image) -> tuple[Image, Weights]:
    image, weights = saved
    inputs, outputs = weights.shape[2:]
    mirrored = jnp.reshape(weights, (9, inputs, outputs))[::-1].swapaxes(1, 2).reshape(3, 3, outputs, inputs)
    correlation = jax.lax.conv_general_dilated(
        jnp.moveaxis(image, 2, 0)[..., None],
        cotangent[:, :, None],
        (dilation, dilation),
        [(dilation, dilation)] * 2,
        dimension_numbers=_LAYOUT,
    )
    return convolve(cotangent, mirrored, dilation), correlation.transpose(1, 2, 0, 3)


convolve.defvjp(_forward, _backward)


class Conv(nn.Module):
    """``convolve`` with its weights and a bias."""

    channels: int
    dilation: int = 1

    @nn.compact
    def __call__(self, image: Image) -> Image:
        weights = self.param("kernel", nn.initializers.lecun_normal(), (3, 3, image.shape[-1], self.channels))
        return convolve(image, weights, self.dilation) + self.param("bias", nn.initializers.zeros, (self.channels,))


class DepthwiseConv(nn.Module):
    """A zero-padded 3 × 3 convolution of each channel by itself, as shifted sums. XLA's own is slow on a CPU."""

    dilation: int = 1

    @nn.compact
    def __call__(self, images: Float[Array, "batch rows cols channels"]) -> Float[Array, "batch rows cols channels"]:
        (_, rows, cols, channels), reach = images.shape, self.dilation
        taps = self.param("taps", nn.initializers.normal(1 / 6), (9, channels))
        padded = jnp.pad(images, ((0, 0), (reach, reach), (reach, reach), (0, 0)))
        # With each row as one long line, the gradient takes far less time.
        lines, width = padded.reshape(*padded.shape[:2], -1), cols * channels
        steps = reach * np.arange(3)
        shifted = [lines[:, down : down + rows, right : right + width] for down in steps for right in channels * steps]
        terms = [tap * each for tap, each in zip(jnp.tile(taps, cols), shifted)]
        return sum(terms[1:], terms[0]).reshape(images.shape)


class GroupNorm(nn.Module):
    """The same as Flax's, for one image.

    Flax sums over the cells and a group at once, which on a CPU takes half as long as a convolution. Summing over the
    cells first is about ten times as fast.
    """

    groups: int

    @nn.compact
    def __call__(self, image: Image) -> Image:
        channels = image.shape[-1]

        def group_mean(values: Image) -> Float[Array, " channels"]:
            return values.mean((0, 1)).reshape(self.groups, -1).mean(1).repeat(channels // self.groups)

        mean = group_mean(image)
        variance = jnp.maximum(group_mean(image**2) - mean**2, 0)
        scale = self.param("scale", nn.initializers.ones, (channels,)) * jax.lax.rsqrt(variance + _LEAST_VARIANCE)
        return (image - mean) * scale + self.param("bias", nn.initializers.zeros, (channels,))


def fold(image: Image, patch: int, extend: str = "constant") -> Float[Array, "patch_rows patch_cols folded"]:
    """Space to depth. The image is first extended to whole patches."""
    image = jnp.pad(image, ((0, -image.shape[0] % patch), (0, -image.shape[1] % patch), (0, 0)), extend)
    rows, cols = image.shape[0] // patch, image.shape[1] // patch
    return image.reshape(rows, patch, cols, patch, -1).swapaxes(1, 2).reshape(rows, cols, -1)


def unfold(folded: Float[Array, "patch_rows patch_cols folded"], patch: int, shape: tuple[int, ...]) -> Image:
    """Depth to space, cut back to ``shape``."""
    rows, cols, _ = folded.shape
    image = folded.reshape(rows, cols, patch, patch, -1).swapaxes(1, 2).reshape(rows * patch, cols * patch, -1)
    return image[: shape[0], : shape[1]]


def unfold_field(folded: Float[Array, "patch_rows patch_cols cells"], patch: int, shape: tuple[int, ...]) -> Array:
    """``unfold`` for one channel, row by row of the patches.

    XLA's CPU backend would copy a transposition into each later step, and none would then be vectorised.
    """
    strips = [each.reshape(len(folded), -1) for each in jnp.split(folded, patch, -1)]
    return jnp.concatenate(strips, -1).reshape(len(folded) * patch, -1)[: shape[0], : shape[1]]


def hard_silu(values: Array) -> Array:
    """Like SiLU, with no exponential. It is straight beyond ±2."""
    return values * jnp.clip(values / 4 + 0.5, 0, 1)


def rounded_relu(values: Array) -> Array:
    """Within 0.003 of the identity above 0.1, and quicker than ``sharp_softplus``."""
    return (values + jnp.sqrt(values**2 + 1e-3)) / 2


def sharp_softplus(values: Array, sharpness: float = 30.0) -> Array:
    """Softplus that is close to the identity on [0.1, 1]. ``log1p`` is avoided because XLA does not vectorise it."""
    return (values + jnp.abs(values)) / 2 + jnp.log(1 + jnp.exp(-sharpness * jnp.abs(values))) / sharpness
