"""Short ways through an airspace: from anywhere to anywhere, and home."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float
from scipy import ndimage

from specarto_jax.ground.grid import Grid
from specarto_jax.missions import predicates
from specarto_jax.missions.airspace import Airspace, line
from specarto_jax.missions.battery import length_of
from specarto_jax.missions.exits import Leeway, nearest_first
from specarto_jax.missions.geography import ON_THE_EDGE_M, Geography, Point, Way, polygons_of
from specarto_jax.missions.roadmap import Roadmap

MOST_CELLS = 250_000
_CELLS_ACROSS, _MOST_REFINEMENT = 12, 4  # the margins may take half of a strip, and a move needs several cells
_NEAREST_CELLS = 200  # among which one is sought that can be flown to in a straight line
_LEAST_POCKET = 0.02  # of the largest piece of airspace. Home is not led into a smaller one if it has another way
_NEARLY_ALL = 0.7  # of the cells that the best start reaches; lattices of one airspace differ by less
_ON_THE_LANE_M = 2.0
_HEMMED_IN = (
    "Home has no way out that keeps the --margin from zones, buildings, the ground and the edge of the area. "
    "Move it, or lower --margin or --cell-size."
)
Cells = Bool[np.ndarray, "rows cols"]


def planning_grid(geography: Geography, cell_m: float | None, anchor: Point | None = None) -> Grid:
    """Unless told their size, the cells are those of a map, or finer if the area is a narrow strip."""
    grid = Grid.over(geography.projection, geography.area.bounds, cell_m, anchor)
    if cell_m is None and (fitting_m := 2 * geography.radius_m / _CELLS_ACROSS) < grid.cell_m:
        finer_m = float(f"{max(fitting_m, grid.cell_m / _MOST_REFINEMENT):.2g}")
        grid = Grid.over(geography.projection, geography.area.bounds, finer_m, anchor)
    if grid.shape[0] * grid.shape[1] > MOST_CELLS:
        raise ValueError(
            f"{grid.shape} cells are more than the {MOST_CELLS:,} that can be planned on. Use a larger --cell-size."
        )
    return grid


class Ways:
    """The part of an airspace that can be reached from home. Ways turn ``inward_m`` beyond its margins."""

    def __init__(self, airspace: Airspace, grid: Grid, home: Point, inward_m: float = ON_THE_EDGE_M) -> None:
        self.airspace, self.grid, self.home = airspace, grid, home
        self.inward_m = inward_m
        if obstacle := airspace.obstacle_near(home):
            raise ValueError(f"Home is in {obstacle}. Move it.")
        self._leeway, self.open = Leeway(airspace, home), ~airspace.closed_cells(grid, inward_m)
        pieces = polygons_of(airspace.free.buffer(-inward_m))
        self.lane = self._lane_into(pieces)  # from home to the door, where the airspace begins
        self.door = self.lane[-1]
        self._inner = min(pieces, key=shapely.Point(self.door).distance)
        self._piece = min(polygons_of(airspace.free), key=shapely.Point(self.door).distance)
        self._roomy = airspace.free.buffer(-inward_m / 2)
        predicates.prepare([self._piece, self._roomy])

        labels, seen = ndimage.label(self.open)[0], self._in_sight(self.door)
        self.open = labels == max((labels[cell] for cell in seen), key=np.bincount(labels.ravel()).__getitem__)
        self.gate = next(cell for cell in seen if self.open[cell])  # at which a flight from home begins
        self._gate_piece = min(pieces, key=shapely.Point(self.centre(self.gate)).distance)

    @cached_property
    def roadmap(self) -> Roadmap:
        return Roadmap(self._gate_piece, self._roomy)

    def _lane_into(self, pieces: list[Any]) -> Way:
        """To a large piece of airspace if it can, and in any case to where an open cell is in sight."""
        if not (pieces and self.open.any()):
            raise ValueError(_HEMMED_IN)
        least_area = _LEAST_POCKET * max(piece.area for piece in pieces)
        large = shapely.multipolygons([piece for piece in pieces if piece.area > least_area])
        if (lane := self._leeway.way_to(large)) is None or not self._in_sight(lane[-1]):
            lane = self._leeway.bent(shapely.multipoints(self.grid.metres(np.argwhere(self.open))))
        if lane is None:
            raise ValueError(_HEMMED_IN)
        return lane

    def centre(self, cell: tuple[int, int]) -> Point:
        return self.grid.metres(np.array([cell]))[0]

    def holds(self, place: Point) -> bool:
        """Whether it keeps its margins, and in the same piece of airspace as the door."""
        return bool(predicates.intersects_xy(self._piece, *place))

    def roomy(self, start: Point, ends: Way) -> Bool[np.ndarray, " ends"]:
        """Whether the line to each is clear with some room to spare."""
        return predicates.covers(self._roomy, line(start, ends))

    def way_out(self, place: Point) -> Point | None:
        """From within a margin, the nearest place that is well clear of it, or else the lane's next corner."""
        exit_ = Leeway(self.airspace, place).straight(self._inner)
        return self._next_corner(self.lane, place) if exit_ is None else exit_

    def way_in(self, place: Point) -> Point | None:
        """From on the lane, its next corner towards home."""
        return self._next_corner(np.vstack([self.door, self.lane[::-1]]), place)

    def _next_corner(self, lane: Way, place: Point) -> Point | None:
        ends = lane[1:][shapely.dwithin(line(lane[:-1], lane[1:]), shapely.Point(place), _ON_THE_LANE_M)]
        ends = ends[~shapely.intersects(self.airspace.obstacles, line(place, ends))]
        # A drone that has strayed from the lane goes on to the end of its leg, and cuts no corner.
        return next(iter([*ends[self._leeway.allows(place, ends)][::-1], *ends]), None)

    def _in_sight(self, place: Point) -> list[tuple[int, int]]:
        """Open cells to which there is a clear line, the nearest first."""
        cells = np.argwhere(self.open)
        centres = self.grid.metres(cells)
        nearest = nearest_first(centres, place, _NEAREST_CELLS)
        lines = line(place, centres[nearest])
        return [(row, col) for row, col in cells[nearest[predicates.covers(self.airspace.free, lines)]].tolist()]

    def _pulled(self, path: Way) -> Way:
        """Without the corners that a clear line can cut."""
        kept = [0]
        while (at := kept[-1]) < len(path) - 1:
            kept.append(at + 1 + max(np.flatnonzero(self.roomy(path[at], path[at + 1 :])).tolist(), default=0))
        return path[kept]

    def between(self, start: Point, end: Point) -> Way | None:
        """Its corners, both ends included. A ``start`` within a margin first leaves it. ``None`` if there is no way."""
        if self.airspace.clear(start, end):
            return np.array([start, end])
        if not self.holds(start):
            out = self.way_out(start)
            rest = None if out is None or np.array_equal(out, start) else self.between(out, end)
            return None if rest is None else np.vstack([start, rest])
        first = self.roadmap.node_in_sight(start, self.airspace.free)
        last = self.roadmap.node_in_sight(end, self.airspace.free)
        path = None if first is None or last is None else self.roadmap.path(first, last)
        return None if path is None else self._pulled(np.vstack([start, path, end]))

    def home_from(self, start: Point) -> Way | None:
        return None if (way := self.between(start, self.door)) is None else np.vstack([way[:-1], self.lane[::-1]])

    @cached_property
    def metres_from_home(self) -> Float[np.ndarray, "rows cols"]:
        """The length of the way from home to the point of the airspace that is nearest to each cell."""
        centres = self.grid.metres(np.argwhere(np.ones(self.grid.shape, bool)))
        gate = int(self.roadmap.nearest_nodes(self.centre(self.gate)[None])[0])
        metres = self.roadmap.metres_from(gate)[self.roadmap.nearest_nodes(centres)]
        return metres.reshape(self.grid.shape) + self.gate_m

    @property
    def to_gate(self) -> Way:
        return np.vstack([self.lane, self.centre(self.gate)])

    @property
    def into_the_open(self) -> Way:
        """From home to the cell that has most room about it."""
        room = ndimage.distance_transform_edt(np.pad(self.open, 1))[1:-1, 1:-1]
        way = self.home_from(self.centre(divmod(int(room.argmax()), room.shape[1])))
        return self.to_gate if way is None else way[::-1]

    @property
    def lane_legs(self) -> int:
        """At each end of a route, that do not keep the margins."""
        return 0 if self.airspace.clear(self.home, self.door) else len(self.lane) - 1

    @property
    def gate_m(self) -> float:
        return length_of(self.to_gate)

    def fit_lattice(self, longest: int, shortest: int = 1) -> int:
        """The longest step whose moves get through the narrow places. The gate moves to where they begin."""
        for step in range(longest, shortest - 1, -1):
            self.gate = self.start_near(self.door, step)
            on_lines = self.open.sum() * (2 * step - 1) / step**2
            if self.on_lattice(self.gate, step).sum() >= _NEARLY_ALL * on_lines:
                break
        return step

    def on_lattice(self, start: tuple[int, int], step: int) -> Cells:
        """The cells that moves of ``step`` along rows and columns from ``start`` pass through."""
        rows, cols = ((np.arange(count) - at) % step == 0 for count, at in zip(self.grid.shape, start))
        labels = ndimage.label(self.open & (rows[:, None] | cols))[0]
        return labels == labels[start]

    def start_near(self, place: Point, step: int) -> tuple[int, int]:
        """An open cell whose moves fit through the narrow places, if any nearby does."""
        out = place if self.holds(place) else self.way_out(place)
        cells = ([] if out is None else self._in_sight(out))[: step**2] or [self.gate]
        reached = np.array([self.on_lattice(cell, step).sum() for cell in cells])
        return cells[int(np.argmax(reached > _NEARLY_ALL * reached.max()))]

    def crossing_returns(self, places: Way) -> Bool[np.ndarray, " places"]:
        """Whether the straight line home from each, as a failsafe flies it, meets an obstacle."""
        return shapely.intersects(self.airspace.obstacles, line(self.home, places))
