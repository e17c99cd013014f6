"""One layer of a large job: how finely to bin its readings, their covariance, and the patches kriged and joined."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from specarto_jax.mapping.canvas import Shape
from specarto_jax.mapping.patch_kriging import Patch, Variogram, fit_patches, krige_patch
from specarto_jax.mapping.patches import POINTS, Neighbourhoods, stitch
from specarto_jax.mapping.prepare import square_bins
from specarto_jax.types import GOLDEN

_FIRST_BINS = 3000  # the coarsest look at a layer has at least about this many
_PLAIN_Z = 3.5  # of the likeness of neighbours, for a layer to be worth kriging
_MOST_TESTED, _NEIGHBOURS = 10_000, 4
_KEPT_LAYOUTS = 5  # the sizes of bin through which a million cells are tried
_FITTED_PATCHES = (6, 12)  # for a few thousand points, and for more
_HIDDEN_SHARE = 0.15  # bins are halved until the field varies within one by no more than this share of its noise
_LENGTH_IN_GAPS = 6.0  # first guess of the correlation length, in distances between neighbours
Grid = Float[np.ndarray, "rows cols"]


class Points(NamedTuple):
    cells: Float[np.ndarray, "points 2"]
    values: Float[np.ndarray, " points"]
    twin: Float[np.ndarray, " points"]  # other values, to be kriged with the same weights
    weights: Float[np.ndarray, " points"]  # about how many readings each is the mean of

    def binned(self, side: float) -> Points:
        index, count = square_bins(self.cells + 0.5, side)
        weights = np.bincount(index, self.weights, count)
        columns = *self.cells.T, self.values, self.twin
        row, col, values, twin = (np.bincount(index, self.weights * each, count) / weights for each in columns)
        return Points(np.stack([row, col], 1), values, twin, weights)

    def patch(self, nearest: np.ndarray, origin: np.ndarray) -> Patch:
        index = nearest[nearest < len(self.values)]
        columns = self.cells[index] - origin, self.values[index], self.twin[index], 1 / self.weights[index]
        return Patch(*(each.astype(np.float32) for each in columns))


class Kriged(NamedTuple):
    values: Grid
    twin: Grid
    variance: Grid
    unknown: Grid  # the variance as a share of the sill: one far from every reading


class _Layout(NamedTuple):
    near: Neighbourhoods
    tested: Int[np.ndarray, " tested"]
    neighbours: Int[np.ndarray, "tested neighbours"]


class Layouts:
    """Which points are neighbours. Most layers of a map have theirs in the same places, so the last few are kept."""

    def __init__(self) -> None:
        self._kept = deque[_Layout](maxlen=_KEPT_LAYOUTS)

    def of(self, cells: Float[np.ndarray, "points 2"]) -> _Layout:
        for layout in self._kept:
            if np.array_equal(layout.near.points, cells):
                return layout
        near, tested = Neighbourhoods(cells), np.arange(0, len(cells), len(cells) // _MOST_TESTED + 1)
        self._kept.append(_Layout(near, tested, near.nearest(cells[tested], _NEIGHBOURS + 1)[:, 1:]))
        return self._kept[-1]


def _likeness(points: Points, layout: _Layout) -> float:
    """The z-score of how much alike neighbours are."""
    scores = np.append(points.values * np.sqrt(points.weights), 0)
    scores = np.tanh(scores / (2 * scores.std() + 1e-30))
    products = scores[layout.tested] * scores[layout.neighbours].sum(1)
    return products.sum() / np.sqrt(2 * (products**2).sum() + 1e-30)


def _fitted(points: Points, near: Neighbourhoods, start: Variogram | None) -> Variogram:
    """The covariance of a few patches, chosen to run from calm ones to rough ones."""
    count = _FITTED_PATCHES[len(points.values) > 2 * _FITTED_PATCHES[1] * POINTS]
    centres = points.cells[(np.arange(4 * count) * GOLDEN % 1 * len(points.cells)).astype(int)]
    patches = sorted(map(points.patch, near.nearest(centres), centres), key=lambda patch: patch.values.var())
    if start is None:
        length = _LENGTH_IN_GAPS * max(np.median(near.reach(centres, _NEIGHBOURS + 1)), 1)
        power = (points.values**2).mean()
        start = Variogram(power / length, length, power / 4 * np.median(points.weights))
    return fit_patches(patches[2::4], start)


def krige_layer(points: Points, shape: Shape, layouts: Layouts) -> Kriged | None:
    """``None`` if the values are only noise. Noisy readings are binned, which widens each patch and loses nothing."""
    coarsest = int(np.log2(max(len(points.values) / _FIRST_BINS, 1)) / 2)
    spacing = max(np.sqrt(shape[0] * shape[1] / len(points.values)), 1)
    chosen = None
    for level in range(coarsest, -1, -1):
        side = spacing * 2**level
        binned = points.binned(side) if level else points
        layout = layouts.of(binned.cells)
        if len(binned.values) < POINTS and level or _likeness(binned, layout) < _PLAIN_Z:
            continue
        variogram = _fitted(binned, layout.near, chosen[2] if chosen else None)
        chosen = binned, layout.near, variogram
        if variogram.roughness * side / 2 < _HIDDEN_SHARE * variogram.nugget / np.median(binned.weights):
            break
    if chosen is None:
        return None
    binned, near, variogram = chosen

    def draw(centre: np.ndarray, origin: np.ndarray, stride: int, side: int) -> np.ndarray:
        return krige_patch(binned.patch(near.nearest(centre[None])[0], origin), variogram, stride, side)

    return Kriged(*stitch(near.cover(shape), shape, len(Kriged._fields), draw))
