"""The bands that a planned mission wants heard, by where the drone is along it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from specarto_jax.live.radios.radio import Window
from specarto_jax.logs.bands import Band
from specarto_jax.logs.positions import local_metres

_LOOK_AHEAD = 6  # rows. Where the route crosses itself, the stretch that comes next is the one being flown
_OFF_COURSE = 2.0  # distances between rows by which some other stretch must be nearer to be taken instead
_COLUMNS = ["lat", "lon", "first_band", "last_band", "low_hz", "high_hz"]


class SensingTable:
    """``mission.csv``. Rows are matched to the bands by frequency, or by number if it was planned without any."""

    def __init__(self, path: Path, bands: Sequence[Band]) -> None:
        try:
            table = pd.read_csv(
                path, encoding="utf-8-sig", usecols=_COLUMNS, dtype={"first_band": str, "last_band": str}
            )
            self.places: Float[np.ndarray, "rows 2"] = table[["lon", "lat"]].to_numpy(float)
            hertz = table[["low_hz", "high_hz"]].to_numpy(float)
        except ValueError:
            raise ValueError(f"{path} is not the mission.csv that `specarto plan` writes.") from None
        if not len(table) or not np.isfinite(self.places).all():
            raise ValueError(f"{path} has no rows, or a row without a position. Plan the mission again.")
        if np.isnan(hertz).any():
            ends = np.stack([table[name].str.extract(r"^band (\d+)$")[0].astype(float) for name in _COLUMNS[2:4]], 1)
        else:
            # A hertz inwards, since a band's edge is also its neighbour's.
            inner = np.stack([np.minimum(hertz[:, 0] + 1, hertz[:, 1]), np.maximum(hertz[:, 1] - 1, hertz[:, 0])], 1)
            ends = np.searchsorted([*(band.low_hz for band in bands), bands[-1].high_hz + 1], inner, "right") - 1.0
        if not ((ends >= 0) & (ends < len(bands))).all():
            raise ValueError(
                f"{path} has bands that are not among --range and --bands. Give those it was planned with."
            )
        self._ends, self._row = ends.astype(int), 0

    def window_at(self, lon_lat: Sequence[float]) -> Window:
        metres = local_metres(np.vstack([self.places, lon_lat]), True)
        away, spacing = np.hypot(*(metres[:-1] - metres[-1]).T), np.median(np.hypot(*np.diff(metres, axis=0).T))
        self._row += int(away[self._row : self._row + _LOOK_AHEAD].argmin())
        if away[self._row] > away.min() + _OFF_COURSE * spacing:
            self._row = int(away.argmin())
        return np.arange(self._ends[self._row, 0], self._ends[self._row, 1] + 1)
