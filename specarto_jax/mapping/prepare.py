"""Readings of any unit and count, as the float32 arrays of a few fixed sizes that the pure core takes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from specarto_jax.mapping.canvas import Canvas
from specarto_jax.types import Measurements, Reconstructor

_CAPACITIES = (128, 208, 256, 512, 768, 1024, 2048, 4096)
_BAND_CAPACITIES = (1, 8, 32, 64, 128, 256)
_TRANSMITTERS_AT_ONCE = 8
_GREY_SIZES = (0.005, 30.0)  # from the paper's noise to a full field in one of its thirty bands
_FINEST_BINS = 512  # on a side
_FOOT_SHARE, _LEAST_FOOT_DB = 0.25, 10.0  # of the readings' range, left below them for a map to fall into
_LEAST_GROWTH = 1.03  # of a bin's side in one step
Merged = tuple[Float[np.ndarray, "merged 2"], Float[np.ndarray, "merged bands"], Float[np.ndarray, "merged bands"]]


class Scaling(NamedTuple):
    """Methods work on ``(values − offset) / unit``: linear power near one, or decibels above a floor."""

    offset: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, values: np.ndarray, decibels: bool, headroom: float = 0.0, grey: bool = False) -> Scaling:
        """For a method that takes ``grey`` levels, decibels are scaled too, and what may be grey already is not."""
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        if decibels:
            offset = low - max(_FOOT_SHARE * (high - low), _LEAST_FOOT_DB) - headroom
            return cls(offset, high + headroom - offset if grey else 1.0)
        size = max(high, -low) or 1.0
        return cls() if grey and _GREY_SIZES[0] <= size <= _GREY_SIZES[1] else cls(unit=size)

    def inward(self, values: np.ndarray) -> np.ndarray:
        return (values - self.offset) / self.unit

    def outward(self, values: np.ndarray) -> np.ndarray:
        """In float32, unless that cannot hold the unit."""
        scaled = values * (np.float32 if 1e-25 < self.unit < 1e25 else np.float64)(self.unit)
        return scaled + self.offset if self.offset else scaled


def capacity_for(count: int) -> int:
    return next((size for size in _CAPACITIES if size >= count), count)


def band_capacity(bands: int) -> int:
    return next((size for size in _BAND_CAPACITIES if size >= bands), bands)


def _bin_keys(cells: Float[np.ndarray, "readings 2"], side: float) -> Int[np.ndarray, " readings"]:
    # Written straight into integers, and in place: for a million readings, fresh memory costs more than the sums.
    keys, col = (np.divide(axis, side, np.empty(len(cells), np.int64), casting="unsafe") for axis in cells.T)
    keys *= col.max() + 1
    keys += col
    return keys


def square_bins(cells: Float[np.ndarray, "readings 2"], side: float) -> tuple[Int[np.ndarray, " readings"], int]:
    """The number of each place's bin among those that hold any, and their count. No place may be negative."""
    numbers = np.cumsum(np.bincount(keys := _bin_keys(cells, side)) > 0) - 1
    return numbers[keys], int(numbers[-1]) + 1


def _merged(cells: np.ndarray, values: np.ndarray, index: np.ndarray, count: int) -> Merged:
    means, repeats = (np.empty((values.shape[1], count), kind) for kind in (float, np.float32))
    rows = np.bincount(index)
    for band, column in enumerate(values.T):
        sensed = ~np.isnan(column)
        bins, levels = (index, column) if (whole := sensed.all()) else (index[sensed], column[sensed])
        repeats[band] = rows if whole else np.bincount(bins, minlength=count)
        means[band] = np.bincount(bins, levels, count) / np.where(repeats[band], repeats[band], np.nan)
    places = np.stack([np.bincount(index, axis, count) for axis in cells.T], 1) / rows[:, None]
    return places, means.T, repeats.T


def merge_in_cells(cells: Float[np.ndarray, "readings 2"], values: Float[np.ndarray, "readings bands"]) -> Merged:
    """Mean place, mean values and their counts in each cell that has readings."""
    return _merged(cells, values, *square_bins(cells + 0.5, 1))


def merge_neighbours(
    cells: Float[np.ndarray, "readings 2"], values: Float[np.ndarray, "readings bands"], most: int
) -> Merged:
    """Mean place, mean values and their counts in the smallest square bins of which ``most`` hold every reading."""
    if len(cells) <= most:
        return cells, values, (~np.isnan(values)).astype(np.float32)
    shifted = cells - (cells[:, 0].min(), cells[:, 1].min())
    side = max(shifted.max(), 1e-6) / _FINEST_BINS
    # Sized on the fine bins that hold anything, which do not depend on the order of the readings.
    index, count = square_bins(shifted, side)
    fine = np.stack([np.bincount(index, axis, count) for axis in shifted.T], 1) / np.bincount(index)[:, None]
    while (occupied := np.count_nonzero(np.bincount(_bin_keys(fine, side)))) > most:
        side *= max(math.sqrt(occupied / most), _LEAST_GROWTH)
    return _merged(cells, values, square_bins(fine, side)[0][index], int(occupied))


def in_standard_order(cells: np.ndarray, values: np.ndarray, repeats: np.ndarray) -> Merged:
    """Sorted by place, so that the order in which readings come cannot change a map."""
    order = np.lexsort([np.nansum(values, 1), np.isnan(values).argmin(1), *cells.T[::-1]])
    return cells[order], values[order], repeats[order]


def pad(cells: np.ndarray, values: np.ndarray, repeats: np.ndarray, capacity: int, bands: int = 0) -> Measurements:
    """With blank rows up to ``capacity``, and unsensed columns up to ``bands``."""

    def padded(table: np.ndarray, width: int) -> np.ndarray:
        whole = np.zeros((capacity, max(width, table.shape[1])), np.float32)
        whole[: len(table), : table.shape[1]] = table
        return whole

    counts, values = padded(repeats, bands), padded(np.nan_to_num(values), bands)
    return Measurements(padded(cells, 2), values, counts > 0, np.ones(capacity, bool), counts)  # type: ignore[arg-type]


def with_transmitters(
    method: Reconstructor, transmitters: Float[np.ndarray, "transmitters 3"] | None, canvas: Canvas
) -> Reconstructor:
    """``method``, told of these transmitters."""
    if transmitters is None:
        return method
    if not hasattr(method, "transmitters"):
        raise ValueError(f"{type(method).__name__} does not model where emitters stand, so it takes no transmitters.")
    places = np.column_stack([canvas.cells_in(transmitters[:, :2]), transmitters[:, 2] * canvas.scale.mean()])
    blanks = np.full((-len(places) % _TRANSMITTERS_AT_ONCE, 3), np.nan)
    return method.replace(transmitters=np.vstack([places, blanks]).astype(np.float32))
