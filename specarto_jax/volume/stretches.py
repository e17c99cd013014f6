"""Readings averaged over short stretches of the flight, or over small boxes if they have no times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

_HOVER_PACE = 0.02  # of the usual speed. A hover can sit in one fade for minutes, so it counts for little
_STEADYING_S = 4.0
_BREAK_INTERVALS, _LEAST_BREAK_S = 5, 5.0
_FAR_M = 1e6  # between two logs, so that nothing fades in both
_GROWTH = 1.15  # of the stretches' length, until they are few enough
_LEAST_SPEED, _TALLEST_BOX_M, _LEAST_EXTENT_M = 0.1, 4.0, 1e-2  # m/s; so that a box holds one level
_WAITS_SAMPLED, _LEAST_STEADIED, _SAMPLE_A_STRETCH = 5000, 50, 20  # rows; spans of the log; readings
Points = Float[np.ndarray, "points 3"]  # east, north and up


class Trace(NamedTuple):
    """The readings of one band."""

    points: Points
    values: Float[np.ndarray, " points"]
    progress: Float[np.ndarray, " points"] | None  # see ``progress_of``

    def take(self, chosen: np.ndarray | slice) -> Trace:
        return Trace(self.points[chosen], self.values[chosen], None if self.progress is None else self.progress[chosen])


class Stretches(NamedTuple):
    points: Points
    means: Float[np.ndarray, " points"]
    tops: Float[np.ndarray, " points"]  # the strongest reading of each, which a drop-out leaves alone
    counts: Int[np.ndarray, " points"]
    progress: Float[np.ndarray, " points"] | None
    length_m: float

    @property
    def extent_m(self) -> float:
        return max(float(np.ptp(self.points, axis=0).max()), self.length_m, 1e-3)


def _moves(axes: list[np.ndarray], rows: int) -> Float[np.ndarray, " steps"]:
    """From each place to the next, but no more than the mean over so many ``rows``, in which GPS noise cancels."""

    def over(lag: int) -> np.ndarray:
        return np.sqrt(sum((axis[lag:] - axis[:-lag]) ** 2 for axis in axes)) / lag

    return np.minimum(over(1), np.pad(over(rows), (0, rows - 1), "edge")) if rows > 1 else over(1)


def progress_of(points: Points, times: Float[np.ndarray, " points"], logs: Int[np.ndarray, " points"]) -> np.ndarray:
    """The clock by which fading changes: metres flown, and a little for each second of waiting."""
    in_order = (np.diff(logs) > 0) | ((np.diff(logs) == 0) & (np.diff(times) >= 0))
    order = np.arange(len(times)) if in_order.all() else np.lexsort([times, logs])
    waits, same_log = np.diff(times[order]), np.diff(logs[order]) == 0
    usual_wait = np.median(waits[waits > 0][:_WAITS_SAMPLED]) if (waits > 0).any() else 0
    steadied_rows = int(min(_STEADYING_S / max(usual_wait, 1e-9), len(waits) / _LEAST_STEADIED))
    moves = _moves([axis[order] for axis in points.T], steadied_rows)
    unbroken = same_log & (waits <= max(_BREAK_INTERVALS * usual_wait, _LEAST_BREAK_S))
    speed = max(moves @ unbroken / max(waits @ unbroken, 1e-9), _LEAST_SPEED)
    steps = np.where(same_log, moves + speed * waits * np.where(unbroken, _HOVER_PACE, 1), _FAR_M)
    progress = np.empty(len(times))
    progress[order] = np.append(0, np.cumsum(np.minimum(steps, _FAR_M)))
    return progress


def _keys(trace: Trace, length: float) -> Int[np.ndarray, " points"]:
    if trace.progress is not None:
        return (trace.progress / length).astype(np.int64)
    east, north, up = ((axis - axis.min()) for axis in trace.points.T)
    boxes = [
        (axis / side).astype(np.int64)
        for axis, side in ((east, length), (north, length), (up, min(length, _TALLEST_BOX_M)))
    ]
    return np.ravel_multi_index(boxes, [each.max() + 1 for each in boxes])


def stretches_of(trace: Trace, most: int) -> Stretches:
    """The shortest stretches of which ``most`` hold every reading."""
    count, enough = len(trace.values), _SAMPLE_A_STRETCH * most
    some = trace.take(np.random.default_rng(0).integers(count, size=enough)) if count > enough else trace
    length = max(np.ptp(some.points, axis=0).max(), _LEAST_EXTENT_M) / most
    while (count := len(np.unique(_keys(some, length)))) > most:
        length *= max((count / most) ** 0.5, _GROWTH)
    index = np.unique(_keys(trace, length), return_inverse=True)[1]
    counts, tops = np.bincount(index), np.full(index.max() + 1, -np.inf)
    np.maximum.at(tops, index, trace.values.astype(float))

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(index, values) / counts

    points = np.stack([mean(axis) for axis in trace.points.T], 1)
    progress = None if trace.progress is None else mean(trace.progress)
    return Stretches(points, mean(trace.values), tops, counts, progress, length)
