"""Spend what the battery has left on the parts of the area that the planner leaves out.

The planner moves along rows and columns, so it can miss the far end of a corridor or what lies beyond a narrow gap.
Those places are added by farthest insertion, the heuristic for the travelling salesman's problem.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import shapely
from jaxtyping import Int

from specarto_jax.missions.geography import Way
from specarto_jax.missions.ways import Ways

_MOST_DETOURS = 200  # that are tried; each adds waypoints, of which an autopilot holds a few hundred


def _with_stop(route: Way, ways: Ways, node: int, fixed_legs: int) -> Way | None:
    """Return the route with one leg led through this node of the roadmap, where that adds least length."""
    roadmap = ways.roadmap
    to_corners = roadmap.metres_from(node)[roadmap.nearest_nodes(route)]
    added = to_corners[:-1] + to_corners[1:] - np.linalg.norm(np.diff(route, axis=0), axis=1)
    leg = fixed_legs + int(added[fixed_legs : len(added) - fixed_legs].argmin())
    out = ways.between(route[leg], roadmap.nodes[node])
    back = ways.between(route[leg + 1], roadmap.nodes[node])
    if out is None or back is None:
        return None
    return np.vstack([route[:leg], out, back[-2::-1], route[leg + 2 :]])


def with_detours(
    route: Way,
    ways: Ways,
    nodes: Int[np.ndarray, " nodes"],
    near_m: float,
    spare_m: Callable[[Way], float],
    fixed_legs: int = 0,
) -> Way:
    """Add detours until the route passes within ``near_m`` of these nodes of the roadmap, or no further one fits.

    ``spare_m`` gives the metres that the battery has left after a route. ``fixed_legs`` at each end stay as they are.
    """
    points = shapely.points(ways.roadmap.nodes[nodes])
    limit_m = np.inf  # from the route, beyond which a detour has been found not to fit
    for _ in range(_MOST_DETOURS):
        away_m = shapely.distance(shapely.LineString(route), points)
        away_m[away_m > min(limit_m, spare_m(route) / 2)] = 0
        if away_m.max(initial=0) <= near_m:
            break
        longer = _with_stop(route, ways, int(nodes[away_m.argmax()]), fixed_legs)
        if longer is not None and spare_m(longer) >= 0:
            route = longer
        else:
            limit_m = away_m.max() - near_m / 2
    return route
