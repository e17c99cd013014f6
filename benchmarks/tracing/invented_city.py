"""Random towns as triangle meshes: blocks of houses along a street grid, on ground that may be hilly."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

HALF_SIDE_M = 450.0
_GROUND_NODES = 46  # on a side
_FOUNDATION_M = 15.0  # walls go this far down, so that none floats on a slope
_HILLY_SHARE = 0.4
_WALLS = [(side, (side + 1) % 4, (side + 1) % 4 + 4) for side in range(4)]
_WALLS += [(side, (side + 1) % 4 + 4, side + 4) for side in range(4)]
_ROOF = [(4 + side, 4 + (side + 1) % 4, 8) for side in range(4)]
Terrain = Callable[[np.ndarray], np.ndarray]


class Mesh(NamedTuple):
    vertices: np.ndarray  # (vertices, 3), in metres
    faces: np.ndarray  # (faces, 3)


def _terrain(rng: np.random.Generator) -> Terrain:
    """A few long waves, with slopes of up to about one in ten."""
    waves, phases = rng.normal(0, 1 / 200, (5, 2)), rng.uniform(0, 2 * np.pi, 5)
    amplitudes = rng.uniform(0, 8, 5) * (rng.random() < _HILLY_SHARE)
    return lambda places: np.sin(places @ waves.T + phases) @ amplitudes


def _ground(terrain: Terrain) -> Mesh:
    axis = np.linspace(-HALF_SIDE_M, HALF_SIDE_M, _GROUND_NODES)
    places = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    corners = np.arange(_GROUND_NODES**2).reshape(_GROUND_NODES, -1)[:-1, :-1].reshape(-1, 1)
    halves = [corners + (0, 1, _GROUND_NODES + 1), corners + (0, _GROUND_NODES + 1, _GROUND_NODES)]
    return Mesh(np.column_stack([places, terrain(places)]), np.concatenate(halves))


def _lots(rng: np.random.Generator) -> Iterator[tuple[float, float, float, float]]:
    """West, south, east and north of each house. A block has two rows of them, back to back."""
    street, frontage, built = rng.uniform(9, 26), rng.uniform(9, 40), rng.uniform(0.55, 1)
    lines = [np.cumsum(rng.uniform(0.8, 1.2, 30) * rng.uniform(55, 150)) - HALF_SIDE_M - 50 for _ in range(2)]
    columns, rows = (pairwise(each[np.abs(each) < HALF_SIDE_M]) for each in lines)
    rows = list(rows)
    for west, east in columns:
        for south, north in rows:
            if rng.random() < 0.08:  # a square or a park
                continue
            houses = int((east - west - street) / frontage) + 1
            for left, right in pairwise(np.linspace(west, east - street, houses + 1)):
                front, back = rng.uniform(0.25, 0.5, 2) * (north - street - south)
                if rng.random() < built:
                    yield left, south, right, south + front
                if rng.random() < built:
                    yield left, north - street - back, right, north - street


def invent_city(rng: np.random.Generator) -> tuple[Mesh, Mesh]:
    """The ground and the buildings."""
    terrain = _terrain(rng)
    usual_height, variety, towers = rng.uniform(7, 24), rng.uniform(0.1, 0.5), rng.uniform(0, 0.35) ** 2
    pitch = rng.uniform(1, 5) * (rng.random() < 0.3)
    houses = []
    for west, south, east, north in _lots(rng):
        corners = np.array([(west, south), (east, south), (east, north), (west, north)])
        base = terrain(corners.mean(0))
        top = base + usual_height * np.exp(variety * rng.normal()) * (rng.uniform(2, 5) if rng.random() < towers else 1)
        rings = [np.column_stack([corners, np.full(4, level)]) for level in (base - _FOUNDATION_M, top)]
        houses.append(np.vstack([*rings, [*corners.mean(0), top + pitch]]))
    faces = np.array(_WALLS + _ROOF) + 9 * np.arange(len(houses))[:, None, None]
    return _ground(terrain), Mesh(np.concatenate(houses), faces.reshape(-1, 3))
