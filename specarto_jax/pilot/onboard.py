"""The compiled steps that ``Pilot`` calls. The map update is apart from the rest, so that it compiles once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from specarto_jax.mapping.cpu_tuning import tuned_for
from specarto_jax.mapping.result import Summary, summarise
from specarto_jax.numerics.staging import stage
from specarto_jax.survey import Action, Planner, Surveyor, SurveyState
from specarto_jax.survey.outlook import expected_std_share
from specarto_jax.survey.planners import fly_blind
from specarto_jax.survey.targets import Target
from specarto_jax.types import Measurements, Reconstructor

start = stage("spare")(Surveyor.start)


def _as_suits_the_method(step: Callable[..., SurveyState]) -> Callable[..., SurveyState]:
    """A step of ``Surveyor`` that maps: stage by stage if the method is made for that, else as one program."""
    at_once = stage()(step)

    def run(surveyor: Surveyor, state: SurveyState, *rest: Any) -> SurveyState:
        if not surveyor.method.staged:
            return at_once(surveyor, state, *rest)
        with tuned_for(len(state.measurements.cells)):
            return jax.block_until_ready(step(surveyor, state, *rest))

    return run


refresh, remap = _as_suits_the_method(Surveyor.refresh), _as_suits_the_method(Surveyor.remap)


@stage()
def under_way(state: SurveyState, home: Int[Array, " 2"], moves: Int[Array, ""]) -> SurveyState:
    """A first state, as if so many moves had brought it here from ``home``."""
    return state._replace(lattice=state.lattice.with_home(home), taken=state.taken.at[1, -1].set(moves))


@stage()
def first_memory(surveyor: Surveyor, planner: Planner, state: SurveyState) -> Any:
    return planner.init(surveyor, state)


_RECORDED = ("node", "slot", "taken", "width", "measurements", "visits")


@stage()
def _recorded(surveyor: Surveyor, state: SurveyState, action: Array, row: Array, place: Array) -> dict[str, Any]:
    after = surveyor.record(state, Action(*action), row, ~jnp.isnan(row), place)
    return {name: getattr(after, name) for name in _RECORDED}


def record(
    surveyor: Surveyor,
    state: SurveyState,
    action: Int[np.ndarray, " 3"],
    row: Float[np.ndarray, " bands"],
    place: Float[np.ndarray, " 2"],
) -> SurveyState:
    """Only what changes goes in and out, since every array costs time and each that comes back is copied."""
    rules_alone, without_map = Surveyor(Reconstructor(), surveyor.config), state._replace(ensemble=None)  # type: ignore[arg-type]
    return state._replace(**_recorded(rules_alone, without_map, action, row, place))


@stage()
def decide(
    surveyor: Surveyor, planner: Planner, state: SurveyState, memory: Any, seed: Array
) -> tuple[Target, Any, Int[Array, " 5"]]:
    """The last result is one array for the host: the action, its window's first band, and whether to stop."""
    state = surveyor.retarget(state)
    action, memory = planner.act(surveyor, state, memory, jax.random.fold_in(jax.random.key(seed), state.slot))
    decision = jnp.stack([*action, jnp.argmax(surveyor.order(state, action)[1]), surveyor.done(state)])
    return state.target, memory, decision


@stage()
def summary(surveyor: Surveyor, state: SurveyState) -> Summary:
    return summarise(surveyor.method, state.ensemble, state.measurements, surveyor.reach)


@stage("shape")
def std_share(surveyor: Surveyor, state: SurveyState, further: Measurements, shape: tuple[int, int]) -> Array:
    joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), state.measurements, further)
    return expected_std_share(state, state._replace(measurements=joined), shape, surveyor.config.step)


@stage()
def plan(surveyor: Surveyor, planner: Planner, state: SurveyState) -> tuple[Measurements, Array]:
    """The readings that the flight would take, and how many."""
    final, _ = fly_blind(surveyor, planner, state)
    return final.measurements, final.slot
