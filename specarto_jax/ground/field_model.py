"""The propagation model fitted to each band of a log, and its maps at any height."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from specarto_jax.adaptive.propagation.field import Field
from specarto_jax.adaptive.propagation.trend import MOST_EMITTERS
from specarto_jax.ground.band_fit import fit_band, points_of, predict_at
from specarto_jax.ground.placed import Placed
from specarto_jax.ground.track import across_passes
from specarto_jax.logs.sampling import some_rows
from specarto_jax.mapping import Emitter, Result
from specarto_jax.mapping.cpu_tuning import one_blas_thread, sharing_cores, tuned_for
from specarto_jax.mapping.prepare import merge_in_cells
from specarto_jax.mapping.reconstruct import scatter_about
from specarto_jax.mapping.unread import with_unread_bands
from specarto_jax.numerics.grids import linear_weights
from specarto_jax.numerics.staging import side_by_side
from specarto_jax.types import NEPER_DB

_FEW_BANDS = 4
_LATTICE_SIDE = {True: 160, False: 100}  # at which the field is evaluated, by whether the bands are few
_NOISE_SAMPLE = 6000
_LEAST_FADING_DB = 1.0
_REPEATABLE = 0.2
_REPEATABILITY_SAMPLE = 8000
_DETAIL_READINGS = 3  # to a bin, from which on there is more detail to be had
_DETAIL_WITHIN_M = 2.0  # of a level; a reading further off would add the change with height as detail


class _Found(NamedTuple):
    """One emitter of one band's trend."""

    band: int
    slot: int
    place: Float[np.ndarray, " 2"]
    radius: float


class FieldModel:
    """``named`` are the transmitters that the user knows: rows, columns and metres above the ground."""

    @sharing_cores()
    def __init__(self, placed: Placed, named: Float[np.ndarray, "transmitters 3"]) -> None:
        self._placed = placed
        read = np.flatnonzero((~np.isnan(placed.readings.values)).any(0)).tolist()
        self._few_bands = len(read) <= _FEW_BANDS
        fields = side_by_side([partial(fit_band, placed, band, named, self._few_bands) for band in read])
        self._fields: dict[int, Field] = dict(zip(read, fields))

    @one_blas_thread()
    def predict(self, placed: Placed) -> Float[np.ndarray, "readings bands"]:
        """Return the map at these readings, or NaN in a band that was not fitted."""
        found = np.full(placed.readings.values.shape, np.nan)
        for band, field in self._fields.items():
            sensed = ~np.isnan(placed.readings.values[:, band])
            if sensed.any():
                found[sensed, band] = predict_at(field, points_of(placed)[sensed])[0]
        return found

    @cached_property
    def _noise_db(self) -> float:
        """How far one reading on a level scatters around the map."""
        on_level = self._placed.readings.level_of() >= 0
        rows = np.random.default_rng(0).permutation(np.flatnonzero(on_level | ~on_level.any()))
        values = self._placed.readings.values
        squares = []
        for band, field in self._fields.items():
            some = rows[~np.isnan(values[rows, band])][: _NOISE_SAMPLE // len(self._fields) + 1]
            if len(some):
                mean, variance, _ = predict_at(field, points_of(self._placed)[some])
                errors = (mean - values[some, band]) ** 2
                # The map has followed the noise by about its own variance.
                squares.append(errors + np.minimum(variance, errors.mean()))
        return float(np.sqrt(np.concatenate(squares).mean()))

    def _on_grid(self, field: Field, height_m: float) -> Float[np.ndarray, "layers rows cols"]:
        """Return the mean, the variance and each emitter's share, interpolated from a lattice."""
        grid = self._placed.grid
        stride = max((max(grid.shape) - 1) / (_LATTICE_SIDE[self._few_bands] - 1), 1)
        rows, cols = (np.arange(int(np.ceil((count - 1) / stride - 1e-9)) + 1) * stride for count in grid.shape)
        points = np.stack(np.meshgrid(rows, cols, height_m / grid.cell_m, indexing="ij"), -1).reshape(-1, 3)
        layers = np.vstack(predict_at(field, points)).reshape(2 + MOST_EMITTERS, len(rows), len(cols))
        down = linear_weights(np.arange(grid.shape[0]) / stride, len(rows))
        right = linear_weights(np.arange(grid.shape[1]) / stride, len(cols))
        return down @ layers[: 2 + np.count_nonzero(np.asarray(field.trend.present))] @ right.T

    @cached_property
    def _signals(self) -> list[list[_Found]]:
        """The emitters found. Those that stand together in neighbouring bands are one signal."""
        signals: list[list[_Found]] = []
        for band, field in self._fields.items():
            trend = jax.device_get(field.trend)
            for slot in np.flatnonzero(trend.present).tolist():
                found = _Found(band, slot, trend.places[slot, :2], float(trend.radii[slot]))
                same = next((signal for signal in signals if self._continues(signal[-1], found)), None)
                if same is None:
                    signals.append([found])
                else:
                    same.append(found)
        return signals

    def _continues(self, last: _Found, found: _Found) -> bool:
        neighbours = last.band == found.band - 1 and not self._placed.readings.by_transmitter
        return neighbours and bool(np.hypot(*(last.place - found.place)) <= min(last.radius, found.radius))

    def _emitters(self, mean: np.ndarray, shares: dict[int, np.ndarray]) -> tuple[Emitter, ...]:
        """They are in the order of their bands' strongest readings, which is the same at every height."""
        emitters = []
        for signal in self._signals:
            levels = {
                each.band: mean[..., each.band] + NEPER_DB * np.log(shares[each.band][each.slot] + 1e-20)
                for each in signal
            }
            spectrum = np.full(mean.shape[-1], -np.inf)
            spectrum[list(levels)] = [each.max() for each in levels.values()]
            surest = min(signal, key=lambda each: each.radius)
            row, col = surest.place.tolist()
            field = levels[int(spectrum.argmax())]
            emitters.append(Emitter((row, col), field, spectrum - spectrum.max(), surest.radius, tuple(levels)))
        return tuple(sorted(emitters, key=lambda each: -np.nanmax(self._placed.readings.values[:, each.bands])))

    @cached_property
    def _steady_bands(self) -> list[int]:
        """The bands that hardly fade, or in which what the map leaves is the same on neighbouring passes."""
        if self._placed.progress is None:
            return list(self._fields)
        steady = []
        for band, field in self._fields.items():
            if float(field.fading_variance) < _LEAST_FADING_DB**2 or self._repeatability(band) > _REPEATABLE:
                steady.append(band)
        return steady

    def _repeatability(self, band: int) -> float:
        """Return the correlation of the map's residuals between neighbouring passes."""
        sensed = np.flatnonzero(~np.isnan(self._placed.readings.values[:, band]))
        some = self._placed.rows(sensed[some_rows(len(sensed), _REPEATABILITY_SAMPLE)])
        assert some.progress is not None
        residuals = some.readings.values[:, band] - predict_at(self._fields[band], points_of(some))[0]
        rows, beside = across_passes(some.points(), some.progress)
        return float(residuals[rows] @ residuals[beside] / (residuals @ residuals + 1e-20))

    def _with_detail(self, result: Result, height_m: float) -> Result:
        """Where readings do not fade and are far more than the bins, those of this level add to the map."""
        from specarto_jax.mapping.detail import add_detail
        from specarto_jax.mapping.patches import POINTS

        readings = self._placed.readings
        steady = self._steady_bands
        own = np.abs(points_of(self._placed)[:, 2] * self._placed.grid.cell_m - height_m) < _DETAIL_WITHIN_M
        most = max((int(np.count_nonzero(np.asarray(self._fields[band].residuals))) for band in steady), default=0)
        levels = max(len(readings.levels_m), 1)
        if not most or own.sum() * levels < _DETAIL_READINGS * most:
            return result
        values = np.where(np.isin(np.arange(len(readings.bands)), steady), readings.values[own], np.nan)
        merged = merge_in_cells(self._placed.cells[own], values)
        bins = merged[0][np.random.default_rng(0).permutation(len(merged[0]))[: most // levels + 1]]
        with tuned_for(POINTS):
            result = add_detail(result, merged, bins, np.ones(self._placed.grid.shape, bool), True)
        return replace(result, noise=scatter_about(result, self._placed.cells[own], readings.values[own]))

    @one_blas_thread()
    def slice(self, height_m: float | None) -> Result:
        """Return the map at one height."""
        readings = self._placed.readings
        height_m = 0.0 if readings.heights is None or height_m is None else height_m
        mean, variance = np.zeros((2, *self._placed.grid.shape, len(readings.bands)), np.float32)
        shares = {}
        for band, field in self._fields.items():
            layers = self._on_grid(field, height_m)
            mean[..., band] = layers[0]
            variance[..., band] = layers[1]
            shares[band] = layers[2:]
        read = np.isin(np.arange(len(readings.bands)), list(self._fields))
        result = self._with_detail(with_unread_bands(Result(mean, np.sqrt(variance), self._noise_db), read), height_m)
        return replace(result, emitters=self._emitters(result.mean, shares))
