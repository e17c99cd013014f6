"""Where a map is shown, and where it is left grey."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool
from scipy.ndimage import distance_transform_edt

from specarto_jax.ground.placed import Placed
from specarto_jax.mapping import Result

FAR_ABOVE_DB = 10.0  # the strongest reading: so much more is a guess at a peak that nobody has been near
_REACH_SHARE, _LEAST_REACH_CELLS = 0.15, 2  # of the readings' extent: how far from one the map is still shown


def _near(placed: Placed, rows: np.ndarray | slice, reach_cells: float) -> Bool[np.ndarray, "rows cols"]:
    empty, shape = np.ones(placed.grid.shape, bool), placed.grid.shape
    empty[tuple(np.minimum((placed.cells[rows, axis] + 0.5).astype(int), shape[axis] - 1) for axis in (0, 1))] = False
    return ~empty if empty.all() else distance_transform_edt(empty) <= reach_cells


def near_readings(placed: Placed, reach_m: float | None) -> Bool[np.ndarray, "rows cols #bands"]:
    """A transmitter's layer is known only near where that one was heard, by the extent of its own readings."""

    def near(rows: np.ndarray | slice) -> Bool[np.ndarray, "rows cols"]:
        if reach_m is not None:
            return _near(placed, rows, reach_m / placed.grid.cell_m)
        extent = max(np.ptp(axis) for axis in placed.cells[rows].T) if len(placed.cells[rows]) else 0
        return _near(placed, rows, max(_REACH_SHARE * extent, _LEAST_REACH_CELLS))

    if not placed.readings.by_transmitter:
        return near(slice(None))[..., None]
    return np.stack([near(~np.isnan(column)) for column in placed.readings.values.T], -1)


def far_above(result: Result, placed: Placed) -> Bool[np.ndarray, "rows cols bands"]:
    """Among frequencies the strongest reading is that of any, since bands share what they know."""
    strongest = np.fmax.reduce(placed.readings.values, axis=0)
    return result.mean > FAR_ABOVE_DB + (strongest if placed.readings.by_transmitter else np.nanmax(strongest))
