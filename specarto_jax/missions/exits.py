"""Ways into the airspace from within its margins."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from specarto_jax.missions import predicates
from specarto_jax.missions.airspace import Airspace, line
from specarto_jax.missions.geography import ON_THE_EDGE_M, Point, Way

_EXITS, _EXIT_SPACING_M = 400, 1.0  # how many of the nearest places are tried as a way out, and how far apart
_CORNERS, _FAR_EXITS = 200, 100  # among which a bent way is sought; its cost is their number squared
_ARC_SEGMENTS = 2  # in a right angle: few, since each adds a turn
_ARC_WIDENING = 1 / np.cos(np.pi / 4 / _ARC_SEGMENTS)  # so that the chords keep their distance too
_SPARE_M = 0.3  # by which a corner lies inside the room that it has
Places = Float[np.ndarray, "places 2"]


def nearest_first(places: Places, to: Point, count: int) -> Int[np.ndarray, " count"]:
    return np.argsort(np.hypot(*(places - to).T), kind="stable")[:count]


def _nearest(places: Places, to: Point, count: int) -> Float[np.ndarray, "nearest 2"]:
    return places[nearest_first(places, to, count)]


def walk_back(previous: Int[np.ndarray, " nodes"], node: int) -> list[int]:
    """From a node to where Dijkstra's search began, by its predecessors. A node that it never reached stays alone."""
    nodes = [node]
    while previous[nodes[-1]] >= 0:
        nodes.append(previous[nodes[-1]])
    return nodes


class Leeway:
    """What a way from ``place`` keeps: the margin from each zone and building, or half its distance from a nearer one.

    From within a zone or outside the area, it has only to keep out of what it is not in already.
    """

    def __init__(self, airspace: Airspace, place: Point) -> None:
        self._airspace, self._place, self._start = airspace, place, shapely.Point(place)
        area, away = airspace.geography.area, shapely.distance(airspace.each_obstacle, self._start)
        room = np.where(away > airspace.margin_m, airspace.margin_m, away / 2)
        self._avoided = np.append(airspace.each_obstacle[away > 0], airspace.fenced)
        self._room = np.append(room[away > 0], ON_THE_EDGE_M)
        outside_m = area.distance(self._start)
        self._bounds = area.buffer(outside_m + ON_THE_EDGE_M) if outside_m else airspace.geography.with_its_edge
        predicates.prepare(self._bounds)

    def allows(self, starts: Point | Places, ends: Places) -> Bool[np.ndarray, " places"]:
        allowed = predicates.covers(self._bounds, lines := line(starts, ends))
        allowed[shapely.STRtree(lines).query(self._avoided, "dwithin", self._room)[1]] = False
        return allowed

    def straight(self, to: Any) -> Point | None:
        """The nearest point of ``to`` that one line reaches."""
        if predicates.covers(to, self._start):
            return self._place
        reach = self._start.buffer(4 * (to.distance(self._start) + self._airspace.margin_m))
        edge = shapely.get_coordinates(shapely.segmentize(to.boundary.intersection(reach), _EXIT_SPACING_M))
        foot = shapely.get_coordinates(shapely.shortest_line(to, self._start))[:1]
        exits = _nearest(np.vstack([foot, edge]), self._place, _EXITS)
        return next(iter(exits[self.allows(self._place, exits)]), None)

    def bent(self, to: Any) -> Way | None:
        """The shortest way to a corner of ``to``, or to one of its points. Too slow to be sought in flight."""
        closed = shapely.buffer(self._avoided, _ARC_WIDENING * self._room, quad_segs=_ARC_SEGMENTS)
        room = self._bounds.difference(shapely.union_all(closed))
        room = min(shapely.get_parts(room), key=self._start.distance, default=room)
        corners = shapely.get_coordinates(room.buffer(-_SPARE_M, join_style="mitre").simplify(_SPARE_M / 2))
        exits = np.unique(shapely.get_coordinates(to), axis=0)
        exits = _nearest(exits[predicates.intersects_xy(room, *exits.T)], self._place, _FAR_EXITS)
        if not len(exits):
            return None
        nodes = np.vstack([self._place, _nearest(corners, self._place, _CORNERS), exits])
        first, second = np.array(np.triu_indices(len(nodes), 1), np.int32)  # older SciPy searches no other type
        joined = self.allows(nodes[first], nodes[second])
        lengths = np.hypot(*(nodes[first] - nodes[second])[joined].T) + 1e-6
        graph = sparse.csr_array((lengths, (first[joined], second[joined])), shape=(len(nodes),) * 2)
        metres, previous = dijkstra(graph, False, 0, return_predecessors=True)
        way = walk_back(previous, len(nodes) - len(exits) + int(metres[-len(exits) :].argmin()))
        return nodes[way[::-1]] if way[-1] == 0 else None

    def way_to(self, to: Any) -> Way | None:
        """Its corners, from the place itself."""
        if (exit_ := self.straight(to)) is None:
            return self.bent(to)
        return np.array([self._place] if exit_ is self._place else [self._place, exit_])
