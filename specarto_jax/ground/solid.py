"""Every band over x, y and height at once, and its slices on the grid."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from specarto_jax.ground.placed import Placed
from specarto_jax.logs.sampling import strided
from specarto_jax.mapping import Emitter, Result
from specarto_jax.mapping.cpu_tuning import one_blas_thread, tuned_for
from specarto_jax.mapping.prepare import merge_in_cells
from specarto_jax.mapping.unread import with_unread_bands
from specarto_jax.numerics.grids import linear_weights
from specarto_jax.volume.band import LEAST_FADING_DB, BandFit, Masts, fades, fit_band
from specarto_jax.volume.locating import Fix
from specarto_jax.volume.process import Process

_MOST_STRETCHES = {4: 900, 256: 400}  # of a band, by the number of bands: a fit costs their cube
_MEAN_SIDE, _VARIANCE_SIDE = {4: 160, 256: 64}, 40  # places on a side at which the process is evaluated
_MAST_HEIGHTS_M = np.array([1.5, 8.0, 20.0])
_DEPTHS_M, _OPEN_SITE_M = np.array([60.0, 25.0, 8.0]), 200.0  # below the readings, if the ground's height is not known
_HIGHEST_ABOVE_GROUND_M = 200.0  # a log whose heights are lower is taken to count them from the ground
_JUDGED_BANDS, _JUDGED_READINGS, _NOISE_SAMPLE = 3, 5000, 6000
_DETAIL_READINGS = 3  # to a stretch, from which on there is more detail to be had
_DETAIL_WITHIN_M = 2.0  # of a level; a reading further off would add the change with height as detail


def over_ground(placed: Placed) -> bool:
    readings = placed.readings
    return readings.heights is not None and (
        readings.above_ground or 0 <= readings.levels_m[0] < _HIGHEST_ABOVE_GROUND_M
    )


def masts_of(placed: Placed, named: Float[np.ndarray, "transmitters 3"]) -> Masts:
    """``named`` are rows, columns and heights above the ground."""
    cell_m, smallness = placed.grid.cell_m, min(max(placed.grid.shape) * placed.grid.cell_m / _OPEN_SITE_M, 1)
    heights = named[:, 2] if over_ground(placed) else np.full(len(named), np.nan)
    known = np.stack([named[:, 1] * cell_m, named[:, 0] * cell_m, heights], 1)
    if over_ground(placed):
        return Masts(smallness * _MAST_HEIGHTS_M, known)
    return Masts((0 if placed.readings.heights is None else placed.readings.levels_m[0]) - smallness * _DEPTHS_M, known)


@one_blas_thread()
def suits_solid(placed: Placed, masts: Masts) -> bool:
    """A flight at one level does if its readings fade together, as judged by the bands that vary most."""
    if placed.progress is None:
        return False
    some = strided(placed.readings.values, _JUDGED_READINGS)
    read = np.flatnonzero((~np.isnan(some)).any(0))
    bands = read[np.argsort(-np.nanvar(some[:, read], axis=0))[:_JUDGED_BANDS]]
    return 2 * sum(fades(placed.trace(band), masts) for band in bands) >= len(bands)


def _for_bands(table: dict[int, int], bands: int) -> int:
    return next(value for most, value in table.items() if bands <= most)


class Solid:
    @one_blas_thread()
    def __init__(self, placed: Placed, masts: Masts) -> None:
        self._placed, read = placed, np.flatnonzero((~np.isnan(placed.readings.values)).any(0)).tolist()
        most = _for_bands(_MOST_STRETCHES, len(read))
        self._fits: dict[int, BandFit] = {band: fit_band(placed.trace(band), masts, most) for band in read}

    @one_blas_thread()
    def predict(self, placed: Placed) -> Float[np.ndarray, "readings bands"]:
        """NaN for a band that had no readings."""
        found, points = np.full(placed.readings.values.shape, np.nan), placed.points()
        for band, fit in self._fits.items():
            if (sensed := ~np.isnan(placed.readings.values[:, band])).any():
                found[sensed, band] = fit.process.predict(points[sensed], with_variance=False)[0]
        return found

    @cached_property
    def _noise_db(self) -> float:
        """How far one reading on a level scatters around the map."""
        on_level = self._placed.readings.level_of() >= 0
        rows = np.random.default_rng(0).permutation(np.flatnonzero(on_level | ~on_level.any()))
        some, squares = self._placed.rows(rows[: _NOISE_SAMPLE // len(self._fits) + 1]), []
        for band, fit in self._fits.items():
            if len((trace := some.trace(band)).values):
                mean, variance = fit.process.predict(trace.points)
                # The map has followed the noise by about its own variance.
                squares.append((misses := (mean - trace.values) ** 2) + np.minimum(variance, misses.mean()))
        return float(np.sqrt(np.concatenate(squares).mean()))

    def _on_grid(self, process: Process, height: float, side: int, variance: bool) -> Float[np.ndarray, "rows cols"]:
        grid = self._placed.grid
        stride = max((max(grid.shape) - 1) / (side - 1), 1)
        rows, cols = (np.arange(int(np.ceil((count - 1) / stride - 1e-9)) + 1) * stride for count in grid.shape)
        east, north = (grid.cell_m * axis.ravel() for axis in np.meshgrid(cols, rows))
        found = process.predict(np.stack([east, north, np.full(len(east), height)], 1), variance)[variance]
        down, right = (
            linear_weights(np.arange(count) / stride, len(axis)) for count, axis in zip(grid.shape, (rows, cols))
        )
        return down @ found.reshape(len(rows), len(cols)) @ right.T

    def _groups(self) -> list[tuple[Fix, list[int]]]:
        """Neighbouring bands whose transmitters stand together are one signal. The surest gives its place."""
        groups: list[tuple[Fix, list[int]]] = []
        for band, fix in ((band, fit.fix) for band, fit in self._fits.items() if fit.fix is not None):
            if groups and groups[-1][1][-1] == band - 1 and not self._placed.readings.by_transmitter:
                last, bands = groups[-1]
                if np.hypot(*(last.place - fix.place)[:2]) <= min(last.radius_m, fix.radius_m):
                    groups[-1] = min(last, fix, key=lambda each: each.radius_m), [*bands, band]
                    continue
            groups.append((fix, [band]))
        return groups

    def _emitters(self, mean: Float[np.ndarray, "rows cols bands"]) -> tuple[Emitter, ...]:
        """In the order of their strongest readings, which is the same at every height."""
        cell_m, levels, found = self._placed.grid.cell_m, mean.max((0, 1)), []
        for fix, bands in self._groups():
            strongest, (east, north, _) = max(bands, key=levels.__getitem__), fix.place.tolist()
            spectrum = np.where(np.isin(np.arange(len(levels)), bands), levels - levels[strongest], -np.inf)
            place = north / cell_m, east / cell_m
            found.append(Emitter(place, mean[..., strongest], spectrum, fix.radius_m / cell_m, tuple(bands)))
        return tuple(sorted(found, key=lambda each: -np.nanmax(self._placed.readings.values[:, each.bands])))

    def _with_detail(self, result: Result, height: float) -> Result:
        """Where readings do not fade and are far more than the stretches, those of this level add to the map."""
        from specarto_jax.mapping.detail import add_detail
        from specarto_jax.mapping.patches import POINTS

        readings = self._placed.readings
        steady = [band for band, fit in self._fits.items() if fit.process.fading_db < LEAST_FADING_DB]
        if not steady or height not in readings.levels_m or readings.heights is None:
            return result
        own = np.abs(readings.heights - height) < _DETAIL_WITHIN_M
        most = max(len(self._fits[band].process.weights) for band in steady)
        if own.sum() * len(readings.levels_m) < _DETAIL_READINGS * most:
            return result
        values = np.where(np.isin(np.arange(len(readings.bands)), steady), readings.values[own], np.nan)
        merged = merge_in_cells(self._placed.cells[own], values)
        bins = merged[0][np.random.default_rng(0).permutation(len(merged[0]))[: most // len(readings.levels_m) + 1]]
        with tuned_for(POINTS):
            return add_detail(result, merged, bins, np.ones(self._placed.grid.shape, bool), True)

    @one_blas_thread()
    def slice(self, height_m: float | None) -> Result:
        readings = self._placed.readings
        height = 0.0 if readings.heights is None or height_m is None else height_m
        mean, variance = np.zeros((2, *self._placed.grid.shape, len(readings.bands)), np.float32)
        for band, fit in self._fits.items():
            mean[..., band] = self._on_grid(fit.process, height, _for_bands(_MEAN_SIDE, len(self._fits)), False)
            variance[..., band] = self._on_grid(fit.process, height, _VARIANCE_SIDE, True)
        read = np.isin(np.arange(len(readings.bands)), list(self._fits))
        result = self._with_detail(with_unread_bands(Result(mean, np.sqrt(variance), self._noise_db), read), height)
        return replace(result, emitters=self._emitters(result.mean))
