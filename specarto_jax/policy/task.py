"""What PPO trains on: a batch of episodes that run in step."""

from __future__ import annotations

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key, PRNGKeyArray

from specarto_jax.policy.networks import Actor
from specarto_jax.pytree import Pytree
from specarto_jax.scenes import Layout, draw_scene, load_bank
from specarto_jax.survey import Environment, EnvState, Surveyor, TimeStep
from specarto_jax.survey.lattice import MOVES
from specarto_jax.survey.observation import Sight
from specarto_jax.uncertainty.error_bars import calibrated
from specarto_jax.unfolded import WholeGridTD

# The logits with which a greedy start begins: for progress, and for each move. It seldom hovers, and takes rows first.
_FOR_PROGRESS, _FOR_MOVES = 2.5, (-3.0, 0, 0, -1.5, -1.5)


class Task(Protocol):
    """A pytree. States and timesteps have the environment as their first axis.

    It may have a method ``actor(widths)``, which gives a network of its own in place of the perceptron.
    """

    @property
    def horizon(self) -> int:
        """Steps within which every episode ends."""

    def reset(self, keys: Key[Array, " envs"], chunk: int) -> tuple[Any, TimeStep]:
        """Begin an episode in each environment.

        Args:
            keys: one for each environment.
            chunk: how many of them may do their costly work at once.

        Returns:
            Their states and first timesteps.
        """

    def step(self, states: Any, actions: Int[Array, " envs"], clock: Array, chunk: int) -> tuple[Any, TimeStep]:
        """One step in each. After its end, an episode must not change.

        Args:
            states: of all the environments.
            actions: the number of each one's.
            clock: the count of earlier steps, which they share.
            chunk: how many of them may do their costly work at once.

        Returns:
            Their states and timesteps.
        """

    def metrics(self, states: Any) -> dict[str, Float[Array, " envs"]]:
        """Sum the finished episodes up.

        Args:
            states: of all the environments.

        Returns:
            Figures of each, by name.
        """


def in_chunks(function: Any, batch: Any, chunk: int) -> Any:
    """``vmap`` over ``chunk`` at a time. With one at a time, conditions stay real branches."""
    return jax.lax.map(function, batch, batch_size=None if chunk == 1 else chunk)


class SurveyTask(Pytree):
    """A ``Task``: surveys of scenes drawn from a bank, from random starts. The reconstructor is not trained.

    Attributes:
        env: the simulator.
        bank: from ``load_bank``.
    """

    env: Environment
    bank: Layout

    @property
    def horizon(self) -> int:
        return self.env.surveyor.config.whole_rounds

    @property
    def design(self) -> str:
        """Of the policy that it trains."""
        return "paper" if self.env.surveyor.config.paper else "targets"

    def actor(self, widths: tuple[int, ...]) -> Actor:
        """The network to train.

        Args:
            widths: of its hidden layers.

        Returns:
            The perceptron, with a shortcut unless the rules are the paper's.
        """
        config = self.env.surveyor.config
        return Actor(len(MOVES) * len(config.widths), widths, shortcut=not config.paper)

    def reset(self, keys: Key[Array, " envs"], chunk: int) -> tuple[EnvState, TimeStep]:
        def one(key: PRNGKeyArray) -> tuple[EnvState, TimeStep]:
            scene_key, key = jax.random.split(key)
            return self.env.reset(key, draw_scene(scene_key, self.bank, self.env.surveyor.config.bands))

        return in_chunks(one, keys, chunk)

    def step(
        self, states: EnvState, actions: Int[Array, " envs"], clock: Array, chunk: int
    ) -> tuple[EnvState, TimeStep]:
        moved, progress = self.flown(states, actions, clock, chunk)
        return jax.vmap(self.env.settle, (0, 0, 0, None))(states, moved, progress, clock)

    def flown(self, states: EnvState, actions: Any, clock: Array, chunk: int) -> tuple[EnvState, Array]:
        """The first two parts of ``step``.

        Args:
            states: of all the environments.
            actions: the number of each one's.
            clock: the count of earlier steps, which they share.
            chunk: how many of them may do their costly work at once.

        Returns:
            Each after its move and any map update, and its progress towards the target.
        """
        moved, progress = jax.vmap(self.env.fly)(states, actions)
        due = self.env.surveyor.config.is_due(clock + 1)
        return jax.lax.cond(due, lambda: in_chunks(self.env.refresh, moved, chunk), lambda: moved), progress

    def metrics(self, states: EnvState) -> dict[str, Float[Array, " envs"]]:
        return {"nmse": states.nmse, "nmse_db": 10 * jnp.log10(states.nmse + 1e-12)}


def greedy_shortcut(actions: int) -> dict[str, Array]:
    """Linear weights that favour what the greedy planner does: progress, rows before columns, and wide windows."""
    widths = actions // len(MOVES)
    progress = _FOR_PROGRESS * jnp.eye(len(MOVES))[:, 1:]
    kernel = jnp.stack([Sight.blank()._replace(progress=of_move).flat() for of_move in progress], 1)
    bias = jnp.array(_FOR_MOVES)[:, None] + jnp.arange(widths) - widths
    return {"kernel": jnp.repeat(kernel, widths, 1), "bias": bias.ravel()}


def default_task(scenes: int = 64) -> SurveyTask:
    """The paper's survey with the shipped ODU-TD, over the built-in tiles and generated scenes."""
    with jax.core.eval_context():
        return SurveyTask(
            Environment(Surveyor(calibrated("odu-td", WholeGridTD.load()))), load_bank([], "train", scenes)
        )
