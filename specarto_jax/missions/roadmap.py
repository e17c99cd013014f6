"""A graph of clear straight lines through one piece of airspace, for shortest paths."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import Delaunay, cKDTree

from specarto_jax.missions import predicates
from specarto_jax.missions.airspace import line
from specarto_jax.missions.exits import Places, nearest_first, walk_back
from specarto_jax.missions.geography import Point, Way

_INTERIOR_NODES = 1500
_MOST_CANDIDATES = 250_000  # for interior nodes, over the piece's bounding box
_NEIGHBOURHOOD = 2.3  # in spacings. It includes knight's moves, so that paths are at most 3 % too long
_NEAREST_NODES = 200  # among which one is sought that is in sight


def _interior_nodes(piece: Any, spacing_m: float) -> Places:
    west, south, east, north = piece.bounds
    x, y = np.meshgrid(np.arange(west, east, spacing_m), np.arange(south, north, spacing_m))
    inside = predicates.intersects_many(piece, x, y)
    return np.stack([x[inside], y[inside]], 1)


class Roadmap:
    """Its nodes lie on a lattice and along every boundary, so it passes through a gap of any width.

    Edges stay within ``clear``, which is ``piece`` with a little room about it.
    """

    def __init__(self, piece: Any, clear: Any) -> None:
        self.piece = piece
        spacing_m = max(piece.area / _INTERIOR_NODES, piece.envelope.area / _MOST_CANDIDATES) ** 0.5
        interior = _interior_nodes(piece, spacing_m)
        boundary, rings = shapely.get_coordinates(shapely.get_rings(piece.segmentize(spacing_m)), return_index=True)
        self.nodes: Places = np.vstack([interior, boundary])

        along = len(interior) + np.flatnonzero(rings[1:] == rings[:-1])
        triangles = Delaunay(self.nodes - self.nodes[0], qhull_options="QJ").simplices
        candidates = [
            np.stack([along, along + 1], 1),
            triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2),
            cKDTree(interior).query_pairs(_NEIGHBOURHOOD * spacing_m, output_type="ndarray"),
        ]
        edges = np.unique(np.sort(np.vstack(candidates), 1), axis=0).astype(np.int32)  # older SciPy takes no other type
        edges = edges[predicates.covers(clear, line(self.nodes[edges[:, 0]], self.nodes[edges[:, 1]]))]
        lengths = np.linalg.norm(self.nodes[edges[:, 0]] - self.nodes[edges[:, 1]], axis=1) + 1e-6
        self._graph = sparse.csr_array((lengths, tuple(edges.T)), shape=(len(self.nodes),) * 2)
        self._search = lru_cache(4)(self._dijkstra)

    def node_in_sight(self, place: Point, within: Any) -> int | None:
        """Return the nearest node to which the straight line from ``place`` stays ``within`` a shape."""
        nearest = nearest_first(self.nodes, place, _NEAREST_NODES)
        return next(iter(nearest[predicates.covers(within, line(place, self.nodes[nearest]))].tolist()), None)

    def metres_from(self, node: int) -> Float[np.ndarray, " nodes"]:
        """Return the length of the shortest path from this node to each."""
        return self._search(node)[0]

    def path(self, first: int, last: int) -> Way | None:
        """Return the nodes on the shortest path, both ends included."""
        nodes = walk_back(self._search(last)[1], first)
        return self.nodes[nodes] if nodes[-1] == last else None

    def nearest_nodes(self, places: Places) -> Int[np.ndarray, " places"]:
        return cKDTree(self.nodes).query(places)[1]

    def _dijkstra(self, node: int) -> tuple[np.ndarray, np.ndarray]:
        return dijkstra(self._graph, False, node, return_predecessors=True)
