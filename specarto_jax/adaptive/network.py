"""The learned S step of the default method."""

from __future__ import annotations

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.adaptive.evidence import Evidence, Grids
from specarto_jax.adaptive.learned_kernel import Draft, correction
from specarto_jax.numerics.grids import enlarge, smoothed
from specarto_jax.numerics.unet import UNet

SECOND_PASS = "second_pass"  # its place among the weights. They need not have one
_LEAST_STD, _LEAST_DISSENT = 0.02, 1e-4  # keep a logarithm finite, and the gradient of a root
_LARGEST_INPUT, _LOG_STDS = 6, (-5, 3)  # limits that keep training stable
Grid = Float[Array, "rows cols"]


class Gate(nn.Module):
    """Each expert's weight at each place, by one small perceptron that all the directions share."""

    hidden: int = 16

    @nn.compact
    def __call__(self, grids: Grids) -> Float[Array, "experts half_rows half_cols"]:
        count, half = len(grids.experts), grids.experts.shape[1:]
        lead, handicap = grids.experts - grids.experts[0], 3 * (grids.errors - grids.errors[0])
        own = jnp.concatenate([jnp.tanh(3 * lead)[:, None], jnp.tanh(3 * jnp.abs(lead))[:, None], handicap], 1)
        shared = jnp.concatenate([grids.context[:6], jnp.log(grids.std[None] + _LEAST_STD) + 1])[:, ::2, ::2]
        shared = jnp.concatenate([shared, grids.errors[0] + 1]).reshape(-1, half[0] * half[1])
        kinds = np.array([0] + [1] * (count - 2) + [2])

        def weights(name: str, inputs: int) -> Array:
            return self.param(name, nn.initializers.normal(inputs**-0.5), (3, self.hidden, inputs))

        hidden = weights("own", own.shape[1])[kinds] @ own.reshape(count, own.shape[1], -1)
        hidden += (weights("shared", len(shared)) @ shared)[kinds]
        hidden = nn.silu(hidden + self.param("bias", nn.initializers.zeros, (3, self.hidden, 1))[kinds])
        logits = (self.param("output", nn.initializers.zeros, (3, 1, self.hidden))[kinds] @ hidden).reshape(
            count, *half
        )
        # Untrained, it favours whichever expert erred least nearby, and the geometric one if that is likelier.
        logits = 3 * logits - 2 * handicap.mean(1) + (kinds == 2)[:, None, None] * (1 + 2 * grids.context[4, ::2, ::2])
        return jax.nn.softmax(logits, 0)


class FieldNetwork(nn.Module):
    """Blend the experts, then correct the blend and size its error bar with a U-Net."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, grids: Grids) -> tuple[Grid, Grid, Grid]:
        """The field, its standard deviation, and the blend before the correction."""
        weights = Gate()(grids)
        parts = weights * grids.experts
        dissent = jnp.sqrt((weights * (grids.experts - parts.sum(0)) ** 2).sum(0) + _LEAST_DISSENT)
        halves = jnp.stack([parts[:-1].sum(0), weights[-1], dissent, (weights * grids.errors[:, 0]).sum(0)])
        smooth, geometric_share, dissent, error = enlarge(halves, grids.std.shape)
        blend = smooth + geometric_share * grids.geometric
        # The constants only bring each channel to a range of about one.
        channels = [blend / 2, 8 * (blend - smoothed(blend, 2)), 3 * (blend - smoothed(blend, 6))]
        channels += [3 * (grids.geometric - blend)]
        channels += [geometric_share, 5 * dissent, error + 1.5, jnp.log(grids.std + _LEAST_STD) + 1, *grids.context]
        inputs = jax.lax.stop_gradient(jnp.clip(jnp.stack(channels, -1), -_LARGEST_INPUT, _LARGEST_INPUT))
        output = UNet(self.widths, 2)(inputs)
        usual = jax.lax.stop_gradient(jnp.sqrt((grids.std + _LEAST_STD) * jnp.exp(error)))
        return blend + usual * output[..., 0], usual * jnp.exp(jnp.clip(2 * output[..., 1], *_LOG_STDS)), blend


def refine(params: Any, widths: tuple[int, ...], grids: Grids) -> tuple[Grid, Grid, Grid]:
    return FieldNetwork(widths).apply({"params": params}, grids)  # type: ignore[return-value]


def refine_twice(params: Any, widths: tuple[int, ...], evidence: Evidence) -> tuple[Grid, Grid]:
    """The field after both passes, and its standard deviation."""
    field, std, blend = refine(params, widths, evidence.grids)
    if SECOND_PASS not in params:
        return field, std
    draft = Draft.of(evidence, field, std, blend)
    # If its covariance fails to factorise, the first pass stands.
    change = jnp.nan_to_num(correction(params[SECOND_PASS], draft, evidence.samples)[0])
    return field + enlarge(change.reshape(draft.field.shape), field.shape), std
