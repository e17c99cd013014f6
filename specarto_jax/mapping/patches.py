"""Overlapping squares that each hold few enough readings to krige, and the blend that joins them without seams."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import cKDTree

from specarto_jax.mapping.canvas import Shape
from specarto_jax.numerics.grids import linear_weights
from specarto_jax.numerics.staging import side_by_side

POINTS = 256  # that a patch is kriged from
_USUAL_INSIDE = 90  # of them in the square itself
_DATA_MARGIN, _FEATHER = 0.25, 0.15  # in sides: all readings this near are among them; it fades out over this
_FINEST_LATTICE = 40  # most points on a side at which a patch is mapped
_PATCHES_AT_ONCE = 64
_LEAST_SIDE = 4  # cells
_SAMPLE, _LEAST_WEIGHT = 64, 1e-4  # points that give the usual density; at a patch's rim, so that no cell has none
Draw = Callable[[np.ndarray, np.ndarray, int, int], np.ndarray]


class Patches(NamedTuple):
    corners: Float[np.ndarray, "patches 2"]  # the edge of the grid is at −½
    sides: Float[np.ndarray, " patches"]


class Neighbourhoods:
    """The points nearest to any place, in the square sense."""

    def __init__(self, points: Float[np.ndarray, "points 2"]) -> None:
        self.points, self._tree = points, cKDTree(points, balanced_tree=False)

    def nearest(self, places: Float[np.ndarray, "places 2"], count: int = POINTS) -> Int[np.ndarray, "places count"]:
        """Indices. If there are too few points, the rest are one past the last."""
        return self._tree.query(places, count, p=np.inf)[1].reshape(len(places), count)

    def reach(self, places: Float[np.ndarray, "places 2"], count: int) -> Float[np.ndarray, " places"]:
        """Half the side of the square about each place that holds ``count`` points."""
        return self._tree.query(places, [count], p=np.inf)[0][:, 0]

    def cover(self, shape: Shape) -> Patches:
        """Squares that are quartered until each has all its readings among its nearest."""
        some = self.points[:: len(self.points) // _SAMPLE + 1]
        usual = max(2 * np.median(self.reach(some, min(_USUAL_INSIDE, len(self.points)))), _LEAST_SIDE)
        side = usual * 2 ** max(np.ceil(np.log2(max(shape) / usual)), 0)
        corners, done = np.full((1, 2), -0.5), []
        while len(corners):
            crowded = (self.reach(corners + side / 2, POINTS + 1) < side * (0.5 + _DATA_MARGIN)) & (side > _LEAST_SIDE)
            done.append(Patches(corners[~crowded], np.full((~crowded).sum(), side)))
            side /= 2
            corners = (corners[crowded][:, None] + side * np.indices((2, 2)).reshape(2, 4).T).reshape(-1, 2)
            corners = corners[(corners < np.array(shape) - 0.5).all(1)]
        return Patches(*map(np.concatenate, zip(*done)))


def _feathered(
    corner: np.ndarray, side: float, shape: Shape, draw: Draw
) -> tuple[tuple[slice, ...], np.ndarray, np.ndarray]:
    """The cells that a patch reaches, its weight in each, and its layers times that."""
    feather = max(_FEATHER * side, 1)
    low = np.maximum(np.floor(corner - feather).astype(int) + 1, 0)
    high = np.minimum(np.ceil(corner + side + feather).astype(int), shape)
    span = int((high - low).max())
    stride = max(-(-(span - 1) // (_FINEST_LATTICE - 1)), 1)
    lattice = -(-(span - 1) // stride) + 1
    drawn, axes = draw(corner + side / 2, low, stride, lattice), [np.arange(*each) for each in zip(low, high)]
    if stride > 1:
        down, right = (linear_weights((axis - axis[0]) / stride, lattice) for axis in axes)
        drawn = down @ drawn @ right.T
    inside = (np.minimum(axis - edge, edge + side - axis) for axis, edge in zip(axes, corner))
    window = np.outer(*(np.clip(0.5 + each / (2 * feather), _LEAST_WEIGHT, 1) for each in inside))
    return tuple(map(slice, low, high)), window, window * drawn[:, : len(axes[0]), : len(axes[1])]


def stitch(patches: Patches, shape: Shape, layers: int, draw: Draw) -> Float[np.ndarray, "layers rows cols"]:
    """The weighted mean of ``draw(centre, origin, stride, side)``, each ``(layers, side, side)`` on a lattice."""
    total, weight = np.zeros((layers, *shape), np.float32), np.zeros(shape, np.float32)
    for first in range(0, len(patches.sides), _PATCHES_AT_ONCE):
        some = zip(*(each[first : first + _PATCHES_AT_ONCE] for each in patches))
        for region, window, drawn in side_by_side(
            [partial(_feathered, corner, side, shape, draw) for corner, side in some]
        ):
            total[:, *region] += drawn
            weight[region] += window
    return total / weight
