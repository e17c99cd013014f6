"""The shipped actor. One network scores each heading as if it were straight ahead, and another each window."""

from __future__ import annotations

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.policy.view import MOVE_FEATURES, STATUS_FEATURES, View

_QUARTER_TURNS = (0, 2, 1, 3)  # from the first of the moves that go somewhere to each
_WINDOW_WIDTH = 12
_HOVER_LOGIT = -2.0  # at the start


class CoverageActor(nn.Module):
    """Logits of every move, width and band. No weight depends on the grid, the widths or the number of bands."""

    widths: tuple[int, ...] = (64, 64)

    @classmethod
    def of(cls, params: dict[str, Any]) -> CoverageActor:
        """The network that these weights fit."""
        layers = sum(name.startswith("hidden_") for name in params)
        return cls((params["ground"].shape[-1], *(len(params[f"hidden_{i}"]["bias"]) for i in range(layers))))

    @staticmethod
    def widened(params: dict[str, Any]) -> dict[str, Any]:
        """Weights from before the view had a goal, which then take no heed of it. Its inputs come last."""
        inputs = {"Dense_0": MOVE_FEATURES, "Dense_1": STATUS_FEATURES, "Dense_4": STATUS_FEATURES}

        def padded(kernel: Array, rows: int) -> Array:
            return jnp.pad(kernel, ((0, rows - len(kernel)), (0, 0)))

        return params | {
            name: params[name] | {"kernel": padded(params[name]["kernel"], inputs[name])} for name in inputs
        }

    @nn.compact
    def __call__(self, view: View) -> Float[Array, "*batch actions"]:
        batch, rings, first = view.status.shape[:-1], view.ground.shape[-3:], self.widths[0]
        # Turning the weights once is cheaper than turning every view.
        weights = self.param("ground", nn.initializers.lecun_normal(in_axis=(0, 1, 2), out_axis=3), (*rings, first))
        turned = jnp.stack([jnp.rot90(weights, turns) for turns in _QUARTER_TURNS], -2)
        hidden = (view.ground.reshape(*batch, -1) @ turned.reshape(-1, 4 * first)).reshape(*batch, 4, first)
        hidden = nn.relu(hidden + nn.Dense(first)(view.moves) + nn.Dense(first)(view.status)[..., None, :])
        for layer, width in enumerate(self.widths[1:]):
            hidden = nn.relu(nn.Dense(width, name=f"hidden_{layer}")(hidden))

        def score(features: Array) -> Array:
            return nn.Dense(1, kernel_init=nn.initializers.orthogonal(0.01))(features)[..., 0]

        moves = jnp.concatenate([score(hidden.mean(-2))[..., None] + _HOVER_LOGIT, score(hidden)], -1)
        context = nn.Dense(_WINDOW_WIDTH)(view.status)[..., None, None, :]
        windows = score(nn.relu(nn.Dense(_WINDOW_WIDTH)(view.windows) + context))
        return (moves[..., None, None] + windows[..., None, :, :]).reshape(*batch, -1)
