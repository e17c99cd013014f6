"""``Pilot`` on the ground: its cells as metres, and a long flight as several rounds of one compiled size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial import cKDTree

from specarto_jax.live.listener import Reading
from specarto_jax.live.logged import Logs
from specarto_jax.live.radios.radio import Window
from specarto_jax.live.site import Brief
from specarto_jax.logs.levels import ON_LEVEL_M
from specarto_jax.logs.readings import Readings
from specarto_jax.mapping import Result
from specarto_jax.missions.airspace import Airspace
from specarto_jax.missions.battery import length_of
from specarto_jax.missions.detours import with_detours
from specarto_jax.missions.geography import Point, Way
from specarto_jax.missions.piloting import counting_moves
from specarto_jax.missions.planning import at_nearest_level
from specarto_jax.missions.reach import Reach, coverage_radius_m
from specarto_jax.missions.ways import Cells, Ways
from specarto_jax.numerics.staging import rehearsal
from specarto_jax.pilot import Pilot
from specarto_jax.pilot.prompt import PromptPilot, PunctualPilot
from specarto_jax.registry import get_method
from specarto_jax.survey import RoutePlanner

# Together they fix the time and memory of a decision, however long the flight.
SLOTS, _EARLIER_BINS = 128, 128
_STEPS, _LONGEST_STEP = (2, 8), 16  # cells
_LEAST_MOVE_S = 2.0  # time for a window of readings, and for a refit of the map
_CUT_CORNERS = 1.05  # the drone flies less far than the moves add up to
_BY_STAIRS = 2**0.5  # by which moves along rows and columns may be longer than a straight way
# Each comparison with the earlier logs reads the whole log, so they grow rarer: this many moves apart, or this share.
_COMPARE_EVERY, _COMPARE_SHARE = 8, 0.2
_LEAST_DETOUR_SHARE = 0.5  # of the range that detours may take; more if they serve more of the area
_PLANNER = RoutePlanner(hovers=False, turn_cost=1e-3)
Known = tuple[Float[np.ndarray, "readings 2"], Float[np.ndarray, "readings bands"]]


class Move(NamedTuple):
    to: Point
    window: Window


class Detour(NamedTuple):
    corners: Way  # from the drone to where a round can begin; none if the planner's moves reach everything


class RoundEnd(NamedTuple):
    misled: bool = False  # it was planned on another receiver's logs


class Navigator:
    """Not for more than one thread at a time. Any may look at ``map``."""

    def __init__(self, brief: Brief, bands: int, width: int, method: str | None, logs: Logs) -> None:
        grid = brief.site.grid
        step = np.clip(math.ceil(brief.range_m / grid.cell_m / SLOTS), *_STEPS)
        step = min(max(step, math.ceil(_LEAST_MOVE_S * brief.battery.speed / grid.cell_m)), _LONGEST_STEP)
        self.step = brief.site.fitting_step(int(step), brief.height_m)
        self.grid, self.move_m = grid, self.step * grid.cell_m
        self._range_m = brief.range_m
        self.map: Result | None = None
        self._bands, self._width, self._method = bands, width, get_method(method)
        self._mapper = ThreadPoolExecutor(1, "mapper")
        self._logs = logs
        self._own_before: Readings | None = None  # what a flight that is gone on with had logged
        self._earlier: Readings | None = None
        self._moves, self._compare_at, self._height_m = 0, _COMPARE_EVERY, math.nan
        self._finished: Pilot | None = None  # of a round that has just been flown to its end

    def read_logs(self) -> None:
        """Take in what was read before this flight, once it is settled which log is gone on with."""
        self._own_before = self._logs.own()
        self._earlier = self._logs.so_far(self._own_before)

    def close(self) -> None:
        self._mapper.shutdown(cancel_futures=True)

    def _pilot_settings(
        self, airspace: Airspace, is_open: Cells, ends: Sequence[tuple[int, int]], moves: int, known: Known | None
    ) -> dict[str, Any]:
        rules = counting_moves(airspace, self.grid, is_open, self.step, self._bands, self._width, SLOTS, moves)
        choices = {"method": self._method, "planner": _PLANNER, "earlier_bins": _EARLIER_BINS}
        return {"start": ends[0], "home": ends[1], "readings": known, **choices, **rules}

    def compile(self, airspace: Airspace) -> None:
        """Fly a few made-up moves, through every branch that real readings could take."""
        rng, everywhere = np.random.default_rng(0), np.ones(self.grid.shape, bool)
        cells = rng.uniform(0, np.subtract(self.grid.shape, 1), (_EARLIER_BINS // 4, 2))
        for known in (None, (cells, rng.normal(-50, 5, (len(cells), self._bands)))):
            with nullcontext() if known is None else rehearsal():
                pilot = PunctualPilot(**self._pilot_settings(airspace, everywhere, [(0, 0)] * 2, SLOTS, known))
            for _ in range(pilot.config.update_every + 1):
                if (order := pilot.ask()) is not None:
                    pilot.tell(rng.normal(-50, 5, len(order.bands)))
            if len(pilot.readings[0]):
                pilot.map(on_board=True)

    def _on_grid(self, degrees: Float[np.ndarray, "readings 2"], values: np.ndarray) -> Known:
        cells = self.grid.cells(self.grid.projection.to_metres(degrees))
        return cells[inside := self.grid.holds(cells)], values[inside]

    def _at_height(self, readings: Sequence[Reading], height_m: float) -> Known:
        level = [each for each in readings if abs(each.fix.height_m - height_m) <= ON_LEVEL_M]
        places, values = [each.fix.lon_lat for each in level], [each.levels for each in level]
        return self._on_grid(np.reshape(places, (-1, 2)), np.reshape(values, (-1, self._bands)))

    def _known(self, readings: Sequence[Reading], height_m: float) -> Known:
        """Return this flight's readings at that height, and the earlier ones nearest to it."""
        parts = [self._at_height(readings, height_m)]
        if self._earlier is not None:
            earlier = at_nearest_level(self._earlier, height_m)
            parts.append(self._on_grid(earlier.places, earlier.values))
        cells, values = (np.vstack(part) for part in zip(*parts))
        return cells, values

    def detour(self, ways: Ways, place: Point, metres: float, readings: Sequence[Reading]) -> Detour:
        """Plan a way to the unread places that a round cannot reach, such as the end of a slanting corridor."""
        within_a_round = ways.metres_from_home <= SLOTS * self.move_m / (2 * _BY_STAIRS)
        lattice = ways.on_lattice(ways.start_near(place, self.step), self.step) & within_a_round
        covered = np.vstack([np.argwhere(lattice), self._known(readings, ways.airspace.height_m)[0]])
        near_m = coverage_radius_m(ways.roadmap.piece.area, max(metres, 1), self.move_m)
        near_m += ways.airspace.corner_distance_m
        uncovered = cKDTree(self.grid.metres(covered)).query(ways.roadmap.nodes)[0] > near_m
        budget_m = max(uncovered.mean(), _LEAST_DETOUR_SHARE) * (metres - ways.gate_m)
        direct = ways.between(place, ways.centre(ways.gate))
        if direct is None:
            return Detour(np.zeros((0, 2)))
        route = with_detours(direct, ways, np.flatnonzero(uncovered), near_m, lambda way: budget_m - length_of(way))
        return Detour(np.zeros((0, 2)) if route is direct else route[1:])

    def reach(self, ways: Ways, readings: Sequence[Reading]) -> Reach:
        """Return what the readings so far leave uncovered, and why."""
        flown = self.grid.metres(self._at_height(readings, ways.airspace.height_m)[0])
        known = self.grid.metres(self._known(readings, ways.airspace.height_m)[0])
        return Reach.of(ways, self._range_m).after(ways, np.vstack([ways.to_gate, flown]), known, self.move_m)

    def begin(self, ways: Ways, place: Point, metres: float, readings: Sequence[Reading]) -> Move | RoundEnd:
        """A round from here to home that knows all readings so far."""
        cells, values = self._known(readings, ways.airspace.height_m)
        moves = max(_CUT_CORNERS * (metres - ways.gate_m) / self.move_m, 1)
        ends, known = [ways.start_near(place, self.step), ways.gate], (cells, values) if len(cells) else None
        settings = self._pilot_settings(ways.airspace, ways.open, ends, self._moves_of_a_round(ways, moves), known)
        before = self._finished if self._height_m == ways.airspace.height_m else None
        self._pilot = PromptPilot(self._mapper, before, **settings) if self._method.staged else Pilot(**settings)
        self._height_m = ways.airspace.height_m
        return self._next()

    def _moves_of_a_round(self, ways: Ways, moves: float) -> int:
        """A long range is shared evenly among several, unless none would then get to the far end."""
        farthest_m = ways.metres_from_home[ways.open].max()
        there_and_back = 2 * _BY_STAIRS * farthest_m / self.move_m
        return int(min(max(moves / math.ceil(moves / SLOTS), there_and_back), moves, SLOTS))

    def go_on(self, window: Window, readings: Sequence[Reading]) -> Move | RoundEnd:
        """Report what was heard since the last move was given."""
        cells, values = self._at_height(readings, self._height_m)
        heard = ~np.isnan(values := values[:, window])
        means = np.where(heard.any(0), np.nansum(values, 0), np.nan) / np.maximum(heard.sum(0), 1)
        self._pilot.tell(means, at=cells[heard.any(1)].mean(0) if heard.any() else None)
        self._moves += 1
        if self._moves >= self._compare_at:
            self._compare_at += max(_COMPARE_EVERY, int(_COMPARE_SHARE * self._moves))
            if self._logs.earlier_prove_foreign():
                self._earlier = self._own_before
                return RoundEnd(misled=True)
        return self._next()

    def _next(self) -> Move | RoundEnd:
        if self._pilot.config.is_due(self._pilot.slots) and self._pilot.has_map:
            self.map = self._pilot.map(on_board=True)
        order = self._pilot.ask()
        self._finished = self._pilot if order is None else None
        return RoundEnd() if order is None else Move(self.grid.metres(np.array([order.cell]))[0], order.bands)
