"""How well each method predicts readings that it was not given."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from specarto_jax.mapping.canvas import values_at
from specarto_jax.mapping.reconstruct import reconstruct_padded
from specarto_jax.types import Reconstructor

_FOLDS, _BLOCKS_A_SIDE, _MOST_READINGS = 4, 25, 5000


def cross_validate(
    cells: np.ndarray, values: np.ndarray, shape: tuple[int, int], methods: dict[str, Reconstructor], **options: Any
) -> dict[str, float]:
    """RMSE of each method over the same four folds; empty if the readings lie in too few places.

    Folds are made of small square blocks, so that a reading is not predicted from its twin at the same spot.
    """
    rng, count = np.random.default_rng(0), len(cells)
    if count > _MOST_READINGS:
        some = rng.choice(count, _MOST_READINGS, replace=False)
        cells, values = cells[some], values[some]
    side = max(np.ptp(cells, axis=0).max(), 1) / _BLOCKS_A_SIDE
    blocks, block = np.unique((cells - cells.min(0)) // side @ (1000, 1), return_inverse=True)
    if len(blocks) < 2 * _FOLDS:
        return {}
    fold = (rng.permutation(len(blocks)) % _FOLDS)[block]

    def residuals(method: Reconstructor, held: np.ndarray) -> np.ndarray:
        # Padded as the full set is, so that no fold compiles anew.
        taken = {key: value for key, value in options.items() if key != "transmitters" or hasattr(method, key)}
        fitted = reconstruct_padded(cells[~held], values[~held], shape, method=method, room=count, **taken)
        return values_at(fitted.mean, cells[held]) - values[held]

    return {
        name: math.sqrt(np.nanmean(np.concatenate([residuals(method, fold == k) for k in range(_FOLDS)]) ** 2))
        for name, method in methods.items()
    }
