"""A finished map, in the user's unit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from specarto_jax.mapping.canvas import Canvas
from specarto_jax.mapping.prepare import Scaling
from specarto_jax.types import NEPER_DB, Z90, Measurements, Reconstructor, Scalar, Sources
from specarto_jax.uncertainty import Ensemble, ensemble_mean, map_variance
from specarto_jax.uncertainty.ensemble import misfit

_SILENT = 1e-9  # a level, in working units, below which every reading is zero
_SILENT_STD = 0.3
_ONE_SIDED_Z90 = 1.28


@dataclass(frozen=True)
class Emitter:
    """One emitter. Its power is ``field × spectrum`` in linear units, and ``field + spectrum`` in decibels.

    Attributes:
        position: likely row and column, which may be off the map.
        field: its level at each cell.
        spectrum: its share in each band.
        radius: cells: nine in ten true emitters lie within it of ``position``; 0 if it was named.
        bands: those in which it shows.
        occupancy: the share of the time that it is on, in any of them. ``field`` is its level while it is on.
    """

    position: tuple[float, float]
    field: Float[np.ndarray, "rows cols"]
    spectrum: Float[np.ndarray, " bands"]
    radius: float = math.inf
    bands: tuple[int, ...] = ()
    occupancy: float = 1.0


@dataclass(frozen=True)
class Result:
    """The map. Nine in ten errors lie within ``1.645 · std``.

    Attributes:
        mean: the power at each cell and band.
        std: its standard error.
        noise: how far one reading scatters around the map.
        emitters: strongest first; only those that the readings show.
    """

    mean: Float[np.ndarray, "rows cols bands"]
    std: Float[np.ndarray, "rows cols bands"]
    noise: float
    emitters: tuple[Emitter, ...] = ()

    def exceedance(self, level: ArrayLike) -> Float[np.ndarray, "rows cols bands"]:
        """Where the power passes a level, taking errors as Gaussian.

        Args:
            level: one for all bands, or one for each.

        Returns:
            The probability at each cell and band.
        """
        from scipy.special import ndtr

        return ndtr((self.mean - level) / np.maximum(self.std, np.finfo(self.std.dtype).tiny))


class Summary(NamedTuple):
    """A ``Result`` while it is on the device and in working units."""

    mean: Float[Array, "rows cols bands"]
    std: Float[Array, "rows cols bands"]
    noise: Float[Array, ""]
    sources: Sources | None


def summarise(method: Reconstructor, ensemble: Ensemble, measurements: Measurements, reach: Scalar) -> Summary:
    """The ensemble's map and error bars."""
    mean = ensemble_mean(method, ensemble)
    rows, cols = mean.fields.shape[1:]
    variance = map_variance(method, ensemble, measurements, (jnp.arange(rows), jnp.arange(cols)), reach)
    # All-zero readings carry no unit in which to be unsure. ``where`` would take three times as long.
    silent = measurements.level < _SILENT
    std = jax.lax.cond(silent, lambda: jnp.full_like(variance, _SILENT_STD), lambda: jnp.sqrt(variance))
    best = jax.tree.map(lambda leaf: leaf[jnp.argmax(ensemble.weights)], ensemble.members)
    residual = jnp.sqrt((misfit(mean, measurements) ** 2).sum() / jnp.maximum(measurements.sensed.sum(), 1))
    return Summary(mean.dense(), std, jnp.maximum(method.noise(best), residual), method.sources(best))


def _emitters(sources: Any, scaling: Scaling, canvas: Canvas, bands: int) -> tuple[Emitter, ...]:
    """``sources`` are ``Sources`` on the host."""
    found = []
    for index in np.flatnonzero(sources.present):
        field, spectrum = canvas.grids_out(sources.factors.fields[index]), sources.factors.spectra[index, :bands]
        row, col = canvas.cells_out(sources.positions[index].astype(float)).round(3).tolist()
        radius = math.inf if sources.radii is None else float(sources.radii[index] / canvas.scale.min())
        heard = range(bands) if sources.heard is None else np.flatnonzero(sources.heard[index, :bands]).tolist()
        strength = field.max() + spectrum.max() if scaling.offset else field.max() * spectrum.max()
        found.append((strength, Emitter((row, col), scaling.outward(field), spectrum.copy(), radius, tuple(heard))))
    return tuple(emitter for _, emitter in sorted(found, key=lambda pair: -pair[0]))


def to_result(summary: Summary, scaling: Scaling, canvas: Canvas, bands: int) -> Result:
    """Back on the user's grid and bands, and in their unit."""
    mean, std, noise, sources = jax.tree.map(np.asarray, summary)
    mean, std = (np.moveaxis(canvas.grids_out(np.moveaxis(each[..., :bands], -1, 0)), 0, -1) for each in (mean, std))
    mean, std = scaling.outward(mean), scaling._replace(offset=0.0).outward(std)
    if not (np.isfinite(mean).all() and np.isfinite(std).all()):
        raise FloatingPointError("The method gave a map that is not finite. Try another method on these readings.")
    emitters = () if sources is None else _emitters(sources, scaling, canvas, bands)
    return Result(mean, std, float(noise) * scaling.unit, emitters)


def in_linear_power(result: Result) -> Result:
    """A map in decibels as linear power. The mean becomes the median, and the noise is left to be measured."""

    def linear(decibels: np.ndarray) -> np.ndarray:
        return 10 ** (decibels.astype(float) / 10)

    mean = linear(result.mean)
    # Noise that is unbiased in linear power has lowered the decibels by this much.
    std_db = np.hypot(result.std, result.noise**2 / (2 * NEPER_DB))
    # An interval that is even about the median misses mostly on its upper side: all 10 % once it is wide.
    upper = _ONE_SIDED_Z90 + (Z90 - _ONE_SIDED_Z90) / (1 + std_db)
    std = mean * (linear(upper * std_db) - 1) / Z90
    emitters = (replace(each, field=linear(each.field), spectrum=linear(each.spectrum)) for each in result.emitters)
    return Result(mean, std, 0.0, tuple(emitters))
