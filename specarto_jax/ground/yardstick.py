"""What a map's cross-validated error is set beside: ordinary kriging of each band at each level."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from specarto_jax.ground.placed import Placed
from specarto_jax.logs.sampling import some_rows
from specarto_jax.mapping.patch_kriging import Patch, Variogram, fit_patches, krige_places
from specarto_jax.mapping.prepare import merge_neighbours

_FITTED_BINS = 256  # on which a covariance is fitted
_FIRST_LENGTH, _FIRST_NUGGET = 0.8, 0.1  # in sides of the map; as a share of the readings' variance
_LEAST_SPREAD_DB = 1e-3


def krige(
    cells: Float[np.ndarray, "readings 2"],
    values: Float[np.ndarray, " readings"],
    places: Float[np.ndarray, "places 2"],
    side: float,
    most_bins: int,
) -> Float[np.ndarray, " places"]:
    """With the exponential covariance and the nugget under which these readings are likeliest."""
    cells, means, counts = merge_neighbours(cells, values[:, None], most_bins)
    centre, spread = means.mean(), max(means.std(), _LEAST_SPREAD_DB)
    scores = (means[:, 0] - centre) / spread
    bins = Patch(*(each.astype(np.float32) for each in (cells, scores, scores, 1 / counts[:, 0])))
    some = some_rows(len(cells), _FITTED_BINS)
    length = _FIRST_LENGTH * side
    start = Variogram(1 / length, length, _FIRST_NUGGET * np.median(counts))
    variogram = fit_patches([Patch(*(each[some] for each in bins))], start)
    return centre + spread * krige_places(bins, variogram, places)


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
        for band, column in enumerate(given.readings.values.T):
            read, wanted = ~np.isnan(column) & (given_level >= 0), ~np.isnan(placed.readings.values[:, band])
            if not len(levels_read := np.unique(given_level[read])):
                continue
            for index in np.unique(level[wanted]):
                nearest = levels_read[np.abs(heights[levels_read] - heights[index]).argmin()]
                source, target = read & (given_level == nearest), wanted & (level == index)
                found[target, band] = krige(
                    given.cells[source], column[source], placed.cells[target], side, self._most_bins
                )
        return found
