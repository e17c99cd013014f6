"""``reconstruct``: a map with error bars from any readings."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from specarto_jax.mapping import checks
from specarto_jax.mapping.cpu_tuning import run_tuned
from specarto_jax.mapping.prepare import Scaling, capacity_for, merge_neighbours, pad
from specarto_jax.mapping.result import Result, Summary, in_linear_power, summarise, to_result
from specarto_jax.registry import get_method
from specarto_jax.types import Measurements, Reconstructor, Site, reach_for
from specarto_jax.uncertainty import init_ensemble, update_ensemble

_FULL_DETAIL_CELLS = 128 * 128
_NOISE_SAMPLE = 20_000


def _map(method: Reconstructor, site: Site, measurements: Measurements, shape: tuple[int, int]) -> Summary:
    reach = reach_for(measurements.used.sum(), site.valid.size)
    ensemble = update_ensemble(method, init_ensemble(method, site, measurements.values.shape[1], reach), measurements)
    return summarise(method, ensemble, measurements, reach, shape)


def _working_shape(shape: tuple[int, int], capacity: int) -> tuple[int, int]:
    """A large grid is mapped at a coarser one, which still has many cells between one reading and the next."""
    if shape[0] * shape[1] <= _FULL_DETAIL_CELLS:
        return shape
    shrink = min(math.sqrt(max(100 * 100, 16 * capacity) / (shape[0] * shape[1])), 1)
    return max(round(shape[0] * shrink), 1), max(round(shape[1] * shrink), 1)


def _resampled(grid: np.ndarray, shape: tuple[int, int]) -> Any:
    rows, cols = (((np.arange(new) + 0.5) * old / new).astype(int) for new, old in zip(shape, grid.shape))
    return grid[rows][:, cols]


def _spans_decades(values: Float[np.ndarray, "readings bands"]) -> bool:
    """True linear power, whose bands vary a hundredfold over the map and whose errors are relative."""
    some = values[:: math.ceil(len(values) / _NOISE_SAMPLE)]
    some = some[:, (~np.isnan(some)).sum(0) >= 5]
    if not some.size or np.nanmin(values) <= 0:
        return False
    low, high = np.nanquantile(some, [0.05, 0.95], axis=0)
    return bool(np.median(high / low) > 100)


def values_at(tensor: Float[np.ndarray, "rows cols bands"], cells: np.ndarray) -> Float[np.ndarray, "points bands"]:
    """Bilinear values of a finished map at possibly fractional cells."""
    last = np.array(tensor.shape[:2]) - 1
    low = np.clip(cells, 0, last).astype(int)
    (top, left), (bottom, right) = low.T, np.minimum(low + 1, last).T
    down, across = (np.clip(cells, 0, last) - low).T[..., None]
    upper = tensor[top, left] * (1 - across) + tensor[top, right] * across
    return upper * (1 - down) + (tensor[bottom, left] * (1 - across) + tensor[bottom, right] * across) * down


def reconstruct(
    cells: ArrayLike,
    values: ArrayLike,
    shape: tuple[int, int] = (100, 100),
    valid: ArrayLike | None = None,
    scale: str = "linear",
    method: str | Reconstructor | None = None,
    *,
    emitters: int | None = None,
    heights: ArrayLike | None = None,
    altitude: float | None = None,
) -> Result:
    """Map power over a grid and all bands from readings at some cells and some bands.

    Args:
        cells: ``(readings, 2)`` rows and columns. They may be fractional and may repeat.
        values: ``(readings, bands)`` in any unit, NaN where a band was not sensed.
        shape: rows and columns of the map.
        valid: true where a cell can be sampled; the rest are buildings.
        scale: ``"linear"`` or ``"db"``.
        method: a method's name or a ``Reconstructor``, if not the default.
        emitters: how many there are. The default method finds out; the published ones assume one.
        heights: building height of each cell, for a flight above the roofs.
        altitude: the flight height, in the unit of ``heights``.

    Raises:
        ValueError: for input that cannot be mapped, naming the cause.
    """
    return reconstruct_padded(
        cells, values, shape, valid, scale, get_method(method, emitters=emitters), heights, altitude
    )


def reconstruct_padded(
    cells: ArrayLike,
    values: ArrayLike,
    shape: tuple[int, int],
    valid: ArrayLike | None = None,
    scale: str = "linear",
    method: Reconstructor | None = None,
    heights: ArrayLike | None = None,
    altitude: float | None = None,
    room: int = 0,
) -> Result:
    """``reconstruct``, with the arrays padded as if there were ``room`` readings."""
    shape, decibels = checks.grid_shape(shape), checks.is_decibels(scale)
    places, readings = checks.readings(cells, values, shape, decibels)
    checks.map_size(shape, readings.shape[1])
    site = Site(checks.valid_cells(valid, shape), checks.relative_heights(heights, altitude, shape))  # type: ignore[arg-type]
    method = get_method(method)
    if convert := method.prefers_decibels and not decibels and _spans_decades(readings):
        readings, decibels = 10 * np.log10(readings), True
    method = method.replace(decibels=decibels)

    merged_places, merged, repeats = merge_neighbours(places, readings, method.capacity)
    capacity = capacity_for(min(max(len(readings), room), method.capacity))
    scaling, working = Scaling.of(merged, decibels), _working_shape(shape, capacity)
    working_places = (merged_places + 0.5) * np.divide(working, shape) - 0.5
    measurements = pad(working_places, scaling.inward(merged), repeats, capacity)
    site = jax.tree.map(lambda grid: _resampled(grid, working), site)
    result = to_result(run_tuned(_map, capacity, decibels, method, site, measurements, shape), scaling)
    result, unit = (in_linear_power(result), float(np.nanmax(values))) if convert else (result, scaling.unit)  # type: ignore[arg-type]
    if len(merged) == len(readings) and not convert:
        return result
    some = slice(None, None, math.ceil(len(readings) / _NOISE_SAMPLE))
    given = 10 ** (readings[some].astype(float) / 10) if convert else readings[some]
    scatter = unit * math.sqrt(np.nanmean(((values_at(result.mean, places[some]) - given) / unit) ** 2))
    return dataclasses.replace(result, noise=max(result.noise, scatter))
