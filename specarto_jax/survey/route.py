"""The default planner: it keeps a route for the whole rest of the battery, and improves it as the map changes."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from specarto_jax.scenes.scene import band_window
from specarto_jax.survey.lattice import MOVES, around
from specarto_jax.survey.outlook import Outlook, make_outlook
from specarto_jax.survey.planners import LawnmowerPlanner, Planner, best_allowed, fly_blind
from specarto_jax.survey.route_moves import Route, vary, walk
from specarto_jax.survey.surveyor import Action, Surveyor, SurveyState
from specarto_jax.types import TINY, static

_QUIET_WORTH = 0.3  # of a band with no power, beside one of average power


class RoutePlanner(Planner):
    """Local search over whole routes, from the best of several lawnmower patterns."""

    candidates: int = static(48)
    rounds: int = static(12)  # after each map update
    first_rounds: int = static(150)
    evenness: float = 0.3
    turn_cost: float = static(0.0)  # as a share of the expected error, for each turn

    def init(self, surveyor: Surveyor, state: SurveyState) -> Route:
        outlook = make_outlook(surveyor, state, self.evenness)
        seeds = [LawnmowerPlanner(by_columns=turn, extra_passes=extra) for turn in (False, True) for extra in (-1, 0)]
        routes = jax.lax.map(
            lambda seed: fly_blind(surveyor, seed, state)[1].move, jax.tree.map(lambda *x: jnp.array(x), *seeds)
        )
        best = routes[jnp.argmin(self._costs(surveyor, state, outlook, routes))]
        return self._improve(surveyor, state, outlook, best, jax.random.key(0), self.first_rounds)

    def act(self, surveyor: Surveyor, state: SurveyState, memory: Route, key: PRNGKeyArray) -> tuple[Action, Route]:
        def replan() -> Route:
            outlook = make_outlook(surveyor, state, self.evenness)
            return self._improve(surveyor, state, outlook, memory, key, self.rounds)

        due = (state.slot % surveyor.config.update_every == 0) & (state.slot > 0) & ~surveyor.done(state)
        memory = jax.lax.cond(due, replan, lambda: memory) if self.rounds else memory
        planned = (jnp.arange(len(MOVES)) == memory[state.slot]) & (state.slot < _last_slot(surveyor, state))
        # Past the route's end, what energy is left goes on any move that the rules still allow.
        action = best_allowed(surveyor, state, planned + 0.1 * ~around(state.visits.any(-1), state.node))
        return action._replace(band=_best_band(surveyor, state, action.width, jax.random.fold_in(key, 99))), memory

    def _costs(
        self, surveyor: Surveyor, state: SurveyState, outlook: Outlook, routes: Route
    ) -> Float[Array, " candidates"]:
        slots = jnp.arange(routes.shape[1])
        nodes, legal = walk(
            state.lattice, state.node, routes, (slots >= state.slot) & (slots < _last_slot(surveyor, state))
        )
        visited = jnp.zeros((len(routes), len(outlook.influence))).at[jnp.arange(len(routes))[:, None], nodes].set(1.0)
        cost = outlook.error_after(visited)
        if self.turn_cost:
            cost *= 1 + self.turn_cost * (
                (routes[:, 1:] != routes[:, :-1]) & (slots[1:] < _last_slot(surveyor, state))
            ).sum(1)
        if surveyor.config.return_home:
            cost *= 1 + state.lattice.to_home.ravel()[nodes[:, -1]] // 2
        return jnp.where(legal, cost, jnp.inf)

    def _improve(
        self, surveyor: Surveyor, state: SurveyState, outlook: Outlook, route: Route, key: PRNGKeyArray, rounds: int
    ) -> Route:
        def climb(route: Route, key: PRNGKeyArray) -> tuple[Route, None]:
            routes = vary(key, route, state.slot, _last_slot(surveyor, state), self.candidates)
            return routes[jnp.argmin(self._costs(surveyor, state, outlook, routes))], None

        return jax.lax.scan(climb, route, jax.random.split(key, rounds))[0]


def _last_slot(surveyor: Surveyor, state: SurveyState) -> Int[Array, ""]:
    """The slot at which the energy runs out, moving and sensing the widest window all the way."""
    moves = (surveyor.config.energy_j - surveyor.energy(state)) / max(surveyor.costs[1].max(), 1e-9)
    return jnp.minimum(state.slot + moves + 1e-4, surveyor.config.horizon).astype(jnp.int32)


def _best_band(surveyor: Surveyor, state: SurveyState, width: Array, key: PRNGKeyArray) -> Int[Array, ""]:
    """The window that does most for the spectrum while it still holds power enough to read the field."""
    readings, bands = state.measurements, surveyor.config.bands
    power = surveyor.estimate(state).at(readings.cells) ** 2 * readings.used[:, None]
    # A reading in the dark says nothing of the spectrum.
    loudness = power.sum(1) + TINY
    counts = loudness / (loudness + 0.02 * loudness.max()) @ readings.sensed
    share = jnp.where(counts > 0, power.sum(0) / (power.sum() / bands + TINY), 0)
    windows = band_window(jnp.arange(bands), jnp.array(surveyor.config.widths)[width], bands)
    worth = windows @ ((share + _QUIET_WORTH) / (1 + counts) ** 2 + 30.0 * (counts == 0))
    heard = windows @ share
    # Chance makes the windows overlap, and only overlaps tie the levels of far-apart bands together exactly.
    return jnp.argmax(worth * (0.05 + heard / (heard + 0.3)) * jnp.exp(0.4 * jax.random.normal(key, (bands,))))
