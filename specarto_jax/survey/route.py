"""The default planner: it keeps a route for the whole rest of the battery, and improves it as the map changes.

A route's cost is the error expected once it is flown. Kriging variance grows in step with the distance to the nearest
readings, so each place's present variance is scaled by how much nearer the route would bring them.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from specarto_jax.grids import coarse_cells, enlarge
from specarto_jax.scenes.scene import band_window
from specarto_jax.survey.lattice import MOVES, Lattice, around
from specarto_jax.survey.planners import LawnmowerPlanner, Planner, best_allowed, fly_blind
from specarto_jax.survey.surveyor import Action, Surveyor, SurveyState
from specarto_jax.types import TINY, Measurements, squared_distances, static
from specarto_jax.uncertainty import ensemble_mean, map_variance

Route = Int[Array, "*candidates slots"]  # the move in each slot of the survey
_MOST_PLACES = 14  # on a side, at which error is counted
_OPPOSITE = jnp.array([0, 2, 1, 4, 3])


class _Outlook(NamedTuple):
    """What routes are judged against. Nodes are flat."""

    influence: Float[Array, "nodes places"]  # of a reading at a node not yet read
    density: Float[Array, " places"]  # the influence of the readings so far
    stake: Float[Array, " places"]  # variance per unit of distance from readings


class _Plan(NamedTuple):
    route: Route
    band_power: Float[Array, " bands"]


def _gap(density: Array) -> Array:
    """A soft distance to the nearest readings."""
    return jax.lax.rsqrt(jnp.sqrt(density))


def _influence(
    cells: Float[Array, "cells 2"], places: Float[Array, "places 2"], step: int
) -> Float[Array, "cells places"]:
    return 1 / (squared_distances(cells / step, places / step) + 1.0) ** 2


def _density(
    readings: Measurements, places: Float[Array, "places 2"], step: int, lattice: Lattice
) -> Float[Array, " places"]:
    """With no reading at all, as if there were one across the whole map."""
    return readings.used @ _influence(readings.cells, places, step) + sum(lattice.useful.shape) ** -4.0


def expected_std_share(
    before: SurveyState, after: SurveyState, shape: tuple[int, ...], step: int
) -> Float[Array, "rows cols"]:
    """The share of each cell's standard error that is expected to be left after some more readings."""
    places, coarse = coarse_cells(shape, -(-max(shape) // 100))
    earlier, later = (_gap(_density(state.measurements, places, step, state.lattice)) for state in (before, after))
    return enlarge(jnp.sqrt(later / earlier).reshape(coarse), shape)


def _walk(lattice: Lattice, start: Array, routes: Route, active: Bool[Array, " slots"]) -> tuple[Array, Array]:
    """The flat node after each slot, and whether each route is legal."""
    rows, cols = lattice.useful.shape
    moves = jnp.where(active, routes, 0)
    strides = (moves == 1) * cols - (moves == 2) * cols + (moves == 3) - (moves == 4) * 1
    # A running sum as a matrix product: exact for numbers this small, and far quicker.
    running = jnp.matmul(strides * 1.0, jnp.triu(jnp.ones((len(active),) * 2)), precision="highest")
    nodes = start[0] * cols + start[1] + running.astype(jnp.int32)
    legal = lattice.legal.ravel()[moves * rows * cols + jnp.clip(nodes - strides, 0, rows * cols - 1)]
    return jnp.clip(nodes, 0, rows * cols - 1), legal.all(-1)


def _vary(key: PRNGKeyArray, route: Route, first: Array, end: Array, count: int) -> Route:
    """The route itself, then variations of it in its slots from ``first`` to ``end``."""
    draws = jax.random.uniform(key, (7, count, 1))
    slots, left = jnp.arange(len(route)), jnp.maximum(end - first, 1)
    start = first + (draws[0] * left).astype(int)
    stop = jnp.minimum(start + 1 + (60 ** draws[1]).astype(int), end - 1)
    kind, move, inside = (draws[2] * 6).astype(int), 1 + (draws[3] * 4).astype(int), (slots >= start) & (slots <= stop)
    span, shift = jnp.maximum(stop - start + 1, 1), 1 + (draws[4] ** 2 * 4).astype(int)
    elsewhere = first + (draws[5] * left).astype(int)

    source = jnp.select(
        [kind == 0, kind == 1, kind == 2, kind == 3, kind == 4],
        [
            jnp.where(inside, start + stop - slots, slots),  # a stretch in reverse order
            jnp.where(
                inside, start + (slots - start + jnp.where(move > 2, shift, -shift)) % span, slots
            ),  # a stretch shifted
            slots - (slots > start) - (slots > stop),  # a stretch pushed sideways, at the cost of the last two moves
            slots + (slots >= start) + (slots >= stop - 1),  # two moves dropped, and two added at the end
            jnp.where(slots == start, elsewhere, jnp.where(slots == elsewhere, start, slots)),
        ],
        slots,
    )
    varied = route[jnp.clip(source, 0, len(route) - 1)]
    varied = jnp.where((kind == 2) & (slots == start), move, varied)
    varied = jnp.where((kind == 2) & (slots == stop) & (stop > start), _OPPOSITE[move], varied)
    varied = jnp.where((kind == 3) & (slots >= end - 2), move, varied)
    # The last kind keeps the route's end: a pair of moves is turned into another pair of opposites.
    varied = jnp.where((kind == 5) & (slots == start), move, varied)
    varied = jnp.where((kind == 5) & (slots == stop), jnp.where(draws[6] < 0.7, _OPPOSITE[move], move), varied)
    return varied.at[0].set(route)


class RoutePlanner(Planner):
    """Local search over whole routes, from the best of several lawnmower patterns."""

    candidates: int = static(48)
    rounds: int = static(12)  # after each map update
    first_rounds: int = static(150)
    evenness: float = 0.5  # how much of the mean stake every place has, for what the map cannot yet suspect
    exploration: float = 0.3  # what a quiet band is worth, beside one of average power
    turn_cost: float = static(0.0)  # as a share of the expected error, for each turn

    def init(self, surveyor: Surveyor, state: SurveyState) -> _Plan:
        outlook, power = self._outlook(surveyor, state)
        seeds = [LawnmowerPlanner(by_columns=turn, extra_passes=extra) for turn in (False, True) for extra in (-1, 0)]
        routes = jax.lax.map(
            lambda seed: fly_blind(surveyor, seed, state)[1].move, jax.tree.map(lambda *x: jnp.array(x), *seeds)
        )
        best = routes[jnp.argmin(self._costs(surveyor, state, outlook, routes))]
        return _Plan(self._improve(surveyor, state, outlook, best, jax.random.key(0), self.first_rounds), power)

    def act(self, surveyor: Surveyor, state: SurveyState, memory: _Plan, key: PRNGKeyArray) -> tuple[Action, _Plan]:
        def replan() -> _Plan:
            outlook, power = self._outlook(surveyor, state)
            return _Plan(self._improve(surveyor, state, outlook, memory.route, key, self.rounds), power)

        due = (state.slot % surveyor.config.update_every == 0) & (state.slot > 0) & ~surveyor.done(state)
        memory = jax.lax.cond(due, replan, lambda: memory) if self.rounds else memory
        planned = (jnp.arange(len(MOVES)) == memory.route[state.slot]) & (state.slot < _last_slot(surveyor, state))
        # Past the route's end, what energy is left goes on any move that the rules still allow.
        action = best_allowed(surveyor, state, planned + 0.1 * ~around(state.visits.any(-1), state.node))
        return action._replace(band=self._band(surveyor, state, memory.band_power, action)), memory

    def _band(self, surveyor: Surveyor, state: SurveyState, power: Float[Array, " bands"], action: Action) -> Array:
        """The window that does most for the spectrum while it still holds power enough to read the field."""
        bands, counts = surveyor.config.bands, state.measurements.sensed.sum(0)
        windows = band_window(jnp.arange(bands), jnp.array(surveyor.config.widths)[action.width], bands)
        share = jnp.where(counts > 0, power / (power.mean() + TINY), 0)
        heard = windows @ share
        worth = windows @ ((share + self.exploration) / (1 + counts) ** 2 + 30.0 * (counts == 0))
        return jnp.argmax(worth * (0.05 + heard / (heard + 0.3)))

    def _outlook(self, surveyor: Surveyor, state: SurveyState) -> tuple[_Outlook, Float[Array, " bands"]]:
        lattice, readings, step = state.lattice, state.measurements, surveyor.config.step
        picks = [jnp.arange(0, n, -(-n // _MOST_PLACES)) for n in lattice.useful.shape]
        nodes, places = (_pairs(*axes) for axes in (lattice.axes, [a[p] for a, p in zip(lattice.axes, picks)]))

        def pooled(grid: Array) -> Array:
            """Each place stands for the nodes around it."""
            down, right = (
                jnp.maximum(1 - jnp.abs(jnp.arange(n) - p[:, None]) / -(-n // _MOST_PLACES), 0)
                for n, p in zip(grid.shape, picks)
            )
            return (down @ grid @ right.T).ravel()

        variance = map_variance(surveyor.method, state.ensemble, readings, lattice.axes, surveyor.reach).sum(-1)
        density = _density(readings, places, step, lattice)
        area = pooled(lattice.useful * 1.0)
        stake = pooled(jnp.nan_to_num(variance) * lattice.useful) / _gap(density)
        stake = stake / (stake.sum() + TINY) * readings.values.any() + self.evenness * area / (area.sum() + TINY)
        unread = (lattice.useful & ~state.visits.any(-1)).ravel()
        power = (ensemble_mean(surveyor.method, state.ensemble).at(readings.cells) ** 2 * readings.used[:, None]).sum(0)
        return _Outlook(_influence(nodes, places, step) * unread[:, None], density, stake), power

    def _costs(
        self, surveyor: Surveyor, state: SurveyState, outlook: _Outlook, routes: Route
    ) -> Float[Array, " candidates"]:
        slots = jnp.arange(routes.shape[1])
        nodes, legal = _walk(
            state.lattice, state.node, routes, (slots >= state.slot) & (slots < _last_slot(surveyor, state))
        )
        visited = jnp.zeros((len(routes), len(outlook.influence))).at[jnp.arange(len(routes))[:, None], nodes].set(1.0)
        cost = _gap(outlook.density + visited @ outlook.influence) @ outlook.stake
        if self.turn_cost:
            cost *= 1 + self.turn_cost * (
                (routes[:, 1:] != routes[:, :-1]) & (slots[1:] < _last_slot(surveyor, state))
            ).sum(1)
        if surveyor.config.return_home:
            cost *= 1 + state.lattice.to_home.ravel()[nodes[:, -1]] // 2
        return jnp.where(legal, cost, jnp.inf)

    def _improve(
        self, surveyor: Surveyor, state: SurveyState, outlook: _Outlook, route: Route, key: PRNGKeyArray, rounds: int
    ) -> Route:
        def climb(route: Route, key: PRNGKeyArray) -> tuple[Route, None]:
            routes = _vary(key, route, state.slot, _last_slot(surveyor, state), self.candidates)
            return routes[jnp.argmin(self._costs(surveyor, state, outlook, routes))], None

        return jax.lax.scan(climb, route, jax.random.split(key, rounds))[0]


def _pairs(rows: Array, cols: Array) -> Float[Array, "pairs 2"]:
    return jnp.stack([jnp.repeat(rows, len(cols)), jnp.tile(cols, len(rows))], 1) * 1.0


def _last_slot(surveyor: Surveyor, state: SurveyState) -> Int[Array, ""]:
    """The slot at which the energy runs out, moving and sensing the widest window all the way."""
    moves = (surveyor.config.energy_j - surveyor.energy(state)) / max(surveyor.costs[1].max(), 1e-9)
    return jnp.minimum(state.slot + moves + 1e-4, surveyor.config.horizon).astype(jnp.int32)
