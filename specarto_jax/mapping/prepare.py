"""Readings of any unit and count, as the float32 arrays of a few fixed sizes that the pure core takes."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from specarto_jax.types import Measurements

_CAPACITIES = (128, 208, 256, 512, 1024, 2048, 4096)


class Scaling(NamedTuple):
    """Methods work on ``(values − offset) / unit``: linear power near one, or decibels above a floor."""

    offset: float = 0.0
    unit: float = 1.0

    @classmethod
    def of(cls, values: np.ndarray, decibels: bool, headroom: float = 0.0) -> Scaling:
        low, high = float(np.nanmin(values)), float(np.nanmax(values))
        if decibels:
            return cls(offset=low - max(0.25 * (high - low), 10.0) - headroom)
        return cls(unit=max(high, -low) or 1.0)

    def inward(self, values: np.ndarray) -> np.ndarray:
        return (values - self.offset) / self.unit


def capacity_for(count: int) -> int:
    return next((size for size in _CAPACITIES if size >= count), count)


def merge_neighbours(
    cells: Float[np.ndarray, "readings 2"], values: Float[np.ndarray, "readings bands"], most: int
) -> tuple[Float[np.ndarray, "merged 2"], Float[np.ndarray, "merged bands"], Float[np.ndarray, "merged bands"]]:
    """Mean place, mean values and their counts in the smallest square bins of which ``most`` hold every reading."""
    if len(cells) <= most:
        return cells, values, (~np.isnan(values)).astype(np.float32)
    rows, cols = (cells[:, axis] - cells[:, axis].min() for axis in (0, 1))
    extent = max(rows.max(), cols.max(), 1e-6)

    def bins(side: float, stride: int) -> np.ndarray:
        return (rows[::stride] / side).astype(np.int64) * (int(extent / side) + 1) + (cols[::stride] / side).astype(
            np.int64
        )

    side = extent / 512
    # Sized on a sample first, then confirmed on all.
    for stride in (math.ceil(len(cells) / 20_000), 1):
        while (occupied := np.count_nonzero(np.bincount(keys := bins(side, stride)))) > most:
            side *= max(math.sqrt(occupied / most), 1.03)
    index = (np.cumsum(np.bincount(keys) > 0) - 1)[keys]

    def totals(columns: np.ndarray) -> np.ndarray:
        return np.stack([np.bincount(index, column, occupied) for column in columns.T], -1)

    sensed = ~np.isnan(values)
    repeats = totals(sensed)
    means = totals(np.where(sensed, values, 0)) / np.where(repeats > 0, repeats, np.nan)
    return totals(cells) / np.bincount(index)[:, None], means, repeats


def pad(cells: np.ndarray, values: np.ndarray, repeats: np.ndarray, capacity: int) -> Measurements:
    def padded(table: np.ndarray) -> np.ndarray:
        return np.concatenate([table, np.zeros((capacity - len(table), table.shape[1]))]).astype(np.float32)

    counts = padded(repeats)
    return Measurements(padded(cells), padded(np.nan_to_num(values)), counts > 0, np.ones(capacity, bool), counts)  # type: ignore[arg-type]
