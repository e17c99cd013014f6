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
from specarto_jax.mapping.layer_kriging import Grid, Points, krige_layer
from specarto_jax.mapping.result import Result

_LEAST_POINTS = 128  # in a layer; the coarse map has fewer than that nearly unbinned
_LEAST_WEIGHT = 0.02  # of the usual, for a reading to count in a layer
_GAIN_DOUBT = 400.0  # a band's gain is taken to be right to one part in twenty
_RELIEF_BINS = 6  # across the box whose mean is taken out of the coarse map to leave its relief
_BUILT_UP = 0.15  # the share of buildings from which on they count in full
# On open ground and among buildings: how much of the relief is left in when the covariance is fitted, and in the map.
_FITTED_WITH, _KEPT = (0.0, 0.7), (0.3, 0.85)
_GAP = (0.2, 0.6)  # shares of the sill left unknown, between which a place comes to lie in a gap


class _Layer(NamedTuple):
    slopes: dict[int, Grid | float]  # by how much each of its bands moves with it
    coarse: Grid | None  # its field in the coarse map; none for what one band has beyond a shared layer


def _layers(result: Result, shared: set[int], unit: float, decibels: bool) -> Iterator[_Layer]:
    for emitter in (each for each in result.emitters if len(each.bands) > 1):
        slopes: dict[int, Grid | float] = {band: float(emitter.spectrum[band]) for band in emitter.bands}
        if decibels:
            below = {band: emitter.field + level - result.mean[..., band] for band, level in slopes.items()}
            slopes = {band: 10 ** (np.minimum(each, 0) / 10) for band, each in below.items()}
        yield _Layer(slopes, emitter.field / unit)
    for band in range(result.mean.shape[-1]):
        yield _Layer({band: 1.0}, None if band in shared else result.mean[..., band] / unit)


def _at(grid: Grid | float, cells: np.ndarray) -> np.ndarray | float:
    return grid if isinstance(grid, float) else values_at(grid[..., None], cells)[:, 0]


def _level_out(mean: Grid, cells: np.ndarray, values: np.ndarray, counts: np.ndarray, shared: bool) -> np.ndarray:
    """One band's residuals. If it is ``shared``, its spectrum came from few readings, so ``mean`` is first rescaled."""
    levels = _at(mean, cells) + np.zeros(len(cells))
    if not shared or len(cells) < _LEAST_POINTS:
        return values - levels
    centre, offset = (np.average(each, weights=counts) for each in (levels, values - levels))
    centred = levels - centre
    gain = (
        (counts * centred)
        @ (values - levels)
        / (counts @ centred**2 + _GAIN_DOUBT * counts @ (values - levels) ** 2 / len(cells) + 1e-30)
    )
    mean += offset + gain * (mean - centre)
    return values - levels - offset - gain * centred


def _relief(coarse: Grid, valid: Bool[np.ndarray, "rows cols"], size: int) -> Grid:
    def blurred(grid: np.ndarray) -> np.ndarray:
        return uniform_filter(uniform_filter(grid.astype(np.float32), size), size)

    return coarse - blurred(coarse * (valid + 1e-3)) / blurred(valid + 1e-3)


def add_detail(
    result: Result,
    readings: tuple[Float[np.ndarray, "cells 2"], Float[np.ndarray, "cells bands"], Float[np.ndarray, "cells bands"]],
    valid: Bool[np.ndarray, "rows cols"],
    bin_cells: float,
    decibels: bool,
) -> Result:
    """``readings`` are as ``merge_in_cells`` gives them, and ``bin_cells`` is how far apart the coarse map's were."""
    cells, values, counts = readings
    unit = 1.0 if decibels else float(np.nanmax(np.abs(values))) or 1.0
    mean, std = (np.moveaxis(each / unit, -1, 0).astype(np.float32, order="C") for each in (result.mean, result.std))
    fitted_with, kept = (np.interp((~valid).mean(), (0, _BUILT_UP), each) for each in (_FITTED_WITH, _KEPT))

    shared = {band for emitter in result.emitters if len(emitter.bands) > 1 for band in emitter.bands}

    for slopes, coarse in _layers(result, shared, unit, decibels):
        pull, weights = np.zeros(len(cells)), np.zeros(len(cells))
        for band, slope in slopes.items():
            rows = np.flatnonzero(counts[:, band])
            there = _at(slope, cells[rows])
            residuals = _level_out(
                mean[band], cells[rows], values[rows, band] / unit, counts[rows, band], band in shared
            )
            pull[rows] += counts[rows, band] * there * residuals
            weights[rows] += counts[rows, band] * there**2
        if np.count_nonzero(weights) < _LEAST_POINTS:
            continue
        rows = np.flatnonzero(weights > _LEAST_WEIGHT * np.median(weights[weights > 0]))
        relief = 0.0 if coarse is None else _relief(coarse, valid, int(_RELIEF_BINS * bin_cells) | 1)
        residuals, relief_there = pull[rows] / weights[rows], _at(relief, cells[rows]) + np.zeros(len(rows))
        points = Points(cells[rows], residuals + (1 - fitted_with) * relief_there, relief_there, weights[rows])
        if (kriged := krige_layer(points, valid.shape)) is None:  # type: ignore[arg-type]
            continue
        in_gap = np.interp(kriged.unknown, _GAP, (0, 1)).astype(np.float32)
        change = kriged.values - (1 - fitted_with) * kriged.twin - (1 - kept) * (1 - in_gap) * (relief - kriged.twin)
        for band, slope in slopes.items():
            mean[band] += slope * change
            own, before = slope**2 * kriged.variance, std[band] ** 2
            if coarse is None:
                std[band] = np.sqrt(before + own)
            else:
                replaced = (slope**2 if decibels else 1) * (1 - in_gap)
                std[band] = np.sqrt(np.maximum(own, (1 - replaced) * before + (1 - in_gap) * own))

    mean = mean if decibels else np.maximum(mean, 0)
    mean, std = (np.moveaxis(each, 0, -1) * result.mean.dtype.type(unit) for each in (mean, std))
    return dataclasses.replace(result, mean=mean, std=std)
