"""The default planner: it keeps a route for the whole rest of the battery, and improves it as the map changes."""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from specarto_jax.survey.lattice import MOVES, around
from specarto_jax.survey.outlook import Outlook, make_outlook
from specarto_jax.survey.planners import ClockedPlanner, LawnmowerPlanner, best_allowed, fly_blind
from specarto_jax.survey.route_moves import Route, Routes, vary, walk
from specarto_jax.survey.surveyor import Action, Surveyor, SurveyState
from specarto_jax.survey.windows import BandOutlook, band_outlook, bands_stand_apart, window_for_spectrum, window_gains
from specarto_jax.types import static

_HOVER_FROM = 1.6  # windows needed to hear everything, from which on a second one at the same place pays
_EVENNESS_A_WINDOW = 1.5  # many carriers are rough in many places, so the route can favour none of them much
_LIKING_FOR_NEW = 0.1  # of a node not yet visited: it only breaks ties, where the route says nothing
_MORE_ROUNDS = 8 / 3  # after each of fewer refits; without them a flight ends 0.06 dB worse
_WINDOW_DRAW = 99  # folded into a slot's key
_ROUNDING_MOVES = 1e-4


class RoutePlanner(ClockedPlanner):
    """Local search over whole routes, from the best of several lawnmower patterns.

    Among many carriers it senses the bands that are least known there. A hover costs far less than a move, so unless
    ``hovers`` is off it spends the slots that the battery would leave unused on second windows.

    Attributes:
        candidates: routes tried in one round.
        rounds: after each map update.
        first_rounds: before take-off.
        evenness: how much of the mean stake every place has, for what the map cannot yet suspect.
        turn_cost: as a share of the expected error, for each turn.
        hovers: whether it may hover.
        heats: a search for each. It starts by taking routes that are worse by about this share, which gets it out of
            ruts.
    """

    stale_share: ClassVar[float] = 0.2  # it counts on every reading at once, and asks the map only what is rough
    candidates: int = static(48)
    rounds: int = static(12)
    first_rounds: int = static(150)
    evenness: float = 0.3
    turn_cost: float = static(0.0)
    hovers: bool = static(True)
    heats: tuple[float, ...] = static((0.0,))

    def for_stale_maps(self) -> RoutePlanner:
        return self.replace(rounds=round(_MORE_ROUNDS * self.rounds))

    def init(self, surveyor: Surveyor, state: SurveyState) -> Route:
        needed = self._windows_needed(surveyor, state)[1]
        outlook = self._outlook(surveyor, state, needed)
        end = _last_move(surveyor, state, self._hovers(surveyor, state, needed))
        seeds = [LawnmowerPlanner(by_columns=turn, extra_passes=extra) for turn in (False, True) for extra in (-1, 0)]
        routes = jax.lax.map(
            lambda seed: fly_blind(surveyor, seed, state)[1].move, jax.tree.map(lambda *x: jnp.array(x), *seeds)
        )
        best = routes[jnp.argmin(self._costs(surveyor, state, outlook, end, routes))]
        return self._improve(surveyor, state, outlook, end, best, jax.random.key(0), self.first_rounds)

    def act_at(
        self, surveyor: Surveyor, state: SurveyState, memory: Route, key: PRNGKeyArray, clock: Int[Array, ""]
    ) -> tuple[Action, Route]:
        by_band, needed = self._windows_needed(surveyor, state)
        hovers = self._hovers(surveyor, state, needed)
        end = _last_move(surveyor, state, hovers)

        def replan() -> Route:
            return self._improve(surveyor, state, self._outlook(surveyor, state, needed), end, memory, key, self.rounds)

        def if_mapped() -> Route:
            mapped = state.measurements.fresh.sum() < surveyor.config.update_every
            return jax.lax.cond(mapped & ~surveyor.done(state), replan, lambda: memory)

        if self.rounds:
            memory = jax.lax.cond(surveyor.config.is_due(clock) & (clock > 0), if_mapped, lambda: memory)
        # Hovers are spread evenly among the moves, and the route waits for each.
        hovering = (hovers > 0) & (hovers * state.taken[1].sum() > (end - state.slot) * (state.taken[0].sum() + 0.5))
        hovering &= state.lattice.useful[state.node[0], state.node[1]]
        move = jnp.where(hovering, 0, memory[state.slot])
        planned = (jnp.arange(len(MOVES)) == move) & (hovering | (state.slot < end))
        # Past the route's end, what energy is left goes on any move that the rules still allow.
        action = best_allowed(surveyor, state, planned + _LIKING_FOR_NEW * ~around(state.visits.any(-1), state.node))
        if by_band is None:
            band = window_for_spectrum(surveyor, state, action.width, jax.random.fold_in(key, _WINDOW_DRAW))
            action = action._replace(band=band)
        else:
            action = _with_best_window(surveyor, state, action, by_band)
        return action, jnp.where(hovering, jnp.roll(memory, 1), memory)

    def _windows_needed(self, surveyor: Surveyor, state: SurveyState) -> tuple[BandOutlook | None, Float[Array, ""]]:
        if not bands_stand_apart(surveyor, state):
            return None, jnp.float32(1)
        by_band = band_outlook(surveyor, state)
        return by_band, jnp.maximum(by_band.windows_needed(max(surveyor.config.widths)), 1)

    def _hovers(self, surveyor: Surveyor, state: SurveyState, needed: Array) -> Int[Array, ""]:
        """How many more to make: as many as use up the slots and the battery together."""
        (hover_j, move_j), slots = surveyor.costs.max(1), surveyor.config.horizon - state.slot
        if not self.hovers or hover_j > move_j / 2:
            return jnp.int32(0)
        hovers = (slots * move_j - _joules_left(surveyor, state)) / (move_j - hover_j)
        most = _joules_left(surveyor, state) / (move_j + hover_j) * jnp.minimum(needed - 1, 1)
        return (jnp.clip(hovers, 0, most) * (needed > _HOVER_FROM)).astype(jnp.int32)

    def _outlook(self, surveyor: Surveyor, state: SurveyState, needed: Array) -> Outlook:
        return make_outlook(surveyor, state, self.evenness + _EVENNESS_A_WINDOW * (needed - 1))

    def _costs(
        self, surveyor: Surveyor, state: SurveyState, outlook: Outlook, end: Array, routes: Routes
    ) -> Float[Array, " candidates"]:
        slots = jnp.arange(routes.shape[1])
        nodes, legal = walk(state.lattice, state.node, routes, (slots >= state.slot) & (slots < end))
        visited = jnp.zeros((len(routes), len(outlook.influence))).at[jnp.arange(len(routes))[:, None], nodes].set(1.0)
        cost = outlook.error_after(visited)
        if self.turn_cost:
            cost *= 1 + self.turn_cost * ((routes[:, 1:] != routes[:, :-1]) & (slots[1:] < end)).sum(1)
        if surveyor.config.return_home:
            cost *= 1 + state.lattice.to_home.ravel()[nodes[:, -1]] // 2
        return jnp.where(legal, cost, jnp.inf)

    def _improve(
        self,
        surveyor: Surveyor,
        state: SurveyState,
        outlook: Outlook,
        end: Array,
        route: Route,
        key: PRNGKeyArray,
        rounds: int,
    ) -> Route:
        def climb(route: Route, draw: tuple[PRNGKeyArray, Array]) -> tuple[Route, None]:
            key, heat = draw
            routes = vary(key, route, state.slot, end, self.candidates)
            costs = self._costs(surveyor, state, outlook, end, routes)
            if any(self.heats):
                costs *= 1 - heat * jax.random.gumbel(jax.random.fold_in(key, 1), costs.shape)
            return routes[jnp.argmin(costs)], None

        def search(heat: Array) -> Route:
            return jax.lax.scan(climb, route, (jax.random.split(key, rounds), jnp.linspace(heat, 0, rounds)))[0]

        found = jax.lax.map(search, jnp.array(self.heats))
        return found[jnp.argmin(self._costs(surveyor, state, outlook, end, found)) if len(found) > 1 else 0]


def _joules_left(surveyor: Surveyor, state: SurveyState) -> Float[Array, ""]:
    return surveyor.config.energy_j - surveyor.energy(state)


def _last_move(surveyor: Surveyor, state: SurveyState, hovers: Array) -> Int[Array, ""]:
    """The slot at which the moves would end if the hovers came after them, sensing the widest window all the way."""
    hover_j, move_j = surveyor.costs.max(1)
    moves = (_joules_left(surveyor, state) - hovers * hover_j) / max(move_j, 1e-9)
    return jnp.minimum(state.slot + moves + _ROUNDING_MOVES, surveyor.config.horizon - hovers).astype(jnp.int32)


def _with_best_window(surveyor: Surveyor, state: SurveyState, action: Action, by_band: BandOutlook) -> Action:
    gains = window_gains(surveyor, state, by_band, surveyor.order(state, action)[0])
    worth = gains / (surveyor.costs[1][:, None] + 1e-9)
    worth = jnp.where(surveyor.action_mask(state)[action.move][:, None], worth, -jnp.inf)
    width, band = jnp.divmod(jnp.argmax(worth), surveyor.config.bands)
    return action._replace(width=width, band=band)
