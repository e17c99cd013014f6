"""Where the alternating loop starts: spectra from the readings alone, before there is a field."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.td.spectrum_fit import fill_unsensed, nonnegative_solve, normalise, solve_spectra
from specarto_jax.types import EXACT, Measurements, Scalar, squared_distances

_LEAST_LEAN = 0.05  # so that every emitter starts with some power in every band
_RIDGE, _LEVEL_SWEEPS = 1e-3, 20  # of the levels at one reading
_ALTERNATIONS = {"one": 8, "several": 60}  # emitters part slowly


def spectra_given_levels(
    measurements: Measurements, levels: Float[Array, "emitters readings"], start: Float[Array, "emitters bands"]
) -> Float[Array, "emitters bands"]:
    """The best spectra if each emitter's field is ``levels`` at the readings."""
    return fill_unsensed(
        solve_spectra(measurements, levels, levels[:, None] * levels, start), measurements.sensed.any(0)
    )


def first_spectra(measurements: Measurements, emitters: int, radius: Scalar) -> Float[Array, "emitters bands"]:
    """Alternate between spectra and locally constant fields, at the readings only."""
    readings, bands = measurements.values.shape
    flat = jnp.ones((emitters, bands))
    average = spectra_given_levels(measurements, jnp.full((1, readings), measurements.level), flat[:1])
    # Emitters that start alike never part, so each begins with its own share of the power along the spectrum.
    position = (jnp.cumsum(average[0]) - average[0] / 2) / (average.sum() + 1e-6)
    lean = _LEAST_LEAN + jnp.exp(-((emitters * position - 0.5 - jnp.arange(emitters)[:, None]) ** 2) * 2)
    start = normalise(average * lean if emitters > 1 else average, flat)[0]
    nearness = jnp.maximum(1 - squared_distances(measurements.cells, measurements.cells) / radius**2, 0) ** 2

    def sweep(spectra: Array, _: None) -> tuple[Array, None]:
        information = jnp.einsum("mk,rk,sk->mrs", measurements.sensed * 1.0, spectra, spectra, precision=EXACT)
        gram = jnp.einsum("nm,mrs->nrs", nearness, information, precision=EXACT)
        target = nearness @ (measurements.values @ spectra.T)
        levels = nonnegative_solve(
            gram + _RIDGE * jnp.eye(emitters), target, jnp.zeros_like(target), sweeps=_LEVEL_SWEEPS
        )
        return normalise(spectra_given_levels(measurements, levels.T, spectra), spectra)[0], None

    return jax.lax.scan(sweep, start, length=_ALTERNATIONS["one" if emitters == 1 else "several"])[0]
