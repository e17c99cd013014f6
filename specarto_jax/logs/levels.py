"""The heights at which a survey was flown. A drive over a hill, or a flight that follows one, is a single level."""

from __future__ import annotations

from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from specarto_jax.logs.log import Log
from specarto_jax.logs.positions import local_metres, squares_of
from specarto_jax.logs.sampling import some_rows, strided

# How closely a height is held, tried in turn: by a barometer, by one in wind, and by a phone's GPS.
_TOLERANCES_M = (1.0, 2.5, 5.0)
_SMALL_SITE_M = 100.0  # below it, as in a room, all lengths shrink with the site
_SURROUNDINGS, _ISOLATION = 2.5, 0.8  # in tolerances; the share of what lies there that a level must hold
_LEAST_LEVEL_SHARE, _MOST_LEVELS = 0.03, 24
_LEAST_STEP = 4  # tolerances between two levels, unless a take-off shows that the log is of a flight
_LEVELLED, _ONE_LEVEL = 0.55, 0.88  # shares of the area that levels must hold, and that one alone must
_STEEPEST_ROAD = 0.35
_SLOPE_SHARE = 0.15  # of the area. A climb between two levels covers less, and a hillside more
_STACKED_M = {"steady": 6.0, "wandering": 30.0}  # between two heights at one place, beyond what a slope explains
_STACKED_SHARE, _STEADY_M = 0.4, 0.5
ON_LEVEL_M, CLIMBING = 6.0, "in a climb or descent"  # a reading this near a level is of it; the reason for the rest
_MOST_VOXELS, _SAMPLE, _SLICES = 800, 20_000, 4
_LEAST_SCALE = 0.05  # of those lengths, however small the site
_ABOVE_THE_SEA_M = 150.0  # a usual height beyond this is no drone's above its home
_SLICED = (0.05, 0.95)  # quantiles of the heights between which a free flight is sliced


class Levels(NamedTuple):
    heights_m: tuple[float, ...]  # rising
    shape: Literal["level", "surface", "solid"]  # one height; one that follows the ground; several at a place
    show_ground: bool = False  # no height is held, and the lowest at each place may be that of the ground


class _Voxels(NamedTuple):
    """Where the survey went, however long it stayed. Each square of ground has a weight of one in all."""

    metres: Float[np.ndarray, "voxels 2"]
    heights: Float[np.ndarray, " voxels"]
    weights: Float[np.ndarray, " voxels"]


def _voxels(metres: Float[np.ndarray, "rows 2"], heights: Float[np.ndarray, " rows"], step: float) -> _Voxels:
    table = pd.DataFrame({"x": metres[:, 0], "y": metres[:, 1], "z": heights})
    means = table.groupby([squares_of(metres), np.round(heights / step)]).mean()
    weights = 1 / means.groupby(level=0)["z"].transform("size").to_numpy()
    return _Voxels(means[["x", "y"]].to_numpy(), means["z"].to_numpy(), weights / weights.sum())


def _plateaus(voxels: _Voxels, tolerance: float) -> dict[float, float]:
    """Each height that is held, with its share of the area."""
    order = np.argsort(voxels.heights)
    heights, total = voxels.heights[order], np.append(0, np.cumsum(voxels.weights[order]))

    def within(reach: float) -> np.ndarray:
        above, below = np.searchsorted(heights, heights + reach, "right"), np.searchsorted(heights, heights - reach)
        return total[above] - total[below]

    held, found = within(tolerance), dict[float, float]()
    held[held < _ISOLATION * within(_SURROUNDINGS * tolerance)] = 0
    while held.max() >= _LEAST_LEVEL_SHARE and len(found) < _MOST_LEVELS:
        apart = np.abs(heights - heights[held.argmax()])
        found[float(np.median(heights[apart <= tolerance]))] = float(held.max())
        held[apart <= _SURROUNDINGS * tolerance] = 0
    return dict(sorted(found.items()))


def _apart(first: np.ndarray, second: np.ndarray) -> Float[np.ndarray, "first second"]:
    """SciPy has this, but takes longer to load than a small log does to read."""
    return np.hypot(first[:, :1] - second[:, 0], first[:, 1:] - second[:, 1])


def _no_road_between(voxels: _Voxels, low: float, high: float, tolerance: float) -> bool:
    """No hillside joins the two levels, and they lie too near each other for a road or have nothing between them."""
    lower, upper = (
        strided(voxels.metres[np.abs(voxels.heights - each) <= tolerance], _MOST_VOXELS) for each in (low, high)
    )
    between = (voxels.heights > low + tolerance) & (voxels.heights < high - tolerance)
    if voxels.weights @ between > _SLOPE_SHARE:
        return False
    return bool(high - low > _STEEPEST_ROAD * _apart(lower, upper).min() or not between.any())


def _stacked_share(voxels: _Voxels, least_m: float) -> float:
    metres, heights, weights = (strided(each, _MOST_VOXELS) for each in voxels)
    excess = np.abs(heights[:, None] - heights) - _STEEPEST_ROAD * _apart(metres, metres)
    # One climb has many voxels but little weight, and must not make all its neighbours stacked.
    over_or_under = (excess > least_m) @ weights > 2 * np.median(weights)
    return float(weights @ over_or_under / weights.sum())


def _rounded(heights: list[float], scale: float) -> tuple[float, ...]:
    return tuple(sorted({round(height, 0 if scale == 1 else 2) + 0.0 for height in heights}))


def find_levels(log: Log) -> Levels | None:
    """``None`` if the log has no heights."""
    if log.heights is None or log.places is None or not len(log):
        return None
    some = some_rows(len(log), _SAMPLE)
    metres, heights = local_metres(log.places[some], log.geographic), log.heights[some]
    scale = 1.0 if log.geographic else float(np.clip(np.ptp(metres, axis=0).max() / _SMALL_SITE_M, _LEAST_SCALE, 1))
    voxels, flown = _voxels(metres, heights, scale * _TOLERANCES_M[0]), log.take_off_m is not None
    tried = [(scale * each, _plateaus(voxels, scale * each)) for each in _TOLERANCES_M]
    most = max(sum(found.values()) for _, found in tried)
    tolerance, plateaus = next(each for each in tried if sum(each[1].values()) >= _ONE_LEVEL * most)

    if len(plateaus) == 1 and sum(plateaus.values()) >= (_ONE_LEVEL if flown else 1 - _LEAST_LEVEL_SHARE):
        return Levels(_rounded(list(plateaus), scale), "level")
    if sum(plateaus.values()) >= _LEVELLED:
        steps = [pair for pair in pairwise(plateaus) if pair[1] - pair[0] > _LEAST_STEP * tolerance]
        if flown or any(_no_road_between(voxels, *pair, tolerance) for pair in steps):
            return Levels(_rounded(list(plateaus), scale), "solid")
    jitter = np.median(np.abs(np.diff(log.heights[:_SAMPLE], 2))) if len(log) > 2 else 0
    # Heights above the sea are a phone's or a car's unless they plainly differ: those drift smoothly too.
    steady = flown or (jitter < _STEADY_M and np.median(heights) < _ABOVE_THE_SEA_M)
    if _stacked_share(voxels, scale * _STACKED_M["steady" if steady else "wandering"]) > _STACKED_SHARE:
        low, high = np.quantile(voxels.heights, _SLICED)
        return Levels(_rounded(np.linspace(low, high, _SLICES).tolist(), scale), "solid", show_ground=not flown)
    return Levels(_rounded([float(np.median(voxels.heights))], scale), "surface", show_ground=True)


def climbing(log: Log) -> Bool[np.ndarray, " rows"]:
    """The rows of a flight that follows the ground that were read on the way up or down."""
    if log.take_off_m is None:
        return np.zeros(len(log), bool)
    squares = squares_of(local_metres(np.asarray(log.places), log.geographic))
    return pd.Series(log.heights).groupby(squares).transform("max").to_numpy() - log.heights > 2 * ON_LEVEL_M
