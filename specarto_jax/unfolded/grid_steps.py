"""The Θ and Φ steps of the whole-grid design. They need the fields at the readings alone."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.td.kernel import make_kernel
from specarto_jax.td.local_fit import Tally, solve_local_models
from specarto_jax.td.spectrum_fit import solve_spectra
from specarto_jax.types import Measurements, Scalar
from specarto_jax.unfolded.nodes import Levels, NodeFields, NodeGrid

_TELLING = 0.3  # a reading's information, in bands of usual power, at which it counts half for the field's level
_IMAGINED_READINGS, _IMAGINED_VARIANCE = 3.0, 0.1  # of the level's square, so that a few readings give a spread
LEAST_EVIDENCE = 0.1  # added at every node, so that one far from all readings has finite inputs
Spectra = Float[Array, "emitters bands"]


class Settings(NamedTuple):
    """What a stage learns beside its network."""

    radius: Scalar
    coupling: Scalar  # ν
    ridge: Scalar
    saturation: Scalar  # beyond this information a reading errs by the field's roughness, not by its noise
    stiffness: Scalar  # of the field against a reading's own level, in the Φ step
    doubt: Scalar  # a band with less information than this takes after its neighbours
    fading: Scalar  # and one whose neighbours have less than this falls to nothing
    bands_apart: Scalar  # that count as neighbours


class Scale(NamedTuple):
    """Of each emitter's field at the readings."""

    mean: Float[Array, " emitters"]
    spread: Float[Array, " emitters"]
    scarcity: Float[Array, " emitters"]  # one with no reading, and falling to zero

    @classmethod
    def of(cls, tally: Tally) -> Scale:
        information = tally.information.sum(1)
        levels, weights = tally.projection / (information + 1e-9), information / (information + _TELLING)
        mean, count = (weights * levels).sum(1) / (weights.sum(1) + 1e-9), weights.sum(1) + _IMAGINED_READINGS
        squares = (weights * (levels - mean[:, None]) ** 2).sum(1) + _IMAGINED_READINGS * _IMAGINED_VARIANCE * mean**2
        return cls(mean, jnp.sqrt(squares / count + 1e-6), _IMAGINED_READINGS / count)


class LocalFit(NamedTuple):
    """What a Θ step finds about each node."""

    change: NodeFields  # to the fields
    scatter: NodeFields  # of the residuals
    evidence: NodeFields


def _unexplained(tally: Tally, levels: Levels) -> tuple[Levels, Float[Array, " readings"]]:
    """Each reading's residuals, projected on each spectrum, and its information."""
    return tally.projection - (tally.information * levels).sum(1), jnp.trace(tally.information)


def theta_step(
    cells: Float[Array, "readings 2"], tally: Tally, levels: Levels, nodes: NodeGrid, settings: Settings, degree: int
) -> LocalFit:
    """Fit a polynomial about each node to what the fields' ``levels`` leave of the readings."""
    residuals, information = _unexplained(tally, levels)
    weights = 1 / (information + settings.saturation)
    weighted = Tally(weights * tally.information, weights * residuals)
    kernel = make_kernel(cells, nodes.axes, settings.radius, settings.radius, degree)
    nothing = jnp.zeros((len(levels), *nodes.shape))
    polynomials, evidence = solve_local_models(kernel, weighted, nothing, settings.coupling, settings.ridge)
    squares = jnp.stack([kernel.spread(miss**2) for miss in weighted.projection])
    evidence += LEAST_EVIDENCE
    return LocalFit(polynomials[:, 0], jnp.sqrt(squares / evidence + 1e-8), evidence)


def spectrum_step(
    readings: Measurements, tally: Tally, levels: Levels, spectra: Spectra, settings: Settings
) -> Spectra:
    """Least squares at the readings. A band read only where the field is dark, or never, takes after its neighbours.

    Left to itself such a band could be of any size, and copied from the nearest it is far too strong beside a peak.
    """
    residuals, information = _unexplained(tally, levels)
    levels = levels + residuals / (information + settings.stiffness)
    fitted, known = solve_spectra(readings, levels, levels[:, None] * levels, spectra), levels**2 @ readings.sensed
    bands, weights = np.arange(spectra.shape[1]), known / (known + 1)
    nearness = jnp.exp(-np.abs(bands[:, None] - bands) / settings.bands_apart)
    usual = (weights * fitted) @ nearness / (weights @ nearness + settings.fading)
    return (known * fitted + settings.doubt * usual) / (known + settings.doubt)
