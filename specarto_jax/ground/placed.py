"""Readings on a grid, as the models take them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from specarto_jax.ground.grid import Grid
from specarto_jax.ground.projection import Points
from specarto_jax.ground.track import progress_of
from specarto_jax.logs.readings import Readings


@dataclass(frozen=True)
class Placed:
    readings: Readings
    grid: Grid
    cells: Float[np.ndarray, "readings 2"]
    progress: Float[np.ndarray, " readings"] | None = None  # along the flights, if every reading has a time

    @classmethod
    def on(cls, grid: Grid, readings: Readings, metres: Points) -> Placed:
        """The readings that lie on the grid, with the rest counted."""
        everywhere = cls(readings, grid, grid.cells(metres))
        placed = everywhere.without(~grid.holds(everywhere.cells), "outside the extent")
        times, logs = placed.readings.times, placed.readings.logs
        if times is None or len(times) < 2 or np.isnan(times).mean() > 0.5 or not np.nanmax(times) > np.nanmin(times):
            return placed
        if (missing := np.isnan(times)).any():
            times = np.interp(np.arange(len(times)), np.flatnonzero(~missing), times[~missing])
        logs = np.zeros(len(times), int) if logs is None else logs
        return replace(placed, progress=progress_of(placed.points(), times, logs))

    def points(self) -> Float[np.ndarray, "readings 3"]:
        """Metres east and north of the first cell, and the height: zero if there is none."""
        heights = np.zeros(len(self.cells)) if self.readings.heights is None else self.readings.heights
        return np.stack([self.cells[:, 1] * self.grid.cell_m, self.cells[:, 0] * self.grid.cell_m, heights]).T

    def _with(self, readings: Readings, chosen: np.ndarray) -> Placed:
        return Placed(readings, self.grid, self.cells[chosen], None if self.progress is None else self.progress[chosen])

    def rows(self, chosen: np.ndarray) -> Placed:
        return self._with(self.readings.rows(chosen), chosen)

    def without(self, unusable: np.ndarray, reason: str) -> Placed:
        """The other readings, with these counted as skipped."""
        return self._with(self.readings.without(unusable, reason), ~unusable) if unusable.any() else self

    def noted(self, *notes: str) -> Placed:
        return replace(self, readings=self.readings.noted(*notes))
