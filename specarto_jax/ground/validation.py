"""How well each method predicts readings that it was not given."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from specarto_jax.ground.hands import Hands
from specarto_jax.ground.placed import Placed
from specarto_jax.logs.sampling import some_rows
from specarto_jax.mapping.cpu_tuning import sharing_cores
from specarto_jax.numerics.staging import side_by_side

_FOLDS, _BLOCKS_A_SIDE, _STRETCHES = 4, 25, 24
_UNBROKEN_SHARE = 0.98  # of the steps along the way; longer ones are breaks in it


class Predictor(Protocol):
    def predict(self, placed: Placed) -> Float[np.ndarray, "readings bands"]: ...


def _stretches(progress: Float[np.ndarray, " readings"]) -> Int[np.ndarray, " readings"]:
    """Equal parts of the way flown, across any breaks in it."""
    order = np.argsort(progress, kind="stable")
    steps = np.diff(progress[order], prepend=progress[order[0]])
    flown, stretch = np.cumsum(np.minimum(steps, np.quantile(steps, _UNBROKEN_SHARE))), np.empty(len(order), int)
    # One more than a multiple of the folds, or flights over one route would all lose the same parts of it.
    stretch[order] = flown * (_STRETCHES + 1) // (flown[-1] * (1 + 1e-9) + 1e-30)
    return stretch


def folds_of(placed: Placed) -> Int[np.ndarray, " readings"] | None:
    """Stretches of a timed flight, else small blocks, so that no reading is predicted from its twin at the same spot.

    ``None`` if the readings lie in too few places.
    """
    cells = placed.cells
    side = max(np.ptp(cells, axis=0).max(), 1) / _BLOCKS_A_SIDE
    blocks, block = np.unique((cells - cells.min(0)) // side @ (1000, 1), return_inverse=True)
    if len(blocks) < 2 * _FOLDS:
        return None
    if placed.progress is not None and len(np.unique(folds := _stretches(placed.progress) % _FOLDS)) == _FOLDS:
        return folds
    return (np.random.default_rng(0).permutation(len(blocks)) % _FOLDS)[block]


def _some_of(placed: Placed, most_readings: int, most_bands: int | None) -> Placed:
    if (count := len(placed.cells)) > most_readings:
        placed = placed.rows(some_rows(count, most_readings))
    readings = placed.readings
    if most_bands is None or len(readings.bands) <= most_bands:
        return placed
    read = np.flatnonzero((~np.isnan(readings.values)).any(0))
    by_spread = read[np.argsort(np.nanvar(readings.values[:, read], axis=0))]
    bands = np.unique(by_spread[np.linspace(0, len(read) - 1, most_bands).astype(int)])
    readings = replace(readings, values=readings.values[:, bands], bands=tuple(readings.bands[band] for band in bands))
    return replace(placed, readings=readings).rows(~np.isnan(readings.values).all(1))


def _in_bands(placed: Placed, bands: Bool[np.ndarray, " bands"]) -> Placed:
    values = np.where(bands, placed.readings.values, np.nan)
    masked = replace(placed, readings=replace(placed.readings, values=values))
    return masked.rows(np.flatnonzero(~np.isnan(values).all(1)))


def cross_validate(
    placed: Placed,
    methods: dict[str, Callable[[Placed], Predictor]],
    most_readings: int,
    most_bands: int | None,
    hands: Hands | None,
    report: Callable[[float, str], None],
) -> dict[str, float]:
    """RMSE of each method on the same readings of the same four folds; empty if there can be no folds.

    It is found on at most ``most_readings``, and on ``most_bands`` that range from the flattest to the most varied.
    With ``hands``, a fold maps and scores only some of the bands.
    """
    placed = _some_of(placed, most_readings, most_bands)
    if (folds := folds_of(placed)) is None:
        return {}
    on_level, begun, in_turn = placed.readings.level_of() >= 0, itertools.count(1), threading.Lock()

    def misses(fold: int) -> Float[np.ndarray, "methods entries"]:
        with in_turn:
            number = next(begun)
            report(number / (_FOLDS + 1), f"cross-validating, fold {number} of {_FOLDS}")
        given, scored = placed.rows(folds != fold), placed.rows((folds == fold) & on_level)
        if hands is not None:
            dealt = hands.dealt(fold, _FOLDS)
            given, scored = _in_bands(given, dealt | hands.flat), _in_bands(scored, dealt)
        if not ((given.readings.level_of() >= 0).any() and len(scored.cells)):
            return np.zeros((len(methods), 0))
        return np.stack([(fit(given).predict(scored) - scored.readings.values).ravel() for fit in methods.values()])

    with sharing_cores():
        squares = np.concatenate(side_by_side([partial(misses, fold) for fold in range(_FOLDS)]), 1) ** 2
    squares = squares[:, np.isfinite(squares).all(0)]
    return dict(zip(methods, np.sqrt(squares.mean(1)).round(3).tolist())) if squares.size else {}
