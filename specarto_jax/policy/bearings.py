"""What the shipped policy keeps in mind in a real survey, taken from what is on board."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.policy.coverage import Coverage, Nodes
from specarto_jax.policy.goal import Goal
from specarto_jax.policy.view import Position, look
from specarto_jax.survey import Observation, Surveyor, SurveyState
from specarto_jax.survey.lattice import MOVES
from specarto_jax.survey.outlook import gap
from specarto_jax.types import TINY
from specarto_jax.uncertainty import map_variance


class Bearings(NamedTuple):
    coverage: Coverage
    roughness: Nodes  # as of the last map update
    goal: Goal  # likewise
    position: Position
    slot: Int[Array, ""]

    @classmethod
    def at_start(cls, surveyor: Surveyor, state: SurveyState) -> Bearings:
        """Readings of earlier flights count as moves of this one, so it flies between their lanes."""
        config, rows = surveyor.config, len(state.measurements.cells)
        moves = _moves_left(surveyor, state) + state.measurements.used.sum()
        blank = Coverage.blank(state.lattice, jnp.maximum(moves, 1), config.bands)
        coverage = jax.lax.cond(
            state.measurements.used.any(), lambda: _with_rows(surveyor, state, blank, 0, rows), lambda: blank
        )
        position = Position(state.lattice, state.node, jnp.int32(0), jnp.float32(1))
        return cls(coverage, jnp.zeros_like(coverage.density), Goal.none(state.lattice), position, state.slot)

    @property
    def stake(self) -> Nodes:
        return self.coverage.stake(self.roughness, self.position.lattice.useful)

    def caught_up(self, surveyor: Surveyor, state: SurveyState, mapped: Bool[Array, ""]) -> Bearings:
        """With the readings since, and the map's error bars and a new goal if it has just been ``mapped``."""
        coverage, lattice = _with_rows(surveyor, state, self.coverage, self.slot, state.slot), state.lattice
        moves = _moves_left(surveyor, state)

        def from_the_map() -> tuple[Nodes, Goal]:
            variance = map_variance(surveyor.method, state.ensemble, state.measurements, lattice.axes, surveyor.reach)
            roughness = jnp.nan_to_num(variance.mean(-1) / state.measurements.level**2) / gap(coverage.density)
            stake = coverage.stake(roughness, lattice.useful)
            return roughness, Goal.chosen(coverage, stake, lattice, state.node, moves)

        last_move = jnp.argmax((state.node - self.position.node == MOVES).all(1))
        position = Position(lattice, state.node, last_move, moves / (moves + state.slot + TINY))
        roughness, goal = jax.lax.cond(mapped, from_the_map, lambda: (self.roughness, self.goal))
        now = Bearings(coverage, roughness, goal, position, state.slot)
        return now._replace(coverage=coverage.scented(lattice, now.stake))

    def observation(self, surveyor: Surveyor, state: SurveyState) -> Observation:
        return look(self.coverage, self.stake, self.goal, self.position, surveyor.action_mask(state), surveyor.config)


def _moves_left(surveyor: Surveyor, state: SurveyState) -> Float[Array, ""]:
    config = surveyor.config
    by_battery = (config.energy_j - surveyor.energy(state)) / max(surveyor.costs[1].max(), 1e-9)
    return jnp.clip(by_battery, 0, config.horizon - state.slot)


def _with_rows(
    surveyor: Surveyor, state: SurveyState, coverage: Coverage, first: Array | int, end: Array | int
) -> Coverage:
    readings, corner = state.measurements, state.lattice.cell(jnp.zeros(2, int))
    # In decibels a quiet band is as much to be mapped as a loud one.
    values = readings.sensed * 1.0 if surveyor.method.decibels else readings.values

    def add(row: Array, so_far: Coverage) -> Coverage:
        place = (readings.cells[row] - corner) / surveyor.config.step
        return so_far.with_reading(place, values[row], readings.sensed[row])

    # Taken afresh, since a pilot may have changed the readings' unit.
    rows = jnp.arange(len(values))[:, None]
    strongest = values.max(0, initial=0, where=(rows < first) | (rows >= end))
    return jax.lax.fori_loop(first, end, add, coverage._replace(strongest=strongest))
