"""The readings of one band, averaged by place, with the covariance of their noise."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import sparse

from specarto_jax.types import NEPER_DB

FADING_LENGTHS = (1 / 64, 1 / 20, 1 / 7)  # along the track, as shares of the readings' extent
_SHIFTS = 3  # of the segments, over which their covariance is averaged into a triangular kernel
_LEAST_GROWTH = 1.07  # of a bin's side in one step
_SAMPLE_A_BIN = 40  # readings, on which a bin's side is first chosen
_FIRST_SCATTER = 0.1  # of the readings' variance, if no bin has two
_HOVER_FACTOR = 1.7  # a segment counts for at most this many times the usual number of readings


class BandReadings(NamedTuple):
    points: Float[np.ndarray, "readings 3"]  # row, column and height, in cells
    levels: Float[np.ndarray, " readings"]  # dB
    track: Float[np.ndarray, " readings"] | None  # distance along the track in cells, if there are times
    fades: bool = True  # whether to allow for fading along it


class Bins(NamedTuple):
    """They are padded to a fixed number."""

    points: Float[Array, "bins 3"]
    means: Float[Array, " bins"]  # of the decibels
    powers: Float[Array, " bins"]  # the mean power in decibels, which a drop-out lowers far less
    used: Bool[Array, " bins"]
    noise: Float[Array, " bins"]  # the variance of each mean, if readings have independent errors of unit variance
    fading: Float[Array, "lengths bins bins"]  # the means' covariance, if errors are shared along the track
    scatter: Float[Array, ""]  # the variance of readings within a bin
    extent: Float[Array, ""]  # of the readings, in cells


def _box_keys(points: Float[np.ndarray, "readings 3"], side: float, tallest: float) -> Int[np.ndarray, " readings"]:
    # Heights are rounded and not cut, so that a flight at the lowest height does not straddle two boxes.
    boxes = ((points - points.min(0)) / (side, side, min(side, tallest)) + (0, 0, 0.5)).astype(np.int64)
    return np.ravel_multi_index(tuple(boxes.T), boxes.max(0) + 1)


def _bin_numbers(points: np.ndarray, most: int, least_side: float, tallest: float) -> Int[np.ndarray, " readings"]:
    """Number the smallest boxes of which ``most`` hold every reading."""
    side = least_side
    for some in (points[:: len(points) // (_SAMPLE_A_BIN * most) + 1], points):
        while (count := len(np.unique(_box_keys(some, side, tallest)))) > most:
            growth = max((count / most) ** 0.5, _LEAST_GROWTH)
            tallest *= growth if side > np.ptp(points[:, :2]) else 1
            side *= growth
    return np.unique(_box_keys(points, side, tallest), return_inverse=True)[1]


def _segments(track: Float[np.ndarray, " readings"], length: float, shift: float = 0.0) -> Int[np.ndarray, " readings"]:
    return np.unique(np.floor(track / length + shift), return_inverse=True)[1]


def _fading(averaging: sparse.csr_array, track: np.ndarray, length: float) -> Float[np.ndarray, "bins bins"]:
    """Return the covariance of the bins' means under fading that is constant within each segment of the track."""
    total = np.zeros((averaging.shape[0],) * 2)
    for shift in np.arange(_SHIFTS) / _SHIFTS:
        segments = _segments(track, length, shift)
        shares = averaging @ sparse.csr_array((np.ones(len(track)), (np.arange(len(track)), segments)))
        total += (shares @ shares.T).toarray()
    return total / _SHIFTS


def bin_readings(readings: BandReadings, capacities: tuple[int, ...], least_side: float, tallest: float) -> Bins:
    """Average the readings in boxes, and pad those to the first capacity that holds them.

    A box is at least ``least_side`` wide and at most ``tallest`` high. Each pass through it lowers its noise. A hover
    can sit in one fade for minutes, so it counts for little more than a pass.
    """
    points, levels, track, fades = readings
    numbers = _bin_numbers(points, capacities[-1], least_side, tallest)
    count = int(numbers.max()) + 1
    capacity = next(each for each in capacities if each >= count)
    extent = max(float(np.ptp(points, axis=0).max()), least_side)

    weights = np.ones(len(levels))
    if track is not None:
        segments = _segments(track, FADING_LENGTHS[0] * extent)
        sizes = np.bincount(segments)
        weights = np.minimum(_HOVER_FACTOR * np.median(sizes) / sizes, 1)[segments]
    weights /= np.bincount(numbers, weights)[numbers]
    averaging = sparse.csr_array((weights, (numbers, np.arange(len(levels)))), shape=(capacity, len(levels)))

    fading = np.zeros((len(FADING_LENGTHS), capacity, capacity))
    if track is not None and fades:
        fading[:] = [_fading(averaging, track, share * extent) for share in FADING_LENGTHS]
    used = np.arange(capacity) < count
    powers = levels.max() + NEPER_DB * np.log(averaging @ np.exp((levels - levels.max()) / NEPER_DB) + 1e-300)
    means = averaging @ levels
    squares = ((levels - means[numbers]) ** 2).sum() + _FIRST_SCATTER * levels.var()
    scatter = np.array(squares / (len(levels) - count + 1))
    columns = averaging @ points, means, powers * used, used, averaging @ weights, fading, scatter, np.array(extent)
    return Bins(*jax.device_put(columns))
