"""Short ways through an airspace: from anywhere to anywhere, and home."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from specarto_jax.ground.grid import Grid
from specarto_jax.missions.airspace import Airspace, Point, Terrain, line, polygons_of
from specarto_jax.missions.battery import length_of

MOST_CELLS = 250_000
_NEAREST_CELLS = 200  # among which one is sought that can be flown to in a straight line
_LEAST_POCKET = 0.02  # of the largest piece of airspace. Home is not led into a smaller one if it has another way
_NEARLY_ALL = 0.7  # of the cells that the best start reaches; lattices of one airspace differ by less
_HEMMED_IN = (
    "Home has no way out that keeps the --margin from zones, buildings and the edge of the area. "
    "Move it, or lower --margin or --cell-size."
)
Way = Float[np.ndarray, "corners 2"]
Cells = Bool[np.ndarray, "rows cols"]


def planning_grid(terrain: Terrain, cell_m: float | None, anchor: Point | None = None) -> Grid:
    grid = Grid.over(terrain.projection, terrain.area.bounds, cell_m, anchor)
    if grid.shape[0] * grid.shape[1] > MOST_CELLS:
        raise ValueError(
            f"{grid.shape} cells are more than the {MOST_CELLS:,} that can be planned on. Use a larger --cell-size."
        )
    return grid


def _graph(is_open: Cells) -> sparse.csr_array:
    """Open cells joined to their neighbours: across a corner only if all four cells about it are open."""
    index = np.arange(is_open.size).reshape(is_open.shape)
    square = is_open[:-1, :-1] & is_open[:-1, 1:] & is_open[1:, :-1] & is_open[1:, 1:]
    pairs: list[Any] = [
        (index[:, :-1], index[:, 1:], is_open[:, :-1] & is_open[:, 1:], 1.0),
        (index[:-1], index[1:], is_open[:-1] & is_open[1:], 1.0),
        (index[:-1, :-1], index[1:, 1:], square, 2**0.5),
        (index[:-1, 1:], index[1:, :-1], square, 2**0.5),
    ]
    starts, ends = (np.concatenate([pair[side][pair[2]] for pair in pairs]) for side in (0, 1))
    lengths = np.concatenate([np.full(joined.sum(), length) for *_, joined, length in pairs])
    return sparse.csr_array((lengths, (starts, ends)), shape=(is_open.size, is_open.size))


class Ways:
    """The part of an airspace that can be reached from home. Ways turn ``inward_m`` beyond its margins."""

    def __init__(self, airspace: Airspace, grid: Grid, home: Point, inward_m: float = 0.05) -> None:
        self.airspace, self.grid, self.home = airspace, grid, home
        if airspace.obstacles.intersects(shapely.Point(home)):
            raise ValueError("Home is in a no-fly zone or a building. Move it.")
        is_open = ~airspace.closed_cells(grid, inward_m)
        pieces = polygons_of(airspace.free.buffer(-inward_m))
        if not pieces:
            raise ValueError(_HEMMED_IN)
        largest = max(piece.area for piece in pieces)
        self._inner = shapely.multipolygons([piece for piece in pieces if piece.area > _LEAST_POCKET * largest])
        if (door := airspace.way_out(home, self._inner)) is None:
            self._inner = shapely.multipolygons(pieces)
            door = airspace.way_out(home, self._inner)
        if door is None:
            raise ValueError(_HEMMED_IN)
        self.door, self._inner = door, min(pieces, key=lambda piece: piece.distance(shapely.Point(door)))

        self._roomy = airspace.free.buffer(-inward_m / 2)
        shapely.prepare(self._roomy)

        labels, self.open = ndimage.label(is_open)[0], is_open
        seen = [labels[cell] for cell in self._in_sight(door)]
        if not seen:
            raise ValueError(_HEMMED_IN)
        self.open = labels == max(set(seen), key=np.bincount(labels.ravel()).__getitem__)
        self._graph, self._towards = _graph(self.open), lru_cache(4)(self._search)
        self.gate = self._in_sight(door)[0]  # the open cell at which a flight from home begins

    def centre(self, cell: tuple[int, int]) -> Point:
        return self.grid.metres(np.array([cell]))[0]

    def roomy(self, start: Point, ends: Way) -> Bool[np.ndarray, " ends"]:
        """Whether the line to each is clear with some room to spare."""
        return shapely.covers(self._roomy, line(start, ends))

    def way_out(self, place: Point) -> Point | None:
        """From within a margin, the nearest place that is well clear of it."""
        return self.airspace.way_out(place, self._inner)

    def _in_sight(self, place: Point) -> list[tuple[int, int]]:
        """Open cells to which there is a clear line, the nearest first."""
        cells = np.argwhere(self.open)
        centres = self.grid.metres(cells)
        nearest = np.argsort(np.hypot(*(centres - place).T), kind="stable")[:_NEAREST_CELLS]
        lines = line(place, centres[nearest])
        return [(row, col) for row, col in cells[nearest[shapely.covers(self.airspace.free, lines)]].tolist()]

    def _search(self, cell: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """For each flat cell, its distance from this one in cells, and the next cell on the way there."""
        return dijkstra(self._graph, False, cell[0] * self.grid.shape[1] + cell[1], return_predecessors=True)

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
        if not self.airspace.clear(start, start):
            out = self.way_out(start)
            rest = None if out is None else self.between(out, end)
            return None if rest is None else np.vstack([start, rest])
        firsts, lasts = self._in_sight(start), self._in_sight(end)
        if not (firsts and lasts):
            return None
        following, flat = self._towards(lasts[0])[1], [firsts[0][0] * self.grid.shape[1] + firsts[0][1]]
        while following[flat[-1]] >= 0:
            flat.append(following[flat[-1]])
        return self._pulled(np.vstack([start, self.grid.metres(np.stack(np.divmod(flat, self.grid.shape[1]), 1)), end]))

    def home_from(self, start: Point) -> Way | None:
        if (way := self.between(start, self.door)) is None or self.door is self.home:
            return way
        return np.vstack([way, self.home])

    def metres_from_home(self) -> Float[np.ndarray, "rows cols"]:
        """Infinite for a cell that cannot be reached."""
        return self._towards(self.gate)[0].reshape(self.grid.shape) * self.grid.cell_m + self.gate_m

    @property
    def to_gate(self) -> Way:
        return np.array([self.home, self.door, self.centre(self.gate)])

    @property
    def gate_m(self) -> float:
        return length_of(self.to_gate)

    def fit_lattice(self, longest: int) -> int:
        """The longest step whose moves get through the narrow places. The gate moves to where they begin."""
        for step in range(longest, 0, -1):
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
        out = place if self.airspace.clear(place, place) else self.way_out(place)
        cells = ([] if out is None else self._in_sight(out))[: step**2] or [self.gate]
        reached = np.array([self.on_lattice(cell, step).sum() for cell in cells])
        return cells[int(np.argmax(reached > _NEARLY_ALL * reached.max()))]

    def crossing_returns(self, places: Way) -> Bool[np.ndarray, " places"]:
        """Whether the straight line home from each, as a failsafe flies it, meets a zone or a building."""
        return shapely.intersects(self.airspace.obstacles, line(self.home, places))
