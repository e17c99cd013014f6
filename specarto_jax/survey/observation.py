"""What the actor sees."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from specarto_jax.survey.lattice import MOVES, Node, around
from specarto_jax.survey.surveyor import Surveyor, SurveyState
from specarto_jax.types import TINY

_PATCH = 7  # nodes on a side of the uncertainty seen around the drone


class Observation(NamedTuple):
    """What an agent is shown in one slot.

    Attributes:
        features: its network's input. In an ``Environment`` they are the fields of a ``Sight`` laid end to end.
        action_mask: true for the actions that break no rule.
    """

    features: Any
    action_mask: Bool[Array, "*batch actions"]


def _flat(fields: tuple[Array, ...]) -> Float[Array, " features"]:
    return jnp.concatenate([jnp.ravel(field) for field in fields])


class Sight(NamedTuple):
    """The drone's status and the target's context, by name. Each lies within about ±1.

    Attributes:
        position: on the map.
        battery: the share that is left.
        width: the last that was sensed, over the widest.
        target_uncertainty: over the largest.
        nearby_uncertainty: the highest about the drone or at the target, over the largest.
        target_distance: along the path.
        target_band: over the number of bands.
        target_direction: in rows and columns.
        progress: towards the target, by each move that goes somewhere.
        uncertainty_ahead: where each of those ends.
        uncertainty_around: at the nodes not yet visited.
    """

    position: Float[Array, " 2"]
    battery: Float[Array, ""]
    width: Float[Array, ""]
    target_uncertainty: Float[Array, ""]
    nearby_uncertainty: Float[Array, ""]
    target_distance: Float[Array, ""]
    target_band: Float[Array, ""]
    target_direction: Float[Array, " 2"]
    progress: Float[Array, " 4"]
    uncertainty_ahead: Float[Array, " 4"]
    uncertainty_around: Float[Array, "7 7"]

    def flat(self) -> Float[Array, " features"]:
        """The fields laid end to end."""
        return _flat(self)

    @classmethod
    def blank(cls) -> Sight:
        """All zero."""
        pair, moves = (2,), (len(MOVES) - 1,)
        shapes = {"position": pair, "target_direction": pair, "progress": moves, "uncertainty_ahead": moves}
        sizes = shapes | {"uncertainty_around": (_PATCH, _PATCH)}
        return cls(*(jnp.zeros(sizes.get(name, ())) for name in cls._fields))


class PaperSight(NamedTuple):
    """The paper's observation. Its uncertainties are not scaled."""

    position: Float[Array, " 2"]
    battery: Float[Array, ""]
    width: Float[Array, ""]
    uncertainty_around: Float[Array, "7 7"]
    target_uncertainty: Float[Array, ""]
    target_direction: Float[Array, " 2"]
    target_distance: Float[Array, ""]
    target_band: Float[Array, ""]


def progress_by_move(state: SurveyState) -> Float[Array, " 5"]:
    """+1 for a move that shortens the path to the target, −1 for one that lengthens it, else 0."""
    distances = around(state.target.distances, state.node)
    return jnp.sign(distances[0] - distances) * state.lattice.legal[:, state.node[0], state.node[1]].astype(jnp.float32)


def _about(grid: Float[Array, "node_rows node_cols"], node: Node) -> Float[Array, "7 7"]:
    return jax.lax.dynamic_slice(jnp.pad(grid, _PATCH // 2), (node[0], node[1]), (_PATCH, _PATCH))


def _paper_sight(surveyor: Surveyor, state: SurveyState) -> PaperSight:
    config, target = surveyor.config, state.target
    sides, offset = jnp.array(state.lattice.useful.shape), target.node - state.node
    return PaperSight(
        position=state.node / sides,
        battery=1 - surveyor.energy(state) / max(config.energy_j, TINY),
        width=jnp.array(config.widths)[state.width] / max(config.widths),
        uncertainty_around=_about(state.uncertainty.mean(-1), state.node),
        target_uncertainty=state.uncertainty[target.node[0], target.node[1], target.band],
        target_direction=offset / jnp.maximum(jnp.abs(offset).sum(), 1),
        target_distance=target.distances[state.node[0], state.node[1]] / sides.sum(),
        target_band=target.band / config.bands,
    )


def sight(surveyor: Surveyor, state: SurveyState) -> Sight:
    """An observation's features by name. They are a function of what is on board, so the true map cannot enter.

    Args:
        surveyor: the method and the rules.
        state: what is on board.

    Returns:
        What ``observe`` lays end to end.
    """
    bare, target = _paper_sight(surveyor, state), state.target.node
    spatial = state.uncertainty.mean(-1) * state.lattice.useful
    patch = _about(spatial * ~state.visits.any(-1), state.node)
    nearby = jnp.maximum(patch.max(), spatial[target[0], target[1]]) + TINY
    ahead = patch[tuple((_PATCH // 2 + MOVES[1:]).T)]
    return Sight(
        position=2 * bare.position - 1,
        battery=bare.battery,
        width=bare.width,
        target_uncertainty=bare.target_uncertainty / (state.uncertainty.max() + TINY),
        nearby_uncertainty=nearby / (spatial.max() + TINY),
        target_distance=bare.target_distance,
        target_band=bare.target_band,
        target_direction=bare.target_direction,
        progress=progress_by_move(state)[1:],
        uncertainty_ahead=2 * jnp.sqrt(ahead / (ahead.max() + TINY)) - 1,
        uncertainty_around=jnp.sqrt(patch / nearby),
    )


def observe(surveyor: Surveyor, state: SurveyState) -> Observation:
    """What an agent that flies to targets is shown.

    Args:
        surveyor: the method and the rules.
        state: what is on board.

    Returns:
        The features of ``sight``, and the allowed actions.
    """
    return Observation(sight(surveyor, state).flat(), surveyor.action_mask(state).ravel())


def observe_as_in_paper(surveyor: Surveyor, state: SurveyState) -> Observation:
    return Observation(_flat(_paper_sight(surveyor, state)), surveyor.action_mask(state).ravel())
