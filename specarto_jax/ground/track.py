"""The distance along a log's track, which is the clock by which fading changes."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import cKDTree

_HOVER_PACE = 0.02  # of the usual speed, at which fading still changes in a hover
_STEADYING_S = 4.0  # over which the noise of GPS cancels
_BREAK_INTERVALS = 5  # between two readings, beyond which the track is broken
_LEAST_BREAK_S = 5.0
_FAR_M = 1e6  # between two logs, so that nothing fades in both
_LEAST_SPEED = 0.1  # m/s
_WAITS_SAMPLED = 5000
_LEAST_STEADIED = 50  # spans of steadying into which a log divides
_SEARCHED = 64  # nearest readings, among which one of another pass is sought
_OTHER_PASS = 3.0  # the distance along the track over that in space, from which on a reading is of another pass
Points = Float[np.ndarray, "points 3"]


def _moves(axes: list[np.ndarray], rows: int) -> Float[np.ndarray, " steps"]:
    """From each place to the next, but no more than the mean over so many ``rows``, in which GPS noise cancels."""

    def over(lag: int) -> np.ndarray:
        return np.sqrt(sum((axis[lag:] - axis[:-lag]) ** 2 for axis in axes)) / lag

    return np.minimum(over(1), np.pad(over(rows), (0, rows - 1), "edge")) if rows > 1 else over(1)


def progress_of(points: Points, times: Float[np.ndarray, " points"], logs: Int[np.ndarray, " points"]) -> np.ndarray:
    """Return the metres flown up to each reading, and a little for each second of waiting."""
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


def across_passes(
    points: Points, track: Float[np.ndarray, " points"]
) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Return the readings that have one of another pass nearby, and the nearest such one for each."""
    distances, neighbours = cKDTree(points).query(points, range(1, min(_SEARCHED, len(points)) + 1))
    other_pass = np.abs(track[neighbours] - track[:, None]) > _OTHER_PASS * distances
    rows = np.flatnonzero(other_pass.any(1))
    return rows, neighbours[rows, other_pass[rows].argmax(1)]
