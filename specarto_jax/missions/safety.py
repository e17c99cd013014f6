"""A second opinion on a finished route, from the degrees that will be written and the polygons as the user gave them.

It shares no projection, buffer or geometry library with the planner, so that one fault cannot deceive both.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_EQUATOR_M, _SQUARED_ECCENTRICITY = 6_378_137.0, 6.69438e-3  # WGS 84
_ROUNDING_M = 0.1
_SAMPLE_M, _MOST_SAMPLES = 0.5, 4000  # along a leg, at which it is looked for in the area
Points = Float[np.ndarray, "_points 2"]
Rings = Sequence[Points]  # of one polygon, each closed, in longitude and latitude


class Hazard(NamedTuple):
    name: str
    rings: Rings
    top_m: float = np.inf


def _flat(points: Points, home: Float[np.ndarray, " 2"]) -> Points:
    """Metres from home, in a plane in which an edge that is straight in degrees stays straight."""
    latitude, steps = np.radians(home[1]), np.diff(points[:, 0], prepend=points[0, 0])
    over_date_line = (np.abs(steps) > 180) & (np.abs(steps) < 360) & (np.abs(points[:, 0]).min() > 90)
    east = points[:, 0] - 360 * np.cumsum(np.sign(steps) * over_date_line) - home[0]
    east -= 360 * np.round((east.min() + east.max()) / 720)
    squeeze = 1 - _SQUARED_ECCENTRICITY * np.sin(latitude) ** 2
    radii = _EQUATOR_M * np.array([np.cos(latitude) / squeeze**0.5, (1 - _SQUARED_ECCENTRICITY) / squeeze**1.5])
    return np.radians(np.stack([east, points[:, 1] - home[1]], 1)) * radii


def _edges(rings: Rings, home: Float[np.ndarray, " 2"]) -> tuple[Points, Points]:
    flat = [_flat(ring, home) for ring in rings]
    return np.vstack([ring[:-1] for ring in flat]), np.vstack([ring[1:] for ring in flat])


def _side(points: Points, starts: Points, ends: Points) -> Float[np.ndarray, "points edges"]:
    along, away = ends - starts, points[:, None] - starts
    return along[:, 0] * away[..., 1] - along[:, 1] * away[..., 0]


def _inside(points: Points, starts: Points, ends: Points) -> np.ndarray:
    """A ray to the east crosses the boundary an odd number of times."""
    straddles = (starts[:, 1] > points[:, 1:]) != (ends[:, 1] > points[:, 1:])
    return (straddles & ((_side(points, starts, ends) > 0) == (ends[:, 1] > starts[:, 1]))).sum(1) % 2 == 1


def _to_edges(points: Points, starts: Points, ends: Points) -> Float[np.ndarray, "points edges"]:
    along, away = ends - starts, points[:, None] - starts
    share = np.clip((away * along).sum(2) / np.maximum((along**2).sum(1), 1e-18), 0, 1)
    return np.linalg.norm(away - share[..., None] * along, axis=2)


def _clearances(route: Points, starts: Points, ends: Points) -> Float[np.ndarray, " legs"]:
    """Of each leg from one polygon: zero if it enters it."""
    sides, corners = _side(route, starts, ends), [_side(each, route[:-1], route[1:]).T for each in (starts, ends)]
    crosses = ((sides[:-1] * sides[1:] < 0) & (corners[0] * corners[1] < 0)).any(1)
    from_corners = _to_edges(route, starts, ends).min(1)
    nearest = np.minimum.reduce([from_corners[:-1], from_corners[1:], _to_edges(starts, route[:-1], route[1:]).min(0)])
    return np.where(crosses | _inside(route[:-1], starts, ends), 0, nearest)


def _leaves(start: np.ndarray, end: np.ndarray, area: list[tuple[Points, Points]]) -> bool:
    places = np.linspace(start, end, min(int(np.linalg.norm(end - start) / _SAMPLE_M) + 2, _MOST_SAMPLES))
    for edges in area:
        places = places[~_inside(places, *edges)]
        places = places[_to_edges(places, *edges).min(1) > _ROUNDING_M]
    return len(places) > 0


def route_faults(
    route: Points,
    height_m: float,
    margin_m: float,
    area: Sequence[Rings] | None,
    hazards: Sequence[Hazard],
    lane_legs: int = 0,
) -> list[str]:
    """What is wrong with a route that starts and ends at home; nothing if it is safe.

    From a hazard that is within the margin of home, ``lane_legs`` at each end need keep only half of home's distance.
    """
    if not np.isfinite(route).all():
        return ["a waypoint is not a number"]
    flat, faults = _flat(route, home := route[0]), []
    outlines = [(hazard.name, _edges(hazard.rings, home)) for hazard in hazards if hazard.top_m + margin_m > height_m]
    low, high = flat.min(0) - margin_m - 1, flat.max(0) + margin_m + 1
    near = [(name, edges) for name, edges in outlines if ((edges[0].max(0) > low) & (edges[0].min(0) < high)).all()]
    on_the_lane = np.minimum(legs := np.arange(len(flat) - 1), legs[::-1]) < lane_legs
    for name, edges in near:
        kept, at_home = _clearances(flat, *edges), _clearances(flat[[0, 0]], *edges)[0]
        needed = np.where(on_the_lane & (at_home <= margin_m + _ROUNDING_M), at_home / 2, margin_m)
        for leg in np.flatnonzero((kept < needed - _ROUNDING_M) | (kept == 0))[:1]:
            fault = f"passes {kept[leg]:.1f} m from" if kept[leg] else "enters"
            faults.append(f"leg {leg + 1} {fault} {name}")
    if area is not None:
        parts = [_edges(rings, home) for rings in area]
        faults += [
            f"leg {leg} leaves the area" for leg in range(1, len(flat)) if _leaves(flat[leg - 1], flat[leg], parts)
        ]
    return faults
