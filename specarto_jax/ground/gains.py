"""A receiver's gain may differ between files and days. The readings are brought to the gain of the first."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.spatial import cKDTree

from specarto_jax.ground.noise_floor import Floor, find_floor
from specarto_jax.ground.placed import Placed
from specarto_jax.logs.readings import Readings
from specarto_jax.logs.sampling import some_rows

_LONGEST_BREAK_S = 6 * 3600  # within one outing
_LEAST_READINGS = 30  # of an outing, for its gain to be fitted
_SAMPLE = 2000  # readings of each outing that are compared
_MOST_REFERENCES = 20  # earlier outings that one is compared with
_SAME_PLACE_M = 8.0
_PATCH_M = 40.0  # within which the differences between two outings share their fading
_LEAST_PATCHES = 8
_CLEAR_DB = 6.0  # above the floor's ceiling, so that the floor does not lift a reading
_WHITE = 0.7  # the least share of a floor's variance that changes from one reading to the next
_PRECISE_DB = 1.0  # a standard error below which levels at the same places overrule the floors
_LEAST_OFFSET_DB = 1.5
_SIGNIFICANT = 3.5  # standard errors
_LISTED = 5


def _outings(readings: Readings) -> list[Int[np.ndarray, " rows"]]:
    """Return the rows of each file and day, in order."""
    logs = np.zeros(len(readings.values), int) if readings.logs is None else readings.logs
    times = np.zeros(len(logs)) if readings.times is None else readings.times
    if not np.ptp(logs) and not np.fmax.reduce(times) - np.fmin.reduce(times) > _LONGEST_BREAK_S:
        return []
    order = np.lexsort([times, logs])
    starts = np.flatnonzero((np.diff(logs[order]) != 0) | (np.diff(times[order]) > _LONGEST_BREAK_S)) + 1
    return [order[first:last] for first, last in pairwise([0, *starts, len(order)]) if last - first >= _LEAST_READINGS]


def _receivers_floor(levels: Float[np.ndarray, " readings"]) -> Floor:
    """Return the band's floor if it is white noise, and else NaN. A signal that changes slowly is no floor."""
    floor = find_floor(levels)
    if floor is not None:
        noise = levels[levels < floor.ceiling]
        if np.mean(np.diff(noise) ** 2) / 2 >= _WHITE * noise.var():
            return floor
    return Floor(np.nan, np.nan)


class _Outing:
    def __init__(self, placed: Placed) -> None:
        self.points = placed.points()
        floors = [_receivers_floor(levels) for levels in placed.readings.values.T]
        self.floors = np.array([floor.level for floor in floors])
        at_floor = placed.readings.values < np.array([floor.ceiling for floor in floors]) + _CLEAR_DB
        self.signals = np.where(at_floor, np.nan, placed.readings.values)
        # One steady band with nothing above it may be a distant transmitter.
        if np.isfinite(self.floors).sum() == 1 and np.isnan(self.signals).all():
            self.floors[:] = np.nan
            self.signals = placed.readings.values


def _offset(outing: _Outing, references: list[tuple[_Outing, float]]) -> float:
    """Compare an outing with earlier ones, each with its own offset: at the same places, or else by the floors."""
    points = np.vstack([each.points for each, _ in references])
    signals = np.vstack([each.signals - offset for each, offset in references])
    distances, nearest = cKDTree(points).query(outing.points)
    close = distances < _SAME_PLACE_M
    differences = pd.DataFrame(outing.signals[close] - signals[nearest[close]])
    patches = differences.median(axis=1).groupby(list((outing.points[close] // _PATCH_M).T)).median().dropna()
    by_place = len(patches) >= _LEAST_PATCHES
    error = patches.std() / len(patches) ** 0.5 if by_place else np.inf
    floors = np.concatenate([outing.floors - (each.floors - offset) for each, offset in references])
    if error > _PRECISE_DB and not np.isnan(floors).all():
        offset, error = np.nanmedian(floors), 0.0
    else:
        offset = patches.mean() if by_place else 0.0
    return float(offset) if abs(offset) > max(_LEAST_OFFSET_DB, _SIGNIFICANT * error) else 0.0


def at_first_gain(placed: Placed) -> Placed:
    """Return the readings with each outing's offset taken out, and a note of those that had one."""
    outings = _outings(placed.readings)
    if len(outings) < 2:
        return placed
    references: list[tuple[_Outing, float]] = []
    offsets: Float[np.ndarray, " readings"] = np.zeros(len(placed.cells), placed.readings.values.dtype)
    found = []
    for number, rows in enumerate(outings, 1):
        outing = _Outing(placed.rows(rows[some_rows(len(rows), _SAMPLE)]))
        offset = _offset(outing, references[:_MOST_REFERENCES]) if references else 0.0
        references.append((outing, offset))
        offsets[rows] = offset
        if offset:
            found.append(f"{offset:+.1f} dB in number {number}")
    if not found:
        return placed
    listed = ", ".join(found[:_LISTED]) + f" and in {len(found) - _LISTED} more" * (len(found) > _LISTED)
    readings = replace(placed.readings, values=placed.readings.values - offsets[:, None])
    return replace(placed, readings=readings).noted(
        f"The receiver's gain differs among the {len(outings)} files or days: by {listed}. "
        "The map is stated at the gain of the first."
    )
