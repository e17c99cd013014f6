"""Planners that need no training."""

from __future__ import annotations

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from specarto_jax.pytree import Pytree
from specarto_jax.survey.lattice import around, lowest_node, path_distances
from specarto_jax.survey.observation import progress_by_move
from specarto_jax.survey.surveyor import Action, Surveyor, SurveyState

_LIKING_FOR_WIDTH = 1e-3  # only breaks ties between moves
_STOPS = 3  # waypoints on a pass: with one in the middle, it comes back to its lane after an obstacle
_MARGIN = 0.06  # of a pass, left out at each end
_ACROSS_SHARE, _ALONG_SHARE = 0.8, 0.9  # of the sides, that are flown between the passes and in each
_MOST_SKIPPED = 8  # waypoints in one slot


class Planner(Pytree):
    """Chooses actions from what is on board."""

    # The share of a flight's readings that its map may lack. A ``Pilot`` then refits the default method less often.
    stale_share: ClassVar[float] = 0.0

    def for_stale_maps(self) -> Planner:
        """An equivalent for a map that is refitted only as often as ``stale_share`` asks."""
        return self

    def init(self, surveyor: Surveyor, state: SurveyState) -> Any:
        """Get ready to fly.

        Args:
            surveyor: the method and the rules.
            state: what is on board.

        Returns:
            What the planner remembers between slots: a pytree.
        """
        return ()

    def act(self, surveyor: Surveyor, state: SurveyState, memory: Any, key: PRNGKeyArray) -> tuple[Action, Any]:
        """Choose what to do.

        Args:
            surveyor: the method and the rules.
            state: what is on board.
            memory: from ``init`` or the last slot.
            key: of the random draws.

        Returns:
            An action that the mask allows, while there is one, and the memory.
        """
        raise NotImplementedError

    def act_in_step(
        self, surveyor: Surveyor, state: SurveyState, memory: Any, key: PRNGKeyArray, clock: Int[Array, ""]
    ) -> tuple[Action, Any]:
        """``act`` for one of a batch, whose shared clock lets costly work wait until it is due.

        Args:
            surveyor: the method and the rules.
            state: what is on board.
            memory: from ``init`` or the last slot.
            key: of the random draws.
            clock: the unbatched count of slots flown.

        Returns:
            As for ``act``.
        """
        return self.act(surveyor, state, memory, key)


class ClockedPlanner(Planner):
    """Does its costly work at map updates, by a clock that a batch can share."""

    def act_at(
        self, surveyor: Surveyor, state: SurveyState, memory: Any, key: PRNGKeyArray, clock: Int[Array, ""]
    ) -> tuple[Action, Any]:
        """What both ``act`` and ``act_in_step`` do.

        Args:
            surveyor: the method and the rules.
            state: what is on board.
            memory: from ``init`` or the last slot.
            key: of the random draws.
            clock: the unbatched count of slots flown.

        Returns:
            As for ``act``.
        """
        raise NotImplementedError

    def act(self, surveyor: Surveyor, state: SurveyState, memory: Any, key: PRNGKeyArray) -> tuple[Action, Any]:
        return self.act_at(surveyor, state, memory, key, state.slot)

    def act_in_step(
        self, surveyor: Surveyor, state: SurveyState, memory: Any, key: PRNGKeyArray, clock: Int[Array, ""]
    ) -> tuple[Action, Any]:
        if type(self).act is not ClockedPlanner.act:
            return self.act(surveyor, state, memory, key)  # a subclass's own
        return self.act_at(surveyor, state, memory, key, clock)


def best_allowed(surveyor: Surveyor, state: SurveyState, preference: Float[Array, " 5"]) -> Action:
    """The allowed move that is liked best, with the widest window that the budget leaves."""
    widths = jnp.array(surveyor.config.widths)
    merit = preference[:, None] + _LIKING_FOR_WIDTH * widths / widths.max()
    return surveyor.decode(state, jnp.argmax(jnp.where(surveyor.action_mask(state), merit, -jnp.inf)))


def fly_blind(surveyor: Surveyor, planner: Planner, state: SurveyState) -> tuple[SurveyState, Action]:
    """The rest of a flight as it would go if no reading changed the map: where it ends, and an action for each slot."""

    def slot(carry: tuple[SurveyState, Any], _: None) -> tuple[tuple[SurveyState, Any], Action]:
        state, memory = carry
        action, memory = planner.act(surveyor, state, memory, jax.random.key(state.slot))
        window = surveyor.order(state, action)[1]
        return (surveyor.record(state, action, 0.0 * window, window), memory), action

    (state, _), actions = jax.lax.scan(slot, (state, planner.init(surveyor, state)), length=surveyor.config.horizon)
    return state, actions


class RandomPlanner(Planner):
    """Any allowed move and width, with equal odds."""

    def act(self, surveyor: Surveyor, state: SurveyState, memory: Any, key: PRNGKeyArray) -> tuple[Action, Any]:
        logits = jnp.where(surveyor.action_mask(state), 0.0, -1e9).ravel()
        return surveyor.decode(state, jax.random.categorical(key, logits)), memory


class GreedyPlanner(Planner):
    """A shortest path to the target, sensing the widest window."""

    def act(self, surveyor: Surveyor, state: SurveyState, memory: Any, key: PRNGKeyArray) -> tuple[Action, Any]:
        return best_allowed(surveyor, state, progress_by_move(state)), memory


class _Leg(NamedTuple):
    number: Int[Array, ""]
    distances: Int[Array, "node_rows node_cols"]


class LawnmowerPlanner(Planner):
    """As many even passes as the budget allows, stepping the widest window across the spectrum.

    Attributes:
        by_columns: whether the passes run down the columns, not along the rows.
        extra_passes: beyond those that the budget is sure to allow.
    """

    stale_share: ClassVar[float] = 0.5
    by_columns: bool = False
    extra_passes: int = 0

    def init(self, surveyor: Surveyor, state: SurveyState) -> _Leg:
        return self._leg(surveyor, state, jnp.int32(0))

    def act(self, surveyor: Surveyor, state: SurveyState, memory: _Leg, key: PRNGKeyArray) -> tuple[Action, _Leg]:
        def arrived(leg: _Leg) -> Array:
            # Obstacles can put several waypoints on one node; in a pocket of one node, all of them.
            return (leg.distances[state.node[0], state.node[1]] == 0) & (leg.number < memory.number + _MOST_SKIPPED)

        memory = jax.lax.while_loop(arrived, lambda leg: self._leg(surveyor, state, leg.number + 1), memory)
        distances = around(memory.distances, state.node)
        action = best_allowed(surveyor, state, jnp.sign(distances[0] - distances).astype(jnp.float32))
        bands, width = surveyor.config.bands, max(surveyor.config.widths)
        stops = -(-bands // width) + 1
        first = jnp.round(state.slot % stops * (bands - width) / (stops - 1)).astype(jnp.int32)
        return action._replace(band=first + width // 2), memory

    def _leg(self, surveyor: Surveyor, state: SurveyState, index: Int[Array, ""]) -> _Leg:
        config, lattice = surveyor.config, state.lattice
        rows, cols = lattice.useful.shape
        sides = jnp.array([rows, cols])
        across, along = jnp.where(self.by_columns, sides[::-1], sides)
        moves = min(config.horizon, config.energy_j / max(surveyor.costs[1].max(), 1e-9))
        moves -= config.return_home * (rows + cols) / 4
        affordable = (moves - _ACROSS_SHARE * across) // (_ALONG_SHARE * along)
        passes = jnp.clip(affordable + self.extra_passes, 1, across).astype(jnp.int32)
        lap, stage = jnp.divmod(index, _STOPS * passes)
        lane, stop = jnp.divmod(stage, _STOPS)
        # With energy to spare, it comes back between its earlier passes.
        offset = jnp.where(lap % 2, passes - lane - 1.0, lane + 0.5)
        stop = jnp.where((lane + lap * passes) % 2, _STOPS - 1 - stop, stop)
        goal = jnp.stack([offset / passes, _MARGIN + (1 - 2 * _MARGIN) / (_STOPS - 1) * stop])
        goal = jnp.where(self.by_columns, goal[::-1], goal)
        # Begin in the corner nearest home.
        home = lowest_node(lattice.to_home) / sides
        row, col = jnp.where(home > 0.5, 1 - goal, goal) * sides - 0.5
        gap = jnp.abs(jnp.arange(rows) - row)[:, None] + jnp.abs(jnp.arange(cols) - col)
        node = lowest_node(jnp.where(lattice.reachable, gap, jnp.inf))
        return _Leg(index, path_distances(lattice.legal, node))
