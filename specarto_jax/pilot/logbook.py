"""The readings that a ``Pilot`` has, in the user's unit."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from specarto_jax.mapping import checks
from specarto_jax.mapping.prepare import Scaling, capacity_for, merge_neighbours, pad
from specarto_jax.pilot.briefing import Briefing
from specarto_jax.types import Measurements

_EARLIER_BINS = 256  # unless their number is given
Table = tuple[Float[np.ndarray, "readings 2"], Float[np.ndarray, "readings bands"]]


class Slots(NamedTuple):
    """One that was flown, or several."""

    actions: Int[np.ndarray, "*slots 3"]
    places: Float[np.ndarray, "*slots 2"]
    rows: Float[np.ndarray, "*slots bands"]  # NaN where nothing was sensed


class Logbook:
    """This flight's slots, and the readings of earlier flights, which are held in bins on board."""

    def __init__(self, briefing: Briefing, earlier: tuple[Any, Any] | None) -> None:
        self._bands, self._horizon = briefing.config.bands, briefing.config.horizon
        self.earlier: Table = np.zeros((0, 2)), np.zeros((0, self._bands))
        if earlier is not None:
            self.earlier = checks.readings(*earlier, briefing.shape, briefing.decibels)
        if self.earlier[1].shape[1] != self._bands:
            raise ValueError(f"The earlier readings have {self.earlier[1].shape[1]} bands, not bands = {self._bands}.")
        self.bins = merge_neighbours(self.earlier[0], self.earlier[1], briefing.earlier_bins or _EARLIER_BINS)
        self.spare_rows = briefing.earlier_bins or (0 if earlier is None else capacity_for(len(self.bins[0])))
        self.peak = float(np.fmax.reduce(self.earlier[1], None, initial=0))
        self.has_readings = earlier is not None
        self._slots: list[Slots] = []

    def __len__(self) -> int:
        return len(self._slots)

    def add(self, slot: Slots) -> None:
        self._slots.append(slot)
        self.peak = float(np.fmax.reduce(slot.rows, initial=self.peak))
        self.has_readings |= not np.isnan(slot.rows).all()

    @property
    def flown(self) -> Slots:
        actions, places, rows = zip(*self._slots) if self._slots else ((), (), ())
        return Slots(
            np.array(actions, np.int32).reshape(-1, 3), np.reshape(places, (-1, 2)), np.reshape(rows, (-1, self._bands))
        )

    @property
    def readings(self) -> Table:
        """Earlier flights first."""
        _, places, rows = self.flown
        heard = ~np.isnan(rows).all(1)
        return np.vstack([self.earlier[0], places[heard]]), np.vstack([self.earlier[1], rows[heard]])

    @property
    def binned(self) -> bool:
        """Whether the bins hold less than the earlier readings say."""
        return len(self.bins[0]) < len(self.earlier[0])

    def measurements(self, scaling: Scaling) -> Measurements:
        """As they are on board: a row for each slot, then the bins."""
        (_, places, rows), (bin_places, means, counts) = self.flown, self.bins
        own = pad(places, scaling.inward(rows), ~np.isnan(rows), self._horizon)
        earlier = pad(bin_places, scaling.inward(means), counts, self.spare_rows)
        return jax.tree.map(lambda *parts: np.concatenate(parts), own, earlier)
