"""The actor, the critic, and the distribution over allowed actions."""

from __future__ import annotations

import distrax
import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# Finite, so that gradients and an all-masked row stay free of NaN; its exponential is exactly zero.
_MASKED_LOGIT = -1e9


def _perceptron(features: Array, widths: tuple[int, ...], outputs: int, gain: float) -> Array:
    for width in widths:
        features = nn.tanh(nn.Dense(width, kernel_init=nn.initializers.orthogonal(2**0.5))(features))
    return nn.Dense(outputs, kernel_init=nn.initializers.orthogonal(gain))(features)


class Actor(nn.Module):
    """Logits of the actions: a perceptron, plus a linear shortcut through which training can be given a start.

    Attributes:
        actions: how many there are.
        widths: of the hidden layers.
        shortcut: whether it has one. The paper has none.
    """

    actions: int
    widths: tuple[int, ...] = (256, 128, 64)
    shortcut: bool = True

    @nn.compact
    def __call__(self, features: Float[Array, "*batch features"]) -> Float[Array, "*batch actions"]:
        logits = _perceptron(features, self.widths, self.actions, 0.01)
        if not self.shortcut:
            return logits
        return logits + nn.Dense(self.actions, kernel_init=nn.initializers.zeros, name="shortcut")(features)


class Critic(nn.Module):
    """The expected return.

    Attributes:
        widths: of the hidden layers.
    """

    widths: tuple[int, ...] = (512, 256, 128)

    @nn.compact
    def __call__(self, features: Float[Array, "*batch critic_features"]) -> Float[Array, "*batch"]:
        return _perceptron(features, self.widths, 1, 1.0)[..., 0]


def masked_policy(logits: Float[Array, "*batch actions"], mask: Bool[Array, "*batch actions"]) -> distrax.Categorical:
    """Masked actions have probability zero. Once all are masked, the first stands in, to no effect.

    Args:
        logits: the actor's.
        mask: true for the allowed actions.

    Returns:
        The distribution.
    """
    stand_in = ~mask.any(-1, keepdims=True) & (jnp.arange(mask.shape[-1]) == 0)
    return distrax.Categorical(logits=jnp.where(mask | stand_in, logits, _MASKED_LOGIT))
