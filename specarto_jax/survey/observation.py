"""What the actor sees."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from specarto_jax.survey.lattice import around
from specarto_jax.survey.surveyor import Surveyor, SurveyState
from specarto_jax.types import TINY

_PATCH = 7  # nodes on a side of the uncertainty seen around the drone
PROGRESS_FEATURES = slice(10, 14)  # of the four moves that go somewhere
FEATURES = 18 + _PATCH**2


class Observation(NamedTuple):
    features: Float[Array, " features"]
    action_mask: Bool[Array, " actions"]


def progress_by_move(state: SurveyState) -> Float[Array, " 5"]:
    """+1 for a move that shortens the path to the target, −1 for one that lengthens it, else 0."""
    distances = around(state.target.distances, state.node)
    return jnp.sign(distances[0] - distances) * state.lattice.legal[:, state.node[0], state.node[1]].astype(jnp.float32)


def observe(surveyor: Surveyor, state: SurveyState) -> Observation:
    """The drone's status and the target's context. A function of what is on board, so the true map cannot enter."""
    config, target, (row, col) = surveyor.config, state.target, state.node
    sides = jnp.array(state.lattice.useful.shape)
    spatial = state.uncertainty.mean(-1) * state.lattice.useful
    patch = jax.lax.dynamic_slice(jnp.pad(spatial * ~state.visits.any(-1), _PATCH // 2), (row, col), (_PATCH, _PATCH))
    nearby = jnp.maximum(patch.max(), spatial[target.node[0], target.node[1]]) + TINY
    next_nodes = patch[jnp.array([4, 2, 3, 3]), jnp.array([3, 3, 4, 2])]
    offset = target.node - state.node
    status = [
        1 - surveyor.energy(state) / max(config.energy_j, TINY),
        jnp.array(config.widths)[state.width] / max(config.widths),
        state.uncertainty[target.node[0], target.node[1], target.band] / (state.uncertainty.max() + TINY),
        nearby / (spatial.max() + TINY),
        target.distances[row, col] / sides.sum(),
        target.band / config.bands,
    ]
    parts = [
        2 * state.node / sides - 1,
        jnp.stack(status),
        offset / jnp.maximum(jnp.abs(offset).sum(), 1),
        progress_by_move(state)[1:],
        2 * jnp.sqrt(next_nodes / (next_nodes.max() + TINY)) - 1,
        jnp.sqrt(patch / nearby).ravel(),
    ]
    return Observation(jnp.concatenate(parts), surveyor.action_mask(state).ravel())


def observe_as_in_paper(surveyor: Surveyor, state: SurveyState) -> Observation:
    """Position, energy and width; the bare uncertainty about the drone and at the target; and where that is."""
    config, target, (row, col) = surveyor.config, state.target, state.node
    sides, offset = jnp.array(state.lattice.useful.shape), target.node - state.node
    around_it = jax.lax.dynamic_slice(jnp.pad(state.uncertainty.mean(-1), _PATCH // 2), (row, col), (_PATCH, _PATCH))
    parts = [
        state.node / sides,
        1 - surveyor.energy(state) / max(config.energy_j, TINY),
        jnp.array(config.widths)[state.width] / max(config.widths),
        around_it,
        state.uncertainty[target.node[0], target.node[1], target.band],
        offset / jnp.maximum(jnp.abs(offset).sum(), 1),
        target.distances[row, col] / sides.sum(),
        target.band / config.bands,
    ]
    return Observation(jnp.concatenate([jnp.ravel(part) for part in parts]), surveyor.action_mask(state).ravel())
