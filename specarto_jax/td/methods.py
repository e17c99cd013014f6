"""Offline and online tensor decomposition (Sun and Chen, 2024; Zhuang, Liang and Gao)."""

from __future__ import annotations

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.td.loop import ProxInput, Region, Stage, TDState, alternate, begin_update, empty_state
from specarto_jax.td.svt import iterated_svt, shrink_singular_values
from specarto_jax.types import Factors, Measurements, Reconstructor, Scalar, Site, Sources, static


class Decomposition(Reconstructor):
    """What the TD methods share: the map ``Σ_r S_r ∘ φ_r`` in a ``TDState``. A subclass adds ``update``.

    Attributes:
        emitters: the rank R.
        degree: of the local polynomials.
        only_affected: whether an update refits only the cells near new readings.
        window: a side that holds every update's affected cells, if one is known.
        radius: of the kernel, in cells, at a reach of one.
    """

    emitters: int = static(1)
    degree: int = static(2)
    only_affected: bool = static(True)
    window: int | None = static(None)
    radius: float = static(15.7)

    def for_flight(self, span: float, reach: float) -> Decomposition:
        side = 4 * math.ceil((span + 2 * self.radius * reach) / 4)
        return self.replace(window=side) if self.only_affected else self

    def init(self, site: Site, bands: int, reach: Scalar = 1.0) -> TDState:
        return empty_state(site.valid.shape, bands, self.emitters, self.degree, self.radius * reach)

    def factors(self, state: TDState) -> Factors:
        return Factors(jnp.maximum(state.fields, 0), state.spectra)

    def sources(self, state: TDState) -> Sources | None:
        if self.decibels:
            return None  # factors of decibels are no emitters
        peaks = jnp.divmod(state.fields.reshape(self.emitters, -1).argmax(1), state.fields.shape[2])
        return Sources(self.factors(state), jnp.stack(peaks, -1) * 1.0, state.fields.max((1, 2)) > 0)


class OnlineTD(Decomposition):
    """Warm-started rounds of ``alternate``, with the prior ``λ Σ_r ‖S_r‖_*``.

    Attributes:
        alternations: in one update.
        svt_iterations: in one S step.
        closed_form: replaces those with the single SVT that they converge to.
        coupling: ν.
        ridge: on the polynomials' slopes.
        threshold: λ / 2ν, in units of the field's level.

    Example:
        >>> import specarto_jax as sj
        >>> method = OnlineTD(degree=1, closed_form=True, threshold=0.0)
        >>> result = sj.reconstruct([[1, 1], [6, 6]], [[3.0, 1.0], [3.0, 1.0]], (8, 8), method=method)
        >>> [round(float(level), 1) for level in result.mean[3, 3]]
        [3.0, 1.0]
    """

    alternations: int = static(2)
    svt_iterations: int = static(20)
    closed_form: bool = static(False)
    coupling: float = 0.016
    ridge: float = 0.064
    threshold: float = 0.3

    def shrink(self, inputs: ProxInput, region: Region) -> Float[Array, "rows cols"]:
        """The S step.

        Args:
            inputs: of one emitter.
            region: from ``begin_update``.

        Returns:
            Its field.
        """
        threshold = self.threshold * inputs.level
        if self.closed_form:
            return shrink_singular_values(inputs.local, threshold)
        return iterated_svt(inputs.local, inputs.previous, threshold, self.svt_iterations)

    def update(self, state: TDState, measurements: Measurements) -> TDState:
        state, region = begin_update(state, measurements, self.only_affected, self.window)
        stage = Stage(1.0, self.coupling, self.ridge)
        return jax.lax.fori_loop(
            0, self.alternations, lambda _, now: alternate(now, measurements, region, stage, self.shrink), state
        )


class OfflineTD(OnlineTD):
    """The same alternations from scratch, over every cell, each time."""

    coupling: float = 0.14
    ridge: float = 0.16
    alternations: int = static(10)
    svt_iterations: int = static(40)
    only_affected: bool = static(False)

    def update(self, state: TDState, measurements: Measurements) -> TDState:
        blank = empty_state(state.covered.shape, len(state.seen), self.emitters, self.degree, state.radius)
        return super().update(blank, measurements)
