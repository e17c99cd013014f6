"""Real surveys for the shipped policy to finish its training on: the map is made, and its true error is charged."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key

from specarto_jax.policy.bearings import Bearings
from specarto_jax.policy.coverage_actor import CoverageActor
from specarto_jax.policy.coverage_reward import CoverageReward, sensing_shares
from specarto_jax.policy.task import SurveyTask
from specarto_jax.policy.view import decode, timestep
from specarto_jax.survey import EnvState, TimeStep
from specarto_jax.types import TINY, static


class CoverageState(NamedTuple):
    env: EnvState
    bearings: Bearings


class CoverageTask(SurveyTask):
    """A ``Task`` of real surveys for the shipped policy. The environment's own observation and reward go unused.

    Attributes:
        reward: its weights.
    """

    reward: CoverageReward = static(CoverageReward())

    @property
    def design(self) -> str:
        return "coverage"

    def actor(self, widths: tuple[int, ...]) -> CoverageActor:  # type: ignore[override]
        return CoverageActor(widths)

    def reset(self, keys: Key[Array, " envs"], chunk: int) -> tuple[CoverageState, TimeStep]:  # type: ignore[override]
        def first(env: EnvState) -> tuple[CoverageState, TimeStep]:
            bearings = Bearings.at_start(self.env.surveyor, env.survey)
            state = CoverageState(env, bearings.caught_up(self.env.surveyor, env.survey, jnp.array(True)))
            return state, self._timestep(state, jnp.float32(0))

        return jax.vmap(first)(super().reset(keys, chunk)[0])

    def step(  # type: ignore[override]
        self, states: CoverageState, actions: Int[Array, " envs"], clock: Array, chunk: int
    ) -> tuple[CoverageState, TimeStep]:
        config = self.env.surveyor.config
        moved, _ = self.flown(states.env, decode(actions, config), clock, chunk)
        return jax.vmap(self._settle, (0, 0, None))(states, moved, config.is_due(clock + 1))

    def metrics(self, states: CoverageState) -> dict[str, Float[Array, " envs"]]:  # type: ignore[override]
        return super().metrics(states.env)

    def _settle(self, before: CoverageState, env: EnvState, mapped: Array) -> tuple[CoverageState, TimeStep]:
        surveyor, earlier = self.env.surveyor, before.bearings
        after = CoverageState(env, earlier.caught_up(surveyor, env.survey, mapped))
        log_fall = jnp.log((before.env.nmse + TINY) / (env.nmse + TINY))
        sensing = sensing_shares(surveyor.config)[env.survey.width]
        coverages, last = (earlier.coverage, after.bearings.coverage), ~surveyor.action_mask(env.survey).any()
        reward = self.reward(*coverages, earlier.stake, env.survey.lattice, log_fall, sensing, last)
        return after, self._timestep(after, reward)

    def _timestep(self, state: CoverageState, reward: Float[Array, ""]) -> TimeStep:
        return timestep(state.bearings.observation(self.env.surveyor, state.env.survey), reward)
