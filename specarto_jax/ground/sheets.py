"""A flat map for each level that was flown, by any method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from specarto_jax.ground.placed import Placed
from specarto_jax.logs.levels import ON_LEVEL_M
from specarto_jax.mapping import Emitter, Result
from specarto_jax.mapping.canvas import values_at
from specarto_jax.mapping.reconstruct import reconstruct_padded
from specarto_jax.types import Reconstructor

# How far a map may be off at another height. On the tower flights, levels 40 m apart differ by about 4 dB.
_DB_A_METRE, _MOST_DB = 0.12, 12.0
SiteAt = Callable[[float | None], dict[str, Any]]  # the buildings and transmitters at a height, as keywords


def _each_alone(placed: Placed, flat: Callable[..., Result], room: int) -> Result:
    """Transmitters share no field, and each was heard elsewhere. One that was not heard at this level is put low."""
    values, emitters, squares = placed.readings.values, list[Emitter](), 0.0
    heard, shape = ~np.isnan(values), (*placed.grid.shape, values.shape[1])
    mean, std = np.full(shape, np.nanmin(values), np.float32), np.full(shape, _MOST_DB, np.float32)
    for band in np.flatnonzero(counts := heard.sum(0)).tolist():
        alone = flat(placed.cells[heard[:, band]], values[heard[:, band], band], room=max(room, counts.max()))
        mean[..., band], std[..., band] = alone.mean[..., 0], alone.std[..., 0]
        squares += counts[band] * alone.noise**2
        for emitter in alone.emitters:
            spectrum = np.where(np.arange(len(counts)) == band, emitter.spectrum[0], -np.inf)
            emitters.append(replace(emitter, spectrum=spectrum, bands=(band,)))
    return Result(mean, std, float(np.sqrt(squares / counts.sum())), tuple(emitters))


class Sheets:
    """Between two levels the map is interpolated, and away from any its error grows."""

    def __init__(self, placed: Placed, method: Reconstructor, site_at: SiteAt, room: int = 0) -> None:
        """Arrays are padded as if each level had ``room`` readings, so that a part compiles nothing new."""
        readings, level = placed.readings, placed.readings.level_of()
        self._sheets: dict[float | None, Result] = {}
        for index, height in enumerate((None,) if readings.heights is None else readings.levels_m):
            if (own := level == index).any():
                part, site = placed if own.all() else placed.rows(own), site_at(height)
                flat: Callable[..., Result] = partial(
                    reconstruct_padded, shape=placed.grid.shape, scale="db", method=method, **site
                )
                self._sheets[height] = (
                    _each_alone(part, flat, room)
                    if readings.by_transmitter
                    else flat(part.cells, part.readings.values, room=room)
                )

    def slice(self, height_m: float | None) -> Result:
        if height_m is None or None in self._sheets:
            return next(iter(self._sheets.values()))
        levels, sheets = np.array(list(self._sheets), float), list(self._sheets.values())
        nearest, away = sheets[int(np.abs(levels - height_m).argmin())], np.abs(levels - height_m).min()
        if height_m in self._sheets or (len(levels) == 1 and away <= ON_LEVEL_M):
            return nearest
        weights = [np.interp(height_m, levels, unit) for unit in np.eye(len(levels))]
        mean, std = (sum(w * getattr(each, name) for w, each in zip(weights, sheets)) for name in ("mean", "std"))
        std = np.hypot(std, min(_DB_A_METRE * away, _MOST_DB))
        return replace(nearest, mean=np.asarray(mean, np.float32), std=std.astype(np.float32))

    def predict(self, placed: Placed) -> Float[np.ndarray, "readings bands"]:
        """At readings that lie on the levels."""
        level, levels = placed.readings.level_of(), placed.readings.levels_m or (None,)
        found = np.empty(placed.readings.values.shape)
        for index in np.unique(level):
            found[level == index] = values_at(self.slice(levels[index]).mean, placed.cells[level == index])
        return found
