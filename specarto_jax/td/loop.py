"""The one alternating loop. Offline TD, online TD and ODU-TD differ only in the arguments they give it."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from specarto_jax.td.kernel import affected_cells, make_kernel, monomials
from specarto_jax.td.local_fit import fit_local_models
from specarto_jax.td.spectrum_fit import fill_unsensed, fit_spectra, normalise
from specarto_jax.td.start import first_spectra, spectra_given_levels
from specarto_jax.td.window import Window, window_around_fresh
from specarto_jax.types import TINY, Measurements, Scalar, sample


class TDState(NamedTuple):
    """Θ is ``gain · coefficients``, so that normalising Φ leaves the stored coefficients untouched.

    Attributes:
        coefficients: of each cell's polynomials, the constant first.
        gain: on each emitter's coefficients.
        fields: S.
        spectra: Φ.
        seen: bands that earlier updates had a reading of.
        covered: cells that an update has affected.
        radius: of the kernel, in cells.
    """

    coefficients: Float[Array, "emitters features rows cols"]
    gain: Float[Array, " emitters"]
    fields: Float[Array, "emitters rows cols"]
    spectra: Float[Array, "emitters bands"]
    seen: Bool[Array, " bands"]
    covered: Bool[Array, "rows cols"]
    radius: Float[Array, ""]


class Stage(NamedTuple):
    """The settings of one alternation.

    Attributes:
        narrowing: kernel radius as a share of the state's.
        coupling: ν.
        ridge: on the polynomials' slopes.
    """

    narrowing: Scalar
    coupling: Scalar
    ridge: Scalar


class ProxInput(NamedTuple):
    """What the S step sees of one emitter.

    Attributes:
        local: Ψ.
        previous: S before this step.
        evidence: the readings' share in Ψ, against the previous field's.
        level: of the field at the readings: the unit to work in.
    """

    local: Float[Array, "rows cols"]
    previous: Float[Array, "rows cols"]
    evidence: Float[Array, "rows cols"]
    level: Float[Array, ""]


class Region(NamedTuple):
    """The cells to refit, and a window that holds them all.

    Attributes:
        affected: the paper's M^aff.
        window: has ``cut`` and ``paste``, to work on that part of a grid.
    """

    affected: Bool[Array, "rows cols"]
    window: Window


Prox = Callable[[ProxInput, Region], Float[Array, "rows cols"]]


def empty_state(shape: tuple[int, ...], bands: int, emitters: int, degree: int, radius: Scalar) -> TDState:
    return TDState(
        coefficients=jnp.zeros((emitters, len(monomials(degree)), *shape)),
        gain=jnp.ones(emitters),
        fields=jnp.zeros((emitters, *shape)),
        spectra=jnp.ones((emitters, bands)),
        seen=jnp.zeros(bands, bool),
        covered=jnp.zeros(shape, bool),
        radius=jnp.asarray(radius, jnp.float32),
    )


def _field_level(measurements: Measurements, spectra: Float[Array, "emitters bands"]) -> tuple[Array, Array]:
    """Mean and root mean square of the flat field that best explains the readings."""
    total = spectra.sum(0)
    information = (measurements.sensed * total**2).sum() + 1e-6
    mean = jnp.maximum((measurements.values * total).sum() / information, 0)
    return mean, jnp.sqrt((measurements.values**2).sum() / information + TINY)


def begin_update(
    state: TDState, measurements: Measurements, only_affected: bool = True, side: int | None = None
) -> tuple[TDState, Region]:
    """Give a first value to whatever the new readings touch for the first time, and find the cells to refit.

    Args:
        state: as the last step left it.
        measurements: every reading so far.
        only_affected: whether to refit only the cells near new readings.
        side: of a square that holds all those cells, if one is known.

    Returns:
        The state and the region for ``alternate``.
    """

    def warm() -> tuple[Array, Array]:
        levels = jnp.where(state.seen.any(), sample(state.fields, measurements.cells), measurements.level)
        guess = spectra_given_levels(measurements, levels, state.spectra)
        spectra = fill_unsensed(jnp.where(state.seen, state.spectra, guess), measurements.sensed.any(0))
        return normalise(spectra, state.spectra)

    def cold() -> tuple[Array, Array]:
        return first_spectra(measurements, len(state.spectra), state.radius), jnp.ones_like(state.gain)

    # One emitter's first readings in a flight lie together, so a flat field is all the start that they need.
    spectra, gain = warm() if side and len(state.spectra) == 1 else jax.lax.cond(state.seen.any(), warm, cold)
    fields = jnp.where(state.covered, state.fields * gain[:, None, None], _field_level(measurements, spectra)[0])
    new = measurements.used & (measurements.fresh | ~state.seen.any() | (not only_affected))
    affected = affected_cells(measurements.cells, new, state.covered.shape, state.radius)
    seen, covered = measurements.sensed.any(0), state.covered | affected
    region = Region(affected, window_around_fresh(measurements, affected.shape, side))
    return TDState(state.coefficients, state.gain * gain, fields, spectra, seen, covered, state.radius), region


def _degree(state: TDState) -> int:
    return next(degree for degree in count() if len(monomials(degree)) == state.coefficients.shape[1])


def theta_step(
    state: TDState, measurements: Measurements, region: Region, stage: Stage
) -> tuple[TDState, Float[Array, "emitters rows cols"]]:
    """Refit the affected cells by ``fit_local_models``.

    Args:
        state: as the last step left it.
        measurements: every reading so far.
        region: from ``begin_update``.
        stage: the settings of this alternation.

    Returns:
        The state, and the readings' share in each cell's fit.
    """
    affected, window = region
    kernel = make_kernel(
        measurements.cells, window.axes(), stage.narrowing * state.radius, state.radius, _degree(state)
    )
    fitted, evidence = fit_local_models(
        kernel, measurements, state.spectra, window.cut(state.fields), stage.coupling, stage.ridge
    )
    merged = jnp.where(window.cut(affected), fitted / state.gain[:, None, None, None], window.cut(state.coefficients))
    share = window.paste(jnp.zeros_like(state.fields), evidence / (evidence + stage.coupling))
    return state._replace(coefficients=window.paste(state.coefficients, merged)), share


def phi_step(state: TDState, measurements: Measurements, stage: Stage, stride: int = 1) -> TDState:
    """Refit the spectra by ``fit_spectra``, and move their scale into the fields.

    Args:
        state: as the last step left it.
        measurements: every reading so far.
        stage: the settings of this alternation.
        stride: the Φ step sums over every so many rows and columns.

    Returns:
        The state, in which each spectrum has a mean of one.
    """
    rows, cols = (jnp.arange(0, length, stride) for length in state.covered.shape)
    kernel = make_kernel(measurements.cells, (rows, cols), stage.narrowing * state.radius, state.radius, _degree(state))
    coefficients = jax.lax.slice(state.coefficients, (0,) * 4, state.coefficients.shape, (1, 1, stride, stride))
    spectra = fit_spectra(kernel, measurements, coefficients * state.gain[:, None, None, None], state.spectra)
    spectra, gain = normalise(fill_unsensed(spectra, state.seen), state.spectra)
    return state._replace(gain=state.gain * gain, fields=state.fields * gain[:, None, None], spectra=spectra)


def field_step(
    state: TDState, measurements: Measurements, region: Region, evidence: Float[Array, "emitters rows cols"], prox: Prox
) -> TDState:
    """``S_r ← prox(Ψ_r)`` for each emitter, where Ψ is the constants of the local fits.

    Args:
        state: as the last step left it.
        measurements: every reading so far.
        region: from ``begin_update``.
        evidence: from ``theta_step``.
        prox: the S step: a function of a ``ProxInput`` and the region, which gives one emitter's new field.

    Returns:
        The state.
    """
    level = _field_level(measurements, state.spectra)[1]
    local = jnp.where(state.covered, state.coefficients[:, 0] * state.gain[:, None, None], state.fields)
    fields = [prox(ProxInput(*grids, level), region) for grids in zip(local, state.fields, evidence)]
    return state._replace(fields=jnp.stack(fields))


def alternate(
    state: TDState, measurements: Measurements, region: Region, stage: Stage, prox: Prox, stride: int = 1
) -> TDState:
    """One Θ, Φ and S step: a round of block coordinate descent on

        Σ_cells ‖W r(Θ, Φ)‖² + ν Σ_r ‖Ψ_r − S_r‖² + the prior on S that ``prox`` stands for

    Args:
        state: as the last step left it.
        measurements: every reading so far.
        region: from ``begin_update``.
        stage: the settings of this alternation.
        prox: the S step: a function of a ``ProxInput`` and the region, which gives one emitter's new field.
        stride: the Φ step sums over every so many rows and columns.

    Returns:
        The state.

    Example:
        >>> from specarto_jax import Site
        >>> from specarto_jax.td import OnlineTD
        >>> values, ones = jnp.array([[3.0, 1], [3, 1]]), jnp.ones((2, 2))
        >>> readings = Measurements(jnp.array([[1.0, 1], [6, 6]]), values, ones > 0, ones[0] > 0, ones)
        >>> @jax.jit
        ... def without_a_prior(state):
        ...     state, region = begin_update(state, readings)
        ...     return alternate(state, readings, region, Stage(1.0, 0.1, 0.1), lambda inputs, _: inputs.local)
        >>> state = without_a_prior(OnlineTD(degree=0).init(Site(jnp.ones((8, 8), bool)), bands=2))
        >>> state.spectra.round(2).tolist(), round(float(state.fields.mean()), 2)
        ([[1.5, 0.5]], 2.0)
    """
    state, evidence = theta_step(state, measurements, region, stage)
    return field_step(phi_step(state, measurements, stage, stride), measurements, region, evidence, prox)
