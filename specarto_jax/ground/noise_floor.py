"""The receiver's noise floor, where a band shows it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from specarto_jax.logs.sampling import strided

_SAMPLE = 20_000
_LEAST_READINGS = 10  # at the floor
_LEAST_SHARE = 0.08  # of the readings
_MOST_STD_DB = 3.0
_LEAST_STD_DB = 0.3
_STDS = 3.5  # above the floor, within which a reading is at it
_LEAST_CEILING_DB = 4.0
_LOW_QUANTILE = 0.04
_MOST_DENSITY_ABOVE = 0.3  # just above the floor, as a share of that in it
_STEPS = 20


class Floor(NamedTuple):
    level: float
    std: float

    @property
    def ceiling(self) -> float:
        """The highest reading that is only noise."""
        return self.level + max(_STDS * self.std, _LEAST_CEILING_DB)


def find_floor(levels: Float[np.ndarray, " readings"]) -> Floor | None:
    """Return the lowest mode of the levels, if it is narrow and stands out. Fades spread over tens of decibels."""
    levels = strided(levels[~np.isnan(levels)], _SAMPLE)
    if len(levels) < _LEAST_READINGS:
        return None
    level = np.quantile(levels, _LOW_QUANTILE, method="lower")
    for _ in range(_STEPS):  # mean shift
        level = levels[np.abs(levels - level) <= _MOST_STD_DB].mean()
    # Signals only add to the noise, so its spread is taken from below.
    std = max(float(np.sqrt(np.mean((levels[levels <= level + 1e-6] - level) ** 2))), _LEAST_STD_DB)
    width = max(2 * std, 1.5)
    within = np.count_nonzero(np.abs(levels - level) <= width)
    above = np.count_nonzero(np.abs(levels - level - 2 * width) < width)
    stands_out = within >= max(_LEAST_READINGS, _LEAST_SHARE * len(levels)) and above < _MOST_DENSITY_ABOVE * within
    return Floor(float(level), std) if stands_out and std <= _MOST_STD_DB else None
