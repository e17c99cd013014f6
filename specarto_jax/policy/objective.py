"""Generalised advantage estimation and PPO's loss (Schulman et al., 2016 and 2017)."""

from __future__ import annotations

from typing import NamedTuple

import distrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.policy.config import PPOConfig
from specarto_jax.survey import Observation


class Experience(NamedTuple):
    observation: Observation
    critic_features: Float[Array, "*steps critic_features"]
    action: Int[Array, "*steps"]
    log_probability: Float[Array, "*steps"]
    alive: Bool[Array, "*steps"]  # the episode was not over before this step
    advantage: Float[Array, "*steps"]
    target: Float[Array, "*steps"]


def generalised_advantages(
    rewards: Float[Array, "steps *batch"],
    values: Float[Array, "steps *batch"],
    done: Bool[Array, "steps *batch"],
    discount: float,
    gae_lambda: float,
) -> Float[Array, "steps *batch"]:
    """``A_t = δ_t + γ λ A_{t+1}``, where ``δ_t = r_t + γ V_{t+1} − V_t``.

    Args:
        rewards: r.
        values: V.
        done: true at a step that ends its episode. These and the last are true terminations, so nothing is
            bootstrapped.
        discount: γ.
        gae_lambda: λ.

    Returns:
        A.

    Example:
        >>> generalised_advantages(jnp.ones(3), jnp.zeros(3), jnp.zeros(3, bool), 0.5, 1.0).tolist()
        [1.75, 1.5, 1.0]
    """

    def back(later: tuple[Array, Array], step: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (advantage, next_value), (reward, value, ended) = later, step
        advantage = reward - value + discount * ~ended * (next_value + gae_lambda * advantage)
        return (advantage, value), advantage

    nothing = jnp.zeros_like(values[0])
    return jax.lax.scan(back, (nothing, nothing), (rewards, values, done), reverse=True)[1]


def ppo_loss(
    policy: distrax.Categorical,
    values: Float[Array, "*steps"],
    batch: Experience,
    config: PPOConfig,
    entropy_weight: Array | float,
) -> tuple[Float[Array, ""], dict[str, Array]]:
    """The clipped surrogate, the value loss and the entropy bonus, over the steps that were really flown."""

    def mean(term: Array) -> Array:
        return jnp.where(batch.alive, term, 0).sum() / jnp.maximum(batch.alive.sum(), 1)

    centred = batch.advantage - mean(batch.advantage)
    advantage = centred / (jnp.sqrt(mean(centred**2)) + 1e-8)
    log_ratio = policy.log_prob(batch.action) - batch.log_probability
    ratio = jnp.exp(log_ratio)
    surrogate = mean(jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - config.clip, 1 + config.clip) * advantage))
    value_loss, entropy = mean(((values - batch.target) / config.value_scale) ** 2), mean(policy.entropy())
    loss = -surrogate + config.value_weight * value_loss - entropy_weight * entropy
    return loss, {"entropy": entropy, "kl": mean(ratio - 1 - log_ratio), "value_loss": value_loss}
