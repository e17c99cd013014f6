"""A route along rows and columns as a drone flies it: at any heading, and within its battery with the turns counted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import shapely

from specarto_jax.missions.airspace import Airspace, line
from specarto_jax.missions.geography import Way
from specarto_jax.missions.ways import Ways

_STAIR = 1.5  # moves by which a staircase of double steps strays from its own diagonal
_LOOSEST, _TRIES = 3.0, 7  # moves by which corners are cut, before the end of a route is given up


def without_repeats(corners: Way) -> Way:
    """Drop each corner that lies on the one before it."""
    return corners[np.r_[True, np.hypot(*np.diff(corners, axis=0).T) > 1e-6]]


def _kept_corners(points: Way, airspace: Airspace, tolerance_m: float) -> list[int]:
    """Douglas and Peucker's, with only such lines as are clear."""

    def astray(first: int, last: int) -> np.ndarray:
        return shapely.distance(line(points[first], points[last]), shapely.points(points[first + 1 : last]))

    def can_cut(first: int, last: int) -> bool:
        return astray(first, last).max() <= tolerance_m and airspace.clear(points[first], points[last])

    kept, spans = {0, len(points) - 1}, [(0, len(points) - 1)]
    while spans:
        first, last = spans.pop()
        if last - first < 2:
            continue
        if not can_cut(first, last):
            kept.add(middle := first + 1 + int(astray(first, last).argmax()))
            spans += [(first, middle), (middle, last)]
    # A split may have been made at a corner that the final lines do not need.
    corners = sorted(kept)
    for middle in corners[1:-1]:
        if can_cut(*(corners[corners.index(middle) + side] for side in (-1, 1))):
            corners.remove(middle)
    return corners


def _from_home_to_home(stops: Way, ways: Ways, tolerance_m: float) -> Way | None:
    out, back = ways.home_from(ways.centre(ways.gate)), ways.home_from(stops[-1])
    if out is None or back is None:
        return None
    points = np.vstack([out[::-1], stops, back[1:]])
    # A home within a margin keeps its own way out and back.
    inner = ways.lane_legs
    kept = inner + np.array(_kept_corners(points[inner : len(points) - inner], ways.airspace, tolerance_m))
    corners = without_repeats(points[np.r_[:inner, kept, len(points) - inner : len(points)]])
    return corners if len(corners) > 2 else None


def straighten(stops: Way, ways: Ways, move_m: float, fits: Callable[[Way], bool]) -> Way | None:
    """The least changed route that ``fits``: corners are cut more widely, and then the last stops are left out."""
    widest = np.hypot(*(stops - ways.home).T).max() / 3  # so that a short route stays one
    tolerances = np.minimum(np.linspace(_STAIR, _LOOSEST, _TRIES) * move_m, widest)
    tries = [(len(stops), each) for each in tolerances] + [(count, tolerances[0]) for count in range(len(stops), 0, -1)]
    routes = (_from_home_to_home(stops[:count], ways, tolerance) for count, tolerance in tries)
    return next((route for route in routes if route is not None and fits(route)), None)
