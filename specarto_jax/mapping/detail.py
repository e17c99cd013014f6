"""The detail that a map made from binned readings lacks, kriged patch by patch from all of them.

A layer is one pattern across the bands: first that of each emitter that several bands share, then each band alone.
The coarse map's own relief came from the same readings. Where they are dense it is taken out and kriged afresh; it is
kept where it knows more than kriging can: between distant readings, and among buildings.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import uniform_filter

from specarto_jax.mapping.canvas import values_at
from specarto_jax.mapping.layer_kriging import Grid, Layouts, Points, krige_layer
from specarto_jax.mapping.patches import Neighbourhoods
from specarto_jax.mapping.prepare import Merged
from specarto_jax.mapping.result import Result

_LEAST_POINTS = 128  # in a layer; the coarse map has fewer than that nearly unbinned
_LEAST_WEIGHT = 0.02  # of the usual, for a reading to count in a layer
_GAIN_DOUBT = 400.0  # a band's gain is taken to be right to one part in twenty
_RELIEF_BINS = 6  # across the box whose mean is taken out of the coarse map to leave its relief
_BUILT_UP = 0.15  # the share of buildings from which on they count in full
# On open ground and among buildings: how much of the relief is left in when the covariance is fitted, and in the map.
_FITTED_WITH, _KEPT = (0.0, 0.7), (0.3, 0.85)
_GAP = (0.2, 0.6)  # shares of the sill left unknown, between which a place comes to lie in a gap
# Where binning has lost little, the coarse map is as good as the patches, and their mean is better than either.
_CELLS_A_BIN, _SAY = (1.0, 2.0), (0.3, 1.0)
_INDOOR_WEIGHT = 1e-3  # not zero, so that the middle of a large building has a mean
Bands = Float[np.ndarray, "bands rows cols"]


class _Layer(NamedTuple):
    slopes: dict[int, Grid | float]  # by how much each of its bands moves with it
    coarse: Grid | None  # its field in the coarse map; none for what one band has beyond a shared layer


class _Detail(NamedTuple):
    change: Grid
    variance: Grid
    settled: Grid  # from one among readings to zero in a gap


def _layers(result: Result, shared: set[int], unit: float, decibels: bool) -> Iterator[_Layer]:
    for emitter in (each for each in result.emitters if len(each.bands) > 1):
        slopes: dict[int, Grid | float] = {band: float(emitter.spectrum[band]) for band in emitter.bands}
        if decibels:
            below = {band: emitter.field + level - result.mean[..., band] for band, level in slopes.items()}
            slopes = {band: 10 ** (np.minimum(each, 0) / 10) for band, each in below.items()}
        yield _Layer(slopes, emitter.field / unit)
    for band in range(result.mean.shape[-1]):
        yield _Layer({band: 1.0}, None if band in shared else result.mean[..., band] / unit)


def _at(grid: Grid | float, cells: Float[np.ndarray, "points 2"]) -> Float[np.ndarray, " points"]:
    return np.full(len(cells), grid) if isinstance(grid, float) else values_at(grid[..., None], cells)[:, 0]


def _of_band(readings: Merged, band: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places, values and counts of one band."""
    cells, values, counts = readings
    rows = np.flatnonzero(counts[:, band])
    return cells[rows], values[rows, band], counts[rows, band]


def _levelled(mean: Grid, readings: Merged, band: int) -> Grid:
    """A shared band's map with the offset and gain that fit all its readings: its spectrum came from few of them."""
    cells, values, counts = _of_band(readings, band)
    if len(cells) < _LEAST_POINTS:
        return mean
    levels = _at(mean, cells)
    centre, offset = (np.average(each, weights=counts) for each in (levels, values - levels))
    centred, misses = levels - centre, values - levels
    doubt = _GAIN_DOUBT * np.mean(counts * misses**2)
    gain = counts @ (centred * misses) / (counts @ centred**2 + doubt + 1e-30)
    return mean + offset + gain * (mean - centre)


def _residuals(layer: _Layer, mean: Bands, readings: Merged) -> Points | None:
    """By how much the layer would have to move to fit the readings in each cell; ``None`` if they are few."""
    pull, weights = np.zeros((2, len(readings[0])))
    for band, slope in layer.slopes.items():
        rows, (cells, values, counts) = readings[2][:, band] > 0, _of_band(readings, band)
        there = _at(slope, cells)
        pull[rows] += counts * there * (values - _at(mean[band], cells))
        weights[rows] += counts * there**2
    if np.count_nonzero(weights) < _LEAST_POINTS:
        return None
    rows = weights > _LEAST_WEIGHT * np.median(weights[weights > 0])
    return Points(readings[0][rows], pull[rows] / weights[rows], np.zeros(rows.sum()), weights[rows])


def _relief(coarse: Grid, valid: Bool[np.ndarray, "rows cols"], size: int) -> Grid:
    def blurred(grid: np.ndarray) -> np.ndarray:
        return uniform_filter(uniform_filter(grid.astype(np.float32), size), size)

    weights = valid + _INDOOR_WEIGHT
    return coarse - blurred(coarse * weights) / blurred(weights)


def _detail(
    points: Points, relief: Grid | float, valid: Bool[np.ndarray, "rows cols"], layouts: Layouts
) -> _Detail | None:
    """``None`` if the residuals at ``points`` are only noise."""
    fitted_with, kept = (np.interp((~valid).mean(), (0, _BUILT_UP), each) for each in (_FITTED_WITH, _KEPT))
    there = _at(relief, points.cells)
    points = points._replace(values=points.values + (1 - fitted_with) * there, twin=there)
    if (kriged := krige_layer(points, valid.shape, layouts)) is None:  # type: ignore[arg-type]
        return None
    settled = np.interp(kriged.unknown, _GAP, (1, 0)).astype(np.float32)
    change = kriged.values - (1 - fitted_with) * kriged.twin - (1 - kept) * settled * (relief - kriged.twin)
    return _Detail(change, kriged.variance, settled)


def _variance(before: Grid, detail: _Detail, slope: Grid | float, replaces: bool, decibels: bool) -> Grid:
    """A band's variance with the detail's, which ``replaces`` that of the coarse layer or else adds to it."""
    own = slope**2 * detail.variance
    if not replaces:
        return before + own
    replaced = (slope**2 if decibels else 1) * detail.settled
    return np.maximum(own, (1 - replaced) * before + detail.settled * own)


def add_detail(
    result: Result,
    readings: Merged,
    bins: Float[np.ndarray, "bins 2"],
    valid: Bool[np.ndarray, "rows cols"],
    decibels: bool,
) -> Result:
    """``readings`` are as ``merge_in_cells`` gives them, and ``bins`` are the places that the coarse map had."""
    bin_cells = np.median(Neighbourhoods(bins).reach(bins, min(3, len(bins))))
    say = float(np.interp(len(readings[0]) / len(bins), _CELLS_A_BIN, _SAY))
    unit = 1.0 if decibels else float(np.nanmax(np.abs(readings[1]))) or 1.0
    readings = readings if decibels else (readings[0], readings[1] / unit, readings[2])
    mean, std = (np.moveaxis(each / unit, -1, 0).astype(np.float32, order="C") for each in (result.mean, result.std))
    shared = {band for emitter in result.emitters if len(emitter.bands) > 1 for band in emitter.bands}
    for band in shared:
        mean[band] = _levelled(mean[band], readings, band)

    layouts = Layouts()
    for layer in _layers(result, shared, unit, decibels):
        if (points := _residuals(layer, mean, readings)) is None:
            continue
        relief = 0.0 if layer.coarse is None else _relief(layer.coarse, valid, int(_RELIEF_BINS * bin_cells) | 1)
        if (detail := _detail(points, relief, valid, layouts)) is None:
            continue
        for band, slope in layer.slopes.items():
            mean[band] += say * slope * detail.change
            std[band] = np.sqrt(_variance(std[band] ** 2, detail, slope, layer.coarse is not None, decibels))

    mean = mean if decibels else np.maximum(mean, 0)
    mean, std = (np.moveaxis(each, 0, -1) * result.mean.dtype.type(unit) for each in (mean, std))
    return dataclasses.replace(result, mean=mean, std=std)
