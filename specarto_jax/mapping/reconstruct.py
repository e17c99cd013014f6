"""``reconstruct``: a map with error bars from any readings."""

from __future__ import annotations

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from specarto_jax.mapping import checks
from specarto_jax.mapping.canvas import Canvas, values_at
from specarto_jax.mapping.cpu_tuning import tuned_for
from specarto_jax.mapping.prepare import (
    Scaling,
    band_capacity,
    capacity_for,
    in_standard_order,
    merge_in_cells,
    merge_neighbours,
    pad,
    with_transmitters,
)
from specarto_jax.mapping.result import Result, Summary, in_linear_power, summarise, to_result
from specarto_jax.numerics.staging import stage
from specarto_jax.registry import get_method
from specarto_jax.types import Measurements, Reconstructor, Site
from specarto_jax.uncertainty import init_ensemble, update_ensemble

_NOISE_SAMPLE = 20_000
_DECADES = 100  # from a band's weak readings to its strong ones, beyond which linear power is mapped in decibels
_WEAK_TO_STRONG, _LEAST_FOR_QUANTILES = (0.05, 0.5, 0.95), 5


def _map(method: Reconstructor, site: Site, measurements: Measurements) -> Summary:
    ensemble, reach = _blank(method, site, measurements)
    return _summary(method, update_ensemble(method, ensemble, measurements), measurements, reach)


@stage()
def _blank(method: Reconstructor, site: Site, measurements: Measurements) -> tuple:
    reach = method.reach_for(measurements.used.sum(), site.valid.size)
    return init_ensemble(method, site, measurements.values.shape[1], reach), reach


_summary, _map_at_once = stage()(summarise), stage(heavy=True)(_map)


def _spans_decades(values: Float[np.ndarray, "readings bands"]) -> bool:
    """True linear power, whose errors are relative: most bands vary a hundredfold, or some do over a steady floor."""
    if np.nanmin(values) <= 0:
        return False
    some = values[:: math.ceil(len(values) / _NOISE_SAMPLE)]
    some = some[:, (~np.isnan(some)).sum(0) >= _LEAST_FOR_QUANTILES]
    if not some.size:
        return False
    low, middle, high = np.nanquantile(some, _WEAK_TO_STRONG, axis=0)
    return bool(np.median(high / low) > _DECADES or (high / np.sqrt(low) / np.sqrt(middle)).max() > _DECADES / 3)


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
    transmitters: ArrayLike | None = None,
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
        transmitters: the row and column of each that you know of, on the map or off it. A third number is how many
            cells it stands above or below the readings. The readings decide which bands are theirs.

    Returns:
        The map, its standard error, and the emitters that the readings show.

    Raises:
        ValueError: for input that cannot be mapped, naming the cause.

    Example:
        >>> cells = np.random.default_rng(0).uniform(0, 31, (120, 2))
        >>> dbm = -40 - 20 * np.log10(np.hypot(*(cells - (8, 10)).T) + 2)
        >>> result = reconstruct(cells, dbm, shape=(32, 40), scale="db")
        >>> result.mean.shape, [round(each) for each in result.emitters[0].position]
        ((32, 40, 1), [8, 10])
    """
    method = get_method(method, emitters=emitters)
    return reconstruct_padded(cells, values, shape, valid, scale, method, heights, altitude, transmitters=transmitters)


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
    transmitters: ArrayLike | None = None,
) -> Result:
    """``reconstruct``, with the arrays padded as if there were ``room`` readings."""
    shape, decibels = checks.grid_shape(shape), checks.is_decibels(scale)
    places, readings = checks.readings(cells, values, shape, decibels)
    checks.map_size(shape, readings.shape[1])
    site = checks.site(valid, heights, altitude, shape)
    method, known = get_method(method), checks.transmitters(transmitters, shape)
    if convert := method.prefers_decibels and not decibels and _spans_decades(readings):
        readings, decibels = 10 * np.log10(readings), True
    method = method.replace(decibels=decibels)

    merged = in_standard_order(*merge_neighbours(places, readings, method.capacity))
    result = _from_few(method, site, *merged, min(max(len(readings), room), method.capacity), known)
    binned = len(merged[0]) < len(readings)
    if binned and method.staged:
        # Imported here, since SciPy's trees and filters take a fifth of a second to load.
        from specarto_jax.mapping.detail import add_detail
        from specarto_jax.mapping.patches import POINTS

        with tuned_for(POINTS):
            result = add_detail(result, merge_in_cells(places, readings), merged[0], np.asarray(site.valid), decibels)
    if convert:
        result, readings = in_linear_power(result), np.asarray(values, float).reshape(-1, readings.shape[1])
        readings = readings[~np.isnan(readings).all(1)]
    return dataclasses.replace(result, noise=scatter_about(result, places, readings)) if binned or convert else result


def _from_few(
    method: Reconstructor,
    site: Site,
    places: Float[np.ndarray, "readings 2"],
    values: Float[np.ndarray, "readings bands"],
    repeats: Float[np.ndarray, "readings bands"],
    room: int,
    transmitters: Float[np.ndarray, "transmitters 3"] | None,
) -> Result:
    """The method's own map, from no more readings than it can take."""
    shape, bands, capacity = site.valid.shape, values.shape[1], capacity_for(room)
    scaling = Scaling.of(values, method.decibels, grey=method.absolute_constants)
    canvas = Canvas.square(shape, room) if method.staged else Canvas.fitted(shape, capacity)  # type: ignore[arg-type]
    width = band_capacity(bands) if method.staged else bands
    measurements = pad(canvas.cells_in(places), scaling.inward(values), repeats, capacity, width)
    method, site = with_transmitters(method.for_stages(), transmitters, canvas), jax.tree.map(canvas.grid_in, site)
    with tuned_for(capacity):
        summary = (_map if method.staged else _map_at_once)(method, site, measurements)
        return to_result(summary, scaling, canvas, bands)


def scatter_about(result: Result, places: Float[np.ndarray, "readings 2"], readings: np.ndarray) -> float:
    """How far the readings themselves lie from the map, if that is more than the method has found."""
    # Chosen by place, so that their order does not matter.
    lots = (places[:, 0] + np.pi * places[:, 1]) * _NOISE_SAMPLE
    lots -= np.floor(lots)
    order = np.flatnonzero(lots <= max(_NOISE_SAMPLE / len(lots), lots.min()))
    unit = float(np.nanmax(np.abs(readings[order]))) or 1.0
    misses = ((values_at(result.mean, places[order]) - readings[order]) / unit) ** 2
    # The map has followed the noise by about its own variance.
    followed = np.minimum((values_at(result.std, places[order]) / unit) ** 2, np.nanmean(misses))
    return unit * math.sqrt(np.nanmean(misses + followed))
