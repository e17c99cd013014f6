"""A whole survey as one ``scan``."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from specarto_jax.scenes.scene import Scene
from specarto_jax.survey.environment import Environment, EnvState
from specarto_jax.survey.planners import Planner


class Trace(NamedTuple):
    """The flight after each slot. Slots past the end repeat the last, and are not ``flown``.

    Attributes:
        cell: where the drone is.
        energy_j: spent so far.
        nmse: as of the last map update.
        reward: for the slot.
        flown: whether the slot was.
    """

    cell: Int[Array, "*slots 2"]
    energy_j: Float[Array, "*slots"]
    nmse: Float[Array, "*slots"]
    reward: Float[Array, "*slots"]
    flown: Bool[Array, "*slots"]


def fly_slot(
    env: Environment, planner: Planner, state: EnvState, memory: Any, clock: Int[Array, ""]
) -> tuple[tuple[EnvState, Any], Trace]:
    """Plan and take one step."""
    key = jax.random.fold_in(state.key, ~clock)
    action, memory = planner.act_in_step(env.surveyor, state.survey, memory, key, clock)
    after, timestep = env.step(state, action, clock)
    survey = after.survey
    flown = survey.slot > state.survey.slot
    return (after, memory), Trace(
        survey.lattice.cell(survey.node), env.surveyor.energy(survey), after.nmse, timestep.reward, flown
    )


@jax.jit
def run_episode(
    env: Environment, planner: Planner, key: PRNGKeyArray, scene: Scene, start: Int[Array, " 2"] | None = None
) -> tuple[EnvState, Trace]:
    """Fly until the budget or the horizon is spent. The final state's map holds every reading.

    Args:
        env: the simulator.
        planner: chooses the actions.
        key: of the random draws.
        scene: the true map.
        start: the cell of take-off. By default one at random.

    Returns:
        The final state, and the trace.
    """
    state, _ = env.reset(key, scene, start)
    clocks = jnp.arange(env.surveyor.config.whole_rounds)
    carry = state, planner.init(env.surveyor, state.survey)
    (state, _), trace = jax.lax.scan(lambda carry, clock: fly_slot(env, planner, *carry, clock), carry, clocks)
    return state, trace
