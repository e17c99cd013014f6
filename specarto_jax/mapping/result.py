"""A finished map, in the user's unit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.mapping.prepare import Scaling
from specarto_jax.types import Factors, Measurements, Reconstructor, Scalar, Sources
from specarto_jax.uncertainty import Ensemble, ensemble_mean, map_variance
from specarto_jax.uncertainty.ensemble import misfit

_SILENT = 1e-9  # a level, in working units, below which every reading is zero
_SILENT_STD = 0.3


@dataclass(frozen=True)
class Emitter:
    """One emitter. Its power is ``field × spectrum`` in linear units, and ``field + spectrum`` in decibels."""

    position: tuple[float, float]  # likely row and column
    field: Float[np.ndarray, "rows cols"]
    spectrum: Float[np.ndarray, " bands"]


@dataclass(frozen=True)
class Result:
    """The map. Nine in ten errors lie within ``1.645 · std``."""

    mean: Float[np.ndarray, "rows cols bands"]
    std: Float[np.ndarray, "rows cols bands"]
    noise: float  # how far one reading scatters around the map
    emitters: tuple[Emitter, ...] = ()  # strongest first; empty if the method does not tell them apart

    def exceedance(self, level: float | Float[np.ndarray, " bands"]) -> Float[np.ndarray, "rows cols bands"]:
        """The probability that each band exceeds ``level`` at each cell, taking errors as Gaussian."""
        from scipy.special import ndtr

        return ndtr((self.mean - level) / np.maximum(self.std, np.finfo(self.std.dtype).tiny))


class Summary(NamedTuple):
    """A ``Result`` while it is on the device and in working units."""

    mean: Float[Array, "rows cols bands"]
    std: Float[Array, "rows cols bands"]
    noise: Float[Array, ""]
    sources: Sources | None


def summarise(
    method: Reconstructor, ensemble: Ensemble, measurements: Measurements, reach: Scalar, shape: tuple[int, int]
) -> Summary:
    """The ensemble's map and error bars, enlarged to ``shape`` if it worked on a coarser grid."""
    mean = ensemble_mean(method, ensemble)
    rows, cols = mean.fields.shape[1:]
    std = jnp.sqrt(map_variance(method, ensemble, measurements, (jnp.arange(rows), jnp.arange(cols)), reach))
    # All-zero readings carry no unit in which to be unsure.
    std = jnp.where(measurements.level < _SILENT, _SILENT_STD, std)
    best = jax.tree.map(lambda leaf: leaf[jnp.argmax(ensemble.weights)], ensemble.members)
    residual = jnp.sqrt((misfit(mean, measurements) ** 2).sum() / jnp.maximum(measurements.sensed.sum(), 1))
    dense, sources = mean.dense(), method.sources(best)
    if (rows, cols) != shape:
        enlarge = partial(jax.image.resize, method="linear")
        dense, std = (enlarge(tensor, (*shape, tensor.shape[-1])) for tensor in (dense, std))
        if sources is not None:
            fields = enlarge(sources.factors.fields, (len(sources.present), *shape))
            positions = (sources.positions + 0.5) * jnp.array([shape[0] / rows, shape[1] / cols]) - 0.5
            sources = Sources(Factors(fields, sources.factors.spectra), positions, sources.present)
    return Summary(dense, std, jnp.maximum(method.noise(best), residual), sources)


def to_result(summary: Summary, scaling: Scaling) -> Result:
    """Back in the user's unit: float32, unless that cannot hold it."""
    mean, std, noise, sources = jax.device_get(summary)
    if not (np.isfinite(mean.sum()) and np.isfinite(std.sum())):
        raise FloatingPointError("The method gave a map that is not finite. Try another method on these readings.")
    unit = (np.float32 if 1e-25 < scaling.unit < 1e25 else np.float64)(scaling.unit)

    def outward(tensor: np.ndarray) -> np.ndarray:
        return tensor * unit + scaling.offset if scaling.offset else tensor * unit

    emitters = [] if sources is None else zip(sources.positions.tolist(), *sources.factors, sources.present)
    found = [
        Emitter((row, col), outward(field), spectrum) for (row, col), field, spectrum, present in emitters if present
    ]
    found.sort(key=lambda emitter: -emitter.field.mean())
    return Result(outward(mean), std * unit, float(noise) * scaling.unit, tuple(found))


def in_linear_power(result: Result) -> Result:
    """A map in decibels as linear power. The mean becomes the median, and the noise is left to be measured."""

    def linear(decibels: np.ndarray) -> np.ndarray:
        return 10 ** (decibels.astype(float) / 10)

    mean = linear(result.mean)
    # An interval that is even about the median misses mostly on its upper side: all 10 % once it is wide.
    std = mean * (linear((1.28 + 0.365 / (1 + result.std)) * result.std) - 1) / 1.645
    return Result(
        mean, std, 0.0, tuple(Emitter(e.position, linear(e.field), linear(e.spectrum)) for e in result.emitters)
    )
