"""PPO in the manner of PureJaxRL: scene draw, rollout, reconstruction and updates in one jitted scan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, Key, PRNGKeyArray, UInt32

from specarto_jax.policy.config import PPOConfig
from specarto_jax.policy.networks import Actor, Critic, masked_policy
from specarto_jax.policy.objective import Experience, generalised_advantages, ppo_loss
from specarto_jax.policy.task import Task, default_task, greedy_shortcut
from specarto_jax.survey import Observation, TimeStep

Metrics = dict[str, Array]
ENVIRONMENT_AXIS = "environments"


class TrainState(NamedTuple):
    """All that a run needs to go on: no episode is in flight between iterations."""

    params: dict[str, Any]
    moments: Any
    key: UInt32[Array, " 2"]
    iteration: Int[Array, ""]


@dataclass(frozen=True)
class Trainer:
    """PPO as pure functions. It maximises ``min(ρ A, clip(ρ, 1 − ε, 1 + ε) A)``, where ρ is the ratio of probabilities.

    Attributes:
        config: its settings.
        mesh: if given, each device flies its share of the environments.
    """

    config: PPOConfig
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        if self.mesh is not None and self.config.environments % self.mesh.size:
            raise ValueError(f"{self.config.environments} environments do not divide among {self.mesh.size} devices.")

    def init(self, key: PRNGKeyArray, task: Task) -> TrainState:
        """Draw the networks.

        Args:
            key: of the random draws.
            task: what to train on.

        Returns:
            The state before any learning.
        """
        actor_key, critic_key, key = jax.random.split(key, 3)
        _, example = jax.eval_shape(lambda: task.reset(key[None], 1))
        actor, blank = self._actor(task, example.observation), jax.tree.map(jnp.zeros_like, example)
        params = {
            "actor": actor.init(actor_key, blank.observation.features)["params"],
            "critic": Critic(self.config.critic).init(critic_key, blank.critic_features)["params"],
        }
        if self.config.from_greedy:
            params["actor"]["shortcut"] = greedy_shortcut(actor.actions)
        return TrainState(params, self._optimiser().init(params), jax.random.key_data(key), jnp.int32(0))

    def iterate(self, state: TrainState, task: Task) -> tuple[TrainState, Metrics]:
        """Fly an episode in each environment, and learn from them.

        Args:
            state: from ``init`` or the last iteration.
            task: what to train on.

        Returns:
            The state, and the iteration's mean figures.
        """
        flight_key, shuffle_key = jax.random.split(
            jax.random.fold_in(jax.random.wrap_key_data(state.key), state.iteration)
        )
        rollout: Callable[..., Any] = self._rollout
        if self.mesh is not None:
            whole, shared = PartitionSpec(), PartitionSpec(ENVIRONMENT_AXIS)
            specs = PartitionSpec(None, ENVIRONMENT_AXIS), shared
            rollout = jax.shard_map(
                rollout, mesh=self.mesh, in_specs=(whole, whole, shared), out_specs=specs, check_vma=False
            )
        experience, episodes = rollout(state.params, task, jax.random.split(flight_key, self.config.environments))

        # Minibatches are drawn along time, so that every device keeps its own environments.
        count = min(self.config.minibatches, task.horizon)
        orders = jax.vmap(lambda key: jax.random.permutation(key, task.horizon))(
            jax.random.split(shuffle_key, self.config.epochs)
        )
        slots = orders[:, : task.horizon // count * count].reshape(self.config.epochs * count, -1)
        learn = partial(self._learn, task, experience, self._entropy_weight(state.iteration))
        (params, moments), losses = jax.lax.scan(learn, (state.params, state.moments), slots)
        metrics = {**jax.tree.map(jnp.mean, {**episodes, **losses}), "steps": experience.alive.sum()}
        return TrainState(params, moments, state.key, state.iteration + 1), metrics

    def run(self, state: TrainState, task: Task, iterations: int) -> tuple[TrainState, Metrics]:
        """Several iterations as one scan.

        Args:
            state: from ``init`` or the last iteration.
            task: what to train on.
            iterations: how many.

        Returns:
            The state, and the figures of each.
        """
        return jax.lax.scan(lambda state, _: self.iterate(state, task), state, length=iterations)

    def _entropy_weight(self, iteration: Array) -> Array | float:
        first, last = self.config.entropy_weight, self.config.last_entropy_weight
        return first if last is None else first * (last / first) ** (iteration / self.config.iterations)

    def _optimiser(self) -> optax.GradientTransformation:
        config = self.config
        updates = config.iterations * config.epochs * config.minibatches
        rate = optax.linear_schedule(config.learning_rate, config.learning_rate * (not config.anneal), updates)
        adam = optax.chain(optax.clip_by_global_norm(config.largest_gradient), optax.adam(rate, eps=1e-5))
        # Clipped apart, or the critic's large early gradients would starve the actor.
        return optax.multi_transform({"actor": adam, "critic": adam}, {"actor": "actor", "critic": "critic"})

    def _actor(self, task: Task, observation: Observation) -> Any:
        """The task's own network, or else a perceptron."""
        widths = self.config.actor
        return task.actor(widths) if hasattr(task, "actor") else Actor(observation.action_mask.shape[-1], widths)

    def _policy(self, task: Task, params: dict[str, Any], observation: Observation) -> Any:
        actor = self._actor(task, observation)
        return masked_policy(actor.apply({"params": params["actor"]}, observation.features), observation.action_mask)  # type: ignore[arg-type]

    def _value(self, params: dict[str, Any], features: Array) -> Float[Array, "*batch"]:
        return self.config.value_scale * Critic(self.config.critic).apply({"params": params["critic"]}, features)  # type: ignore[operator,return-value]

    def _rollout(self, params: dict[str, Any], task: Task, keys: Key[Array, " envs"]) -> tuple[Experience, Metrics]:
        """Each environment draws from its own key, so the result does not depend on how they are sharded."""
        reset_keys, action_keys = jax.vmap(jax.random.split, out_axes=1)(keys)
        chunk = min(self.config.chunk, len(keys))

        def act(observation: Observation, key: PRNGKeyArray, clock: Array) -> tuple[Array, Array]:
            return self._policy(task, params, observation).sample_and_log_prob(seed=jax.random.fold_in(key, clock))

        def step(carry: tuple[Any, TimeStep], clock: Array) -> tuple[tuple[Any, TimeStep], tuple[Any, ...]]:
            states, before = carry
            action, log_probability = jax.vmap(act, (0, 0, None))(before.observation, action_keys, clock)
            states, after = task.step(states, action, clock, chunk)
            value = self._value(params, before.critic_features)
            return (states, after), (before, action, log_probability, value, after.reward * ~before.done, after.done)

        (states, _), history = jax.lax.scan(step, task.reset(reset_keys, chunk), jnp.arange(task.horizon))
        seen, action, log_probability, value, reward, done = history
        advantage = generalised_advantages(reward, value, done, self.config.discount, self.config.gae_lambda)
        experience = Experience(
            seen.observation, seen.critic_features, action, log_probability, ~seen.done, advantage, advantage + value
        )
        return experience, {"return": reward.sum(0), **task.metrics(states)}

    def _learn(
        self, task: Task, experience: Experience, entropy_weight: Array | float, carry: tuple[Any, Any], slots: Array
    ) -> tuple[tuple[Any, Any], Metrics]:
        batch, (params, moments) = jax.tree.map(lambda leaf: leaf[slots], experience), carry

        def loss(params: dict[str, Any]) -> tuple[Array, Metrics]:
            policy, values = self._policy(task, params, batch.observation), self._value(params, batch.critic_features)
            return ppo_loss(policy, values, batch, self.config, entropy_weight)

        grads, metrics = jax.grad(loss, has_aux=True)(params)
        updates, moments = self._optimiser().update(grads, moments, params)
        return (optax.apply_updates(params, updates), moments), metrics


def make_train(config: PPOConfig, mesh: Mesh | None = None) -> Callable[..., tuple[TrainState, Metrics]]:
    """A whole run as one function, to ``jit`` and to ``vmap`` over keys.

    Args:
        config: PPO's settings.
        mesh: if given, each device flies its share of the environments.

    Returns:
        ``train(key, task)``, which gives what ``Trainer.run`` does. Without a ``task`` it flies the paper's survey with
        the shipped ODU-TD, over the built-in and generated scenes.
    """
    trainer = Trainer(config, mesh)

    def train(key: PRNGKeyArray, task: Task | None = None) -> tuple[TrainState, Metrics]:
        task = default_task() if task is None else task
        return trainer.run(trainer.init(key, task), task, config.iterations)

    return train
