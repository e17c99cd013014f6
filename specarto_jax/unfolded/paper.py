"""ODU-TD exactly as the paper writes it, with its authors' constants."""

from __future__ import annotations

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax import paper
from specarto_jax.td.loop import ProxInput, Region, Stage
from specarto_jax.types import static
from specarto_jax.unfolded.network import PaperNetwork
from specarto_jax.unfolded.stages import UnfoldedTD


class PaperUnfoldedTD(UnfoldedTD):
    """Quadratic local models, the Φ step over every cell, and ``S = softplus(Ψ + α · Prox[Ψ, S, M])`` everywhere."""

    design: ClassVar[str] = "paper"
    shipped: ClassVar[str] = "odu-td-paper.npz"
    absolute_constants: ClassVar[bool] = True

    degree: int = static(2)
    radius: float = static(paper.RADIUS)
    stride: int = static(1)
    patch: int = static(1)

    @property
    def network(self) -> PaperNetwork:  # type: ignore[override]
        return PaperNetwork(self.channels, self.blocks)

    def initialised(self, key: PRNGKeyArray, stages: int = 3) -> PaperUnfoldedTD:
        example = jnp.zeros((1, 1, 3))
        networks = jax.vmap(lambda one: self.network.init(one, example)["params"])(jax.random.split(key, stages))
        settings = {"coupling": jnp.full(stages, jnp.log(paper.COUPLING)), "step": jnp.zeros(stages)}
        return self.replace(params={"network": networks, **settings})

    def stage(self, weights: Any) -> Stage:
        return Stage(1.0, jnp.exp(weights["coupling"]), paper.RIDGE)

    def refine(self, weights: Any, inputs: ProxInput, region: Region) -> Float[Array, "rows cols"]:
        channels = jnp.stack([inputs.local, inputs.previous, region.affected], -1)
        correction = jnp.asarray(self.network.apply({"params": weights["network"]}, channels))
        return jax.nn.softplus(inputs.local + paper.LARGEST_CORRECTION * jax.nn.sigmoid(weights["step"]) * correction)
