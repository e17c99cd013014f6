"""On crowded air, which bands each fold of a cross-validation scores.

Every signal is a fit of its own, so four folds of all of them would take four times as long as the map. They are dealt
out among the folds instead, in the order of how much they vary. Of very many, a fair sample is scored.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from specarto_jax.mapping import Result

_SIGNALS_A_FOLD = 3
_FEW_HANDS = (1, 2, 4)  # each divides the folds, so all bands count alike
_FLAT_DB = 1.0  # from the lowest to the highest cell of a band that needs no fit


class Hands(NamedTuple):
    """Bands that share an emitter are in one hand, since they help to map each other."""

    of_band: Int[np.ndarray, " bands"]
    number: int
    flat: Bool[np.ndarray, " bands"]  # every fold is given these, since they show the receiver's floor

    @classmethod
    def deal(cls, result: Result) -> Hands | None:
        """From the map of all the readings. ``None`` if its signals are few."""
        relief = np.ptp(result.mean, axis=(0, 1))
        signal = np.arange(len(relief))
        for emitter in result.emitters:
            linked = np.isin(signal, signal[list(emitter.bands)])
            signal[linked] = signal.min(where=linked, initial=len(signal))
        flat, signals = relief < _FLAT_DB, np.unique(signal)
        needed = len(np.unique(signal[~flat])) / _SIGNALS_A_FOLD
        if (number := next((each for each in _FEW_HANDS if each >= needed), math.ceil(needed))) == 1:
            return None
        turn = np.argsort(np.argsort(-relief[signals], kind="stable"))
        return cls((turn % number)[np.searchsorted(signals, signal)], number, flat)

    def dealt(self, fold: int, folds: int) -> Bool[np.ndarray, " bands"]:
        return self.of_band == fold * self.number // folds
