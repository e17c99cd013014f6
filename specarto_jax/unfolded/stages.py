"""The windowed design of ODU-TD: the alternating loop unfolded into stages that refit only the affected cells."""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax.numerics.layers import sharp_softplus
from specarto_jax.td.loop import ProxInput, Region, Stage, TDState, alternate, begin_update
from specarto_jax.types import Measurements, static
from specarto_jax.unfolded.designs import SETTING_PACE, Unfolded
from specarto_jax.unfolded.network import ResidualNetwork

# Before training, at the first stage and the last: the logits of the narrowing and the step, and the logs of the rest.
_FIRST_SETTINGS = {"narrowing": (2.0, -0.8), "coupling": (-3.5, -1.0), "ridge": (-1.5, -1.5), "step": (-1.0, -1.0)}


class UnfoldedTD(Unfolded):
    """Stages of Θ, Φ and ``S = softplus(Ψ + α · Prox[Ψ, S, M])``, each with its own network, kernel radius and ν.

    Attributes:
        stride: of the cells that the Φ step sums over.
        channels: of each network.
        blocks: residual blocks in each.
        patch: cells on a side of the network's pixels.
        params: every leaf has the stage as its first axis.

    Example:
        >>> from specarto_jax import Site
        >>> method = UnfoldedTD(channels=4, blocks=1).initialised(jax.random.key(0), stages=2)
        >>> ones = jnp.ones((1, 2))
        >>> readings = Measurements(3 * ones, jnp.array([[3.0, 1]]), ones > 0, jnp.array([True]), ones)
        >>> state = jax.jit(UnfoldedTD.update)(method, method.init(Site(jnp.ones((8, 8), bool)), 2), readings)
        >>> [round(float(level), 1) for level in method.factors(state).dense()[3, 3]]
        [3.0, 1.0]
    """

    design: ClassVar[str] = "windowed"
    shipped: ClassVar[str] = "odu-td-windowed.npz"
    architecture: ClassVar = ("degree", "radius", "stride", "channels", "blocks", "patch", "only_affected")

    degree: int = static(1)
    radius: float = static(20.0)
    stride: int = static(3)
    channels: int = static(32)
    blocks: int = static(3)
    patch: int = static(4)
    params: Any = None

    @property
    def network(self) -> ResidualNetwork:
        """One stage's Prox."""
        return ResidualNetwork(self.channels, self.blocks, self.patch)

    def initialised(self, key: PRNGKeyArray, stages: int = 3) -> UnfoldedTD:
        """Draw untrained weights.

        Args:
            key: of the random draws.
            stages: how many.

        Returns:
            A method whose local fits narrow from stage to stage, with no correction.
        """
        example = jnp.zeros((self.patch, self.patch, 4))
        networks = jax.vmap(lambda k: self.network.init(k, example)["params"])(jax.random.split(key, stages))
        settings = {name: jnp.linspace(*ends, stages) / SETTING_PACE for name, ends in _FIRST_SETTINGS.items()}
        return self.replace(params={"network": networks, **settings})

    def stage(self, weights: Any) -> Stage:
        """What a stage has learned beside its network.

        Args:
            weights: one stage's part of ``params``.

        Returns:
            Its settings for ``alternate``.
        """
        narrowing, coupling, ridge = (SETTING_PACE * weights[name] for name in Stage._fields)
        return Stage(jax.nn.sigmoid(narrowing), jnp.exp(coupling), jnp.exp(ridge))

    def refine(self, weights: Any, inputs: ProxInput, region: Region) -> Float[Array, "rows cols"]:
        """The S step of one stage.

        Args:
            weights: one stage's part of ``params``.
            inputs: of one emitter.
            region: from ``begin_update``.

        Returns:
            Its field. Unaffected cells keep theirs.
        """
        local, previous, evidence, affected = map(region.window.cut, (*inputs[:3], region.affected))
        local, previous = local * (1 / inputs.level), previous * (1 / inputs.level)
        channels = [local - 1, 4 * (local - previous), affected, evidence]
        correction = jnp.asarray(self.network.apply({"params": weights["network"]}, jnp.stack(channels, -1)))
        corrected = local + jax.nn.sigmoid(SETTING_PACE * weights["step"]) * correction
        refined = inputs.level * sharp_softplus(corrected)
        return region.window.paste(inputs.previous, jnp.where(affected, refined, region.window.cut(inputs.previous)))

    def update(self, state: TDState, measurements: Measurements) -> TDState:
        state, region = begin_update(state, measurements, self.only_affected, self.window)

        def run_stage(state: TDState, weights: Any) -> tuple[TDState, None]:
            prox = partial(self.refine, weights)
            return alternate(state, measurements, region, self.stage(weights), prox, self.stride), None

        return jax.lax.scan(run_stage, state, self.params)[0]
