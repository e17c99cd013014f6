"""Kriging, one band at a time."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.numerics.gaussian_process import (
    Covariance,
    Samples,
    condition,
    distances,
    fit_covariance,
    nugget_cost,
    standardise,
)
from specarto_jax.numerics.grids import coarse_cells, enlarge
from specarto_jax.td.spectrum_fit import fill_unsensed
from specarto_jax.types import EXACT, Factors, Measurements, Reconstructor, Scalar, Site, all_cells, static

_OTHER_NUGGETS = (0.004, 0.2, 5.0)  # that a band may take instead of the leading one's, up to nearly all noise
_LEAST_SPREAD = 1e-3  # of the readings' level, so that equal ones can be standardised
_VARIANCE_STRIDE = 3  # cells


class KrigingState(NamedTuple):
    mean: Float[Array, "bands rows cols"]
    variance: Float[Array, "bands rows cols"]
    noise: Float[Array, ""]
    reach: Float[Array, ""]


class Kriging(Reconstructor):
    """Each band is ``kᵀ (K + nugget · I)⁻¹ y``, for a covariance ``exp(−distance / length)`` about an unknown mean.

    Attributes:
        length: in cells. By default it is fitted by likelihood, on the band that varies most.
        nugget: as a share of the sill. By default it is fitted on each band's own readings.
        stretch: on the fitted length.

    Example:
        >>> import specarto_jax as sj
        >>> result = sj.reconstruct([[0, 0], [0, 8]], [1.0, 3.0], (1, 9), method=Kriging(length=50.0, nugget=0.0))
        >>> [round(float(level), 1) for level in result.mean[0, ::4, 0]]
        [1.0, 2.0, 3.0]
    """

    members: tuple[float, ...] = static((1.0,))
    capacity: int = static(1024)
    length: float | None = None
    nugget: float | None = None
    stretch: float = 2.0

    def init(self, site: Site, bands: int, reach: Scalar = 1.0) -> KrigingState:
        blank = jnp.zeros((bands, *site.valid.shape))
        # The length is fitted to the readings, so only an ensemble's own reaches may scale it.
        return KrigingState(
            blank, blank, jnp.zeros(()), jnp.asarray(reach if len(self.members) > 1 else 1, jnp.float32)
        )

    def update(self, state: KrigingState, measurements: Measurements) -> KrigingState:
        (bands, *shape), cells = state.mean.shape, measurements.cells

        def of_band(values: Array, sensed: Array, repeats: Array) -> tuple[Samples, Array, Array]:
            samples = Samples(cells, values, 0 * values, 1 / jnp.maximum(repeats, 1), sensed)
            return standardise(samples, _LEAST_SPREAD * measurements.level)

        samples, centre, spread = jax.vmap(of_band, 1)(measurements.values, measurements.sensed, measurements.repeats)
        leading = samples.take(jnp.argmax(spread**2 * measurements.counts))
        fitted = fit_covariance(leading, (shape[0] * shape[1]) ** 0.5)
        length = fitted.length * self.stretch if self.length is None else self.length
        covariance = Covariance(length * state.reach, fitted.nugget)
        nuggets = jnp.array([fitted.nugget, *_OTHER_NUGGETS] if self.nugget is None else [self.nugget])
        gram, (queries, coarse) = (
            covariance.between(distances(cells, cells)),
            coarse_cells(tuple(shape), _VARIANCE_STRIDE),
        )
        cross = covariance.between(distances(queries, cells))

        def krige(band: Samples) -> tuple[Array, Array, Array]:
            costs = jax.lax.map(lambda nugget: nugget_cost(gram, nugget, band), nuggets)
            solved = condition(gram, nugget := nuggets[jnp.argmin(costs)], band)
            variance = covariance.error_variance(solved, cross * band.used)
            return solved.weights * band.used, variance, solved.scale * nugget

        weights, variance, noise = jax.lax.map(krige, samples)
        fields = jnp.matmul(covariance.between(distances(all_cells(tuple(shape)), cells)), weights.T, precision=EXACT)
        seen = measurements.sensed.any(0)
        mean = fill_unsensed(centre + spread * fields, seen).T.reshape(bands, *shape)
        variance = enlarge((spread[:, None] ** 2 * variance).reshape(bands, *coarse), tuple(shape))
        noise = jnp.sqrt((seen * noise * spread**2).sum() / jnp.maximum(seen.sum(), 1))
        return KrigingState(jnp.maximum(mean, 0), variance, noise, state.reach)

    def factors(self, state: KrigingState) -> Factors:
        return Factors(state.mean, jnp.eye(len(state.mean)))

    def variance(self, state: KrigingState) -> Factors:
        return Factors(state.variance, jnp.eye(len(state.mean)))

    def noise(self, state: KrigingState) -> Float[Array, ""]:
        return state.noise
