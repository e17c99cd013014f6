"""The simulator: pure ``reset`` and ``step`` around a surveyor. It alone holds the true map."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from specarto_jax.pytree import Pytree
from specarto_jax.scenes.sampling import random_cells
from specarto_jax.scenes.scene import NOISE, Scene, sense
from specarto_jax.survey.lattice import make_lattice
from specarto_jax.survey.observation import Observation, observe, observe_as_in_paper, progress_by_move
from specarto_jax.survey.surveyor import Action, Surveyor, SurveyState
from specarto_jax.types import TINY, nmse, static

_NEARLY_ALL = 0.8  # of the most nodes that any of a few starts reaches


@dataclass(frozen=True)
class Reward:
    """``λ_N ·`` the relative fall in NMSE at a map update, clipped, ``+ λ_P ·`` progress towards the target.

    Attributes:
        error_weight: λ_N.
        error_clip: the largest relative fall or rise that counts.
        progress_weight: λ_P.
    """

    error_weight: float = 20.0
    error_clip: float = 0.25
    progress_weight: float = 2.0


class EnvState(NamedTuple):
    """One episode.

    Attributes:
        scene: the true map.
        survey: what is on board.
        nmse: as of the last map update.
        key: of the readings' noise.
    """

    scene: Scene
    survey: SurveyState
    nmse: Float[Array, ""]
    key: PRNGKeyArray


class TimeStep(NamedTuple):
    """What an agent gets from a step.

    Attributes:
        observation: for the actor.
        critic_features: the actor's, the NMSE and the update status.
        reward: for the step.
        done: a true termination: the budget or the horizon is spent.
    """

    observation: Observation
    critic_features: Float[Array, " critic_features"]
    reward: Float[Array, ""]
    done: Bool[Array, ""]


def launch_site(key: PRNGKeyArray, scene: Scene, step: int, tries: int = 4) -> Int[Array, " 2"]:
    """Of a few random flyable cells, the first from which most of what any of them reaches can be reached."""
    cells = random_cells(key, ~scene.no_fly, tries)
    room = jax.vmap(lambda cell: make_lattice(scene.valid, scene.no_fly, cell, step).reachable.sum())(cells)
    return cells[jnp.argmax(room >= _NEARLY_ALL * room.max())]


class Environment(Pytree):
    """A pytree, so it can be passed through ``jit`` with its reconstructor's weights.

    Attributes:
        surveyor: the method and the rules.
        reward: its weights.
        noise: standard deviation of both fading and receiver noise.
    """

    surveyor: Surveyor
    reward: Reward = static(Reward())
    noise: float = NOISE

    def reset(
        self, key: PRNGKeyArray, scene: Scene, start: Int[Array, " 2"] | None = None
    ) -> tuple[EnvState, TimeStep]:
        """Take off.

        Args:
            key: of the random draws.
            scene: the true map.
            start: the cell. By default one at random.

        Returns:
            The first state and timestep.
        """
        start_key, key = jax.random.split(key)
        start = launch_site(start_key, scene, self.surveyor.config.step) if start is None else jnp.asarray(start)
        state = EnvState(scene, self.surveyor.start(scene.site, scene.no_fly, start), jnp.float32(1), key)
        return state, self._timestep(state, jnp.float32(0))

    def step(
        self, state: EnvState, action: Action | Int[Array, ""] | int, clock: Int[Array, ""] | None = None
    ) -> tuple[EnvState, TimeStep]:
        """One slot. A masked action, and so any after the end, changes nothing and earns nothing.

        Args:
            state: of the episode.
            action: an ``Action``, or the paper's number for one.
            clock: under ``vmap``, the unbatched count of earlier steps. The map is then updated only when it is due,
                whereas a batched condition pays for it in every slot. The last readings then wait for the next update,
                so step on to the end of that round. Without ``clock``, the last step maps them.

        Returns:
            The next state and timestep.
        """
        moved, progress = self.fly(state, action)
        due = self.surveyor.config.is_due(moved.survey.slot if clock is None else clock + 1)
        if clock is None:
            due |= self.surveyor.done(moved.survey)
        return self.settle(state, jax.lax.cond(due, self.refresh, lambda same: same, moved), progress, clock)

    def fly(self, state: EnvState, action: Action | Int[Array, ""] | int) -> tuple[EnvState, Float[Array, ""]]:
        """The first part of a step: move and sense.

        Args:
            state: of the episode.
            action: an ``Action``, or the paper's number for one.

        Returns:
            The state, and the progress towards the target.
        """
        surveyor, survey = self.surveyor, state.survey
        action = action if isinstance(action, Action) else surveyor.decode(survey, jnp.asarray(action))
        cell, window = surveyor.order(survey, action)
        key = jax.random.fold_in(state.key, survey.slot)
        reading = sense(key, state.scene, cell[None], window[None], self.noise, self.noise)
        moved = surveyor.record(survey, action, reading.values[0], reading.sensed[0])
        return state._replace(survey=moved), progress_by_move(survey)[action.move]

    def refresh(self, state: EnvState) -> EnvState:
        """The costly second part: update the map and score it.

        Args:
            state: of the episode.

        Returns:
            The state.
        """
        survey = self.surveyor.refresh(state.survey)
        error = nmse(self.surveyor.estimate(survey), state.scene.truth, state.scene.valid)
        return state._replace(survey=survey, nmse=error)

    def settle(
        self, before: EnvState, after: EnvState, progress: Float[Array, ""], clock: Int[Array, ""] | None = None
    ) -> tuple[EnvState, TimeStep]:
        """The last part: the next target, and the reward.

        Args:
            before: the state before the step.
            after: that after its first two parts.
            progress: from ``fly``.
            clock: as for ``step``.

        Returns:
            The next state and timestep.
        """
        gain = jnp.clip(1 - after.nmse / (before.nmse + TINY), -self.reward.error_clip, self.reward.error_clip)
        reward = self.reward.error_weight * gain + self.reward.progress_weight * progress
        after = after._replace(survey=self.surveyor.retarget(after.survey, None if clock is None else clock + 1))
        return after, self._timestep(after, reward * (after.survey.slot > before.survey.slot))

    def _timestep(self, state: EnvState, reward: Float[Array, ""]) -> TimeStep:
        config, slot = self.surveyor.config, state.survey.slot
        observation = (observe_as_in_paper if config.paper else observe)(self.surveyor, state.survey)
        hidden = [
            jnp.log10(state.nmse + 1e-6) / 2,
            slot % config.update_every / config.update_every,
            slot / config.horizon,
        ]
        critic = jnp.concatenate([observation.features, jnp.stack(hidden)])
        return TimeStep(observation, critic, reward, ~observation.action_mask.any())
