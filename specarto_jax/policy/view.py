"""What the shipped actor sees: the ground about the drone, finely near and coarsely far, and each window."""

from __future__ import annotations

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.policy.coverage import QUIET_WORTH, READ, UNREAD, Coverage, Nodes, say
from specarto_jax.policy.goal import Goal
from specarto_jax.scenes.scene import band_window
from specarto_jax.survey import Action, Observation, SurveyConfig, TimeStep
from specarto_jax.survey.lattice import MOVES, Lattice, Node, around
from specarto_jax.types import TINY

_EDGES = np.array([0.5, 1.5, 2.5, 3.5, 5.5, 9.5, 17.5], np.float32)  # of the rings of the view, in lanes' nodes
_EDGES = np.concatenate([-_EDGES[::-1], _EDGES])
_WORTH_UNIT = 25.0  # brings a window's usual share of the bands' worth to about one
_READ_ONCE = 0.3  # the count below which a band is as good as unread
# These bring each input's usual range to about ±1. The shipped weights were trained with them.
_SLOPE_GAIN, _STEEPEST, _USUAL_SCENT = 10, 2, 4
_USUAL_JOURNEY, _LONGEST_JOURNEY, _LOG_UNIT, _LOG_ERRORS = 10, 4, 2, (-2, 4)
MOVE_FEATURES, STATUS_FEATURES = 6, 8


class View(NamedTuple):
    ground: Float[Array, "*batch 13 13 2"]  # how much is at stake, and how much can be flown over
    moves: Float[Array, "*batch 4 6"]  # of those that go somewhere
    windows: Float[Array, "*batch widths bands 6"]
    status: Float[Array, "*batch 8"]

    def flat(self) -> Float[Array, " features"]:
        """For the critic, which has no use for each window."""
        return jnp.concatenate([self.ground.ravel(), self.moves.ravel(), self.windows.mean((0, 1), float), self.status])


class Position(NamedTuple):
    lattice: Lattice
    node: Node
    last_move: Int[Array, ""]
    left: Float[Array, ""]  # share of the battery


def _pooling(count: int, here: Array, spread: Array) -> Float[Array, "13 nodes"]:
    """The share of each ring's width that each row or column fills."""
    edges, offsets = _EDGES[:, None] * spread, np.arange(count) - here
    overlap = jnp.minimum(edges[1:], offsets + 0.5) - jnp.maximum(edges[:-1], offsets - 0.5)
    return jnp.maximum(overlap, 0) / (edges[1:] - edges[:-1])


def _windows(coverage: Coverage, config: SurveyConfig) -> Float[Array, "widths bands 6"]:
    widths, counts = np.array(config.widths)[:, None], coverage.counts
    masks = band_window(jnp.arange(config.bands), jnp.asarray(widths), config.bands) * 1.0
    by_band = [coverage.power, counts < _READ_ONCE, 1 / (1 + counts), (coverage.power + QUIET_WORTH) / (1 + counts)]
    power, unread, thin, worth = jnp.moveaxis(masks @ jnp.stack(by_band, -1), -1, 0)
    width = jnp.broadcast_to(2 * widths / widths.max() - 1.5, power.shape)
    relative = [jnp.sqrt(each / (each.max() + TINY)) for each in (power, thin)]
    relative.append(jnp.log(1 + _WORTH_UNIT * worth / (coverage.power + QUIET_WORTH).sum()))
    # Each is shifted and stretched to about ±1.
    return jnp.stack([2 * say(power) - 1, 3 * unread / widths.max(), 2 * width, *(2 * r - 1 for r in relative)], -1)


def look(
    coverage: Coverage,
    stake: Nodes,
    goal: Goal,
    position: Position,
    allowed: Bool[Array, "5 widths"],
    config: SurveyConfig,
) -> Observation:
    """A function of the readings and of the map's own error bars, so the true map cannot enter."""
    lattice, node = position.lattice, position.node
    need = goal.directness * stake * jnp.clip((coverage.squared_gap - 1) / (UNREAD - 1), 0, 1)
    down, right = (_pooling(count, at, coverage.spread) for count, at in zip(need.shape, node))
    ground = down @ jnp.stack([need, lattice.reachable]) @ right.T
    scent, density, to_goal = (around(grid, node) for grid in (coverage.scent, coverage.density, goal.distances))
    slope = scent[1:] / (scent[0] + TINY) - 1
    moves = [
        lattice.legal[1:, node[0], node[1]],
        jnp.clip(_SLOPE_GAIN * coverage.spread * slope, -_STEEPEST, _STEEPEST),
        jnp.log(1 + density[1:]),
        np.arange(1, len(MOVES)) == position.last_move,
        jnp.sign(to_goal[0] - to_goal[1:]),
        around(lattice.useful, node)[1:],
    ]
    unread = (lattice.useful & (coverage.squared_gap > READ)).sum() / (lattice.useful.sum() + TINY)
    status = [2 * position.left - 1, 2 * unread - 1, jnp.log(coverage.spread), scent[0] / _USUAL_SCENT, coverage.lit]
    status += [
        jnp.log(1 + goal.worth) / _LOG_UNIT,
        jnp.minimum(to_goal[0] / (_USUAL_JOURNEY * coverage.spread), _LONGEST_JOURNEY),
        jnp.clip(coverage.log_error(stake), *_LOG_ERRORS) / _LOG_UNIT,
    ]
    # PPO keeps every view of a batch of episodes, and these two are most of its memory.
    ground, windows = (each.astype(jnp.float16) for each in (jnp.moveaxis(ground, 0, -1), _windows(coverage, config)))
    view = View(ground, jnp.stack(moves, -1), windows, jnp.stack(status))
    # A hover leaves the view much as it was, so it could be chosen again and again. Over a building it reads nothing.
    may_hover = (lattice.useful[node[0], node[1]] & (position.last_move != 0)) | ~allowed[1:].any()
    allowed = allowed.at[0].set(allowed[0] & may_hover)
    return Observation(view, jnp.repeat(allowed.ravel(), config.bands))  # type: ignore[arg-type]


def timestep(observation: Observation, reward: Float[Array, ""]) -> TimeStep:
    """Of a training task. The critic sees what the actor does."""
    view = cast(View, observation.features)
    return TimeStep(observation, view.flat(), reward, ~observation.action_mask.any())


def decode(index: Int[Array, "*envs"], config: SurveyConfig) -> Action:
    """An action is ``(move · len(widths) + width) · bands + band``."""
    rest, band = jnp.divmod(index, config.bands)
    return Action(*jnp.divmod(rest, len(config.widths)), band)
