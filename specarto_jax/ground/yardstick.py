"""What a map's cross-validated error is set beside: ordinary kriging of each band at each level."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from specarto_jax.ground.placed import Placed
from specarto_jax.logs.sampling import some_rows
from specarto_jax.mapping.patch_kriging import Patch, Variogram, fit_patches, krige_places
from specarto_jax.mapping.prepare import merge_neighbours

_FITTED_BINS = 256  # on which a covariance is fitted
_FIRST_LENGTH, _FIRST_NUGGET = 0.8, 0.1  # in sides of the map; as a share of the readings' variance
_LEAST_SPREAD_DB = 1e-3
_ALIKE = 0.8  # the correlation of two bands, above which their covariances are a step or two apart


def _start(scores: Float[np.ndarray, "bins bands"], fitted: list[Variogram]) -> Variogram | None:
    """For the next band, the covariance of the earlier one that it follows most closely, if any."""
    likeness = scores[:, len(fitted)] @ scores[:, : len(fitted)] / len(scores)
    return fitted[likeness.argmax()] if likeness.max(initial=0) > _ALIKE else None


def krige(
    cells: Float[np.ndarray, "readings 2"],
    values: Float[np.ndarray, "readings bands"],
    places: Float[np.ndarray, "places 2"],
    side: float,
    most_bins: int,
) -> Float[np.ndarray, "places bands"]:
    """Each band with the exponential covariance and the nugget under which its readings are likeliest."""
    cells, means, counts = merge_neighbours(cells, values, most_bins)
    centres, spreads = means.mean(0), np.maximum(means.std(0), _LEAST_SPREAD_DB)
    scores, some = (means - centres) / spreads, some_rows(len(cells), _FITTED_BINS)
    length = _FIRST_LENGTH * side
    expected = Variogram(1 / length, length, _FIRST_NUGGET * np.median(counts))
    bands = [Patch(*(each.astype(np.float32) for each in (cells, band, band, 1 / counts[:, 0]))) for band in scores.T]
    fitted: list[Variogram] = []
    for band in bands:
        fitted.append(fit_patches([Patch(*(each[some] for each in band))], expected, _start(scores, fitted)))
    return centres + spreads * krige_places(bands, fitted, places)


def _read_together(read: Bool[np.ndarray, "readings bands"]) -> Iterable[list[int]]:
    """The bands, in groups that were read at the same places."""
    groups = defaultdict[bytes, list[int]](list)
    for band, column in enumerate(read.T):
        groups[column.tobytes()].append(band)
    return groups.values()


class Yardstick:
    """It is in NumPy and makes no map, so it compiles nothing and takes little time beside the method."""

    def __init__(self, placed: Placed, most_bins: int) -> None:
        self._given, self._most_bins = placed, most_bins

    def predict(self, placed: Placed) -> Float[np.ndarray, "readings bands"]:
        """At readings on the levels, each from the nearest level at which its band was read. NaN if there is none."""
        given, side = self._given, float(np.sqrt(np.prod(placed.grid.shape)))
        given_level, level = given.readings.level_of(), placed.readings.level_of()
        heights = np.array(placed.readings.levels_m or (0.0,))
        found = np.full(placed.readings.values.shape, np.nan)
        known = ~np.isnan(given.readings.values) & (given_level >= 0)[:, None]
        for bands in _read_together(known):
            read, wanted = known[:, bands[0]], ~np.isnan(placed.readings.values[:, bands]).all(1)
            if not len(levels_read := np.unique(given_level[read])):
                continue
            for index in np.unique(level[wanted]):
                nearest = levels_read[np.abs(heights[levels_read] - heights[index]).argmin()]
                source, target = read & (given_level == nearest), wanted & (level == index)
                values = given.readings.values[np.ix_(source, bands)]
                found[np.ix_(target, bands)] = krige(
                    given.cells[source], values, placed.cells[target], side, self._most_bins
                )
        return found
