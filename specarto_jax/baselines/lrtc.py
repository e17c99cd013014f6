"""LRTC-Smooth: low-rank tensor completion with smoothness (Schäufele, Cavalcante and Stańczak, 2019)."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from specarto_jax.baselines.cosines import cosine_basis
from specarto_jax.numerics.grids import bin_readings, coarse_shape, enlarge
from specarto_jax.td.spectrum_fit import band_means
from specarto_jax.types import EXACT, Factors, Measurements, Reconstructor, Scalar, Site, static

Tensor = Float[Array, "rows cols bands"]
_RELAXATION = 1.8


class LowRankState(NamedTuple):
    copies: Float[Array, "4 rows cols bands"]  # Douglas–Rachford's iterate, in units of ``level``
    estimate: Tensor
    level: Float[Array, ""]
    started: Bool[Array, "fine_rows fine_cols"]  # the same everywhere; it also carries the full grid's shape
    reach: Float[Array, ""]


def _along(matrix: Array, tensor: Tensor, axis: int) -> Tensor:
    return jnp.einsum(("ai,ijk->ajk", "aj,ijk->iak", "ak,ijk->ija")[axis], matrix, tensor, precision=EXACT)


def _shrink_unfolding(tensor: Tensor, axis: int, threshold: Scalar) -> Tensor:
    """SVT of one unfolding, through its small Gram matrix."""
    flat = jnp.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)
    squares, vectors = jnp.linalg.eigh(jnp.matmul(flat, flat.T, precision=EXACT))
    kept = jnp.maximum(1 - threshold / jnp.sqrt(jnp.maximum(squares, 1e-12)), 0)
    return _along(jnp.matmul(vectors * kept, vectors.T, precision=EXACT), tensor, axis)


def _smooth(tensor: Tensor, weights: tuple[Scalar, ...]) -> Tensor:
    """The proximal step of ``Σ_n weights_n / 2 · ‖D_n X‖²``."""
    bases, stiffness = zip(*map(cosine_basis, tensor.shape))
    for axis, basis in enumerate(bases):
        tensor = _along(basis.T, tensor, axis)
    tensor /= (
        1 + weights[0] * stiffness[0][:, None, None] + weights[1] * stiffness[1][:, None] + weights[2] * stiffness[2]
    )
    for axis, basis in enumerate(bases):
        tensor = _along(basis, tensor, axis)
    return tensor


class SmoothLowRank(Reconstructor):
    """Minimises ``½‖Ω(X − Y)‖² + α Σ_n ‖X_(n)‖_* + Σ_n β_n / 2 · ‖D_n X‖²`` by Douglas–Rachford in the product space.

    The tensor has one entry for ``stride`` × ``stride`` cells. First differences on the full grid give a spike at
    each reading and a flat map between them, so a coarser one is more accurate as well as quicker.

    Attributes:
        stride: cells on a side of an entry.
        iterations: in one update.
        nuclear: α.
        space_smoothness: β over rows and columns.
        band_smoothness: β over bands.
        step: Douglas–Rachford's.

    Example:
        >>> import specarto_jax as sj
        >>> result = sj.reconstruct([[1, 1], [10, 10]], [[3.0, 1.0], [3.0, 1.0]], (12, 12), method=SmoothLowRank())
        >>> [round(float(level)) for level in result.mean[1, 10]]
        [3, 1]
    """

    stride: int = static(6)
    iterations: int = static(100)
    nuclear: float = 0.0019
    space_smoothness: float = 0.03
    band_smoothness: float = 8e-6
    step: float = 30.0

    def init(self, site: Site, bands: int, reach: Scalar = 1.0) -> LowRankState:
        blank = jnp.zeros((4, *coarse_shape(site.valid.shape, self.stride), bands))
        return LowRankState(blank, blank[0], jnp.ones(()), jnp.zeros_like(site.valid), jnp.asarray(reach, jnp.float32))

    def update(self, state: LowRankState, measurements: Measurements) -> LowRankState:
        readings = measurements._replace(values=measurements.values / measurements.level)
        totals, counts = bin_readings(readings, state.started.shape, state.estimate.shape[:2])
        space = self.step * self.space_smoothness * state.reach**2

        def agree(copies: Array) -> Tensor:
            """The proximal step of the data term, on the set where all four copies are equal."""
            return (copies[0] + copies[1] + copies[2] + copies[3] + self.step * totals) / (4 + self.step * counts)

        def iterate(_: int, copies: Array) -> Array:
            agreed = agree(copies)
            reflected = 2 * agreed - copies
            steps = [_shrink_unfolding(reflected[axis], axis, self.step * self.nuclear) for axis in range(3)]
            steps.append(_smooth(reflected[3], (space, space, self.step * self.band_smoothness)))
            return copies + _RELAXATION * (jnp.stack(steps) - agreed)

        start = jnp.where(state.started[0, 0], state.copies * state.level / measurements.level, band_means(readings))
        copies = jax.lax.fori_loop(0, self.iterations, iterate, start)
        started = jnp.full_like(state.started, measurements.used.any())
        return LowRankState(copies, agree(copies), measurements.level, started, state.reach)

    def factors(self, state: LowRankState) -> Factors:
        fields, spectra = Factors.from_dense(jnp.maximum(state.level * state.estimate, 0))
        return Factors(enlarge(fields, state.started.shape), spectra)
