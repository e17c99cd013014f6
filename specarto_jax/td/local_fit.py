"""The Θ step: a weighted polynomial fit around every cell."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.td.kernel import Kernel, monomials, product
from specarto_jax.types import EXACT, Measurements, Scalar

_LARGEST_UNROLLED = 6
# In float32 a pivot far below the diagonal is rounding error, as when all readings lie on one line.
_RELATIVE_RIDGE = 1e-6


class Tally(NamedTuple):
    """All that each reading says of the fields, given the spectra."""

    information: Float[Array, "emitters emitters readings"]  # Σ_k ψ φ_r φ_s
    projection: Float[Array, "emitters readings"]  # Σ_k Γ φ_r

    @classmethod
    def of(cls, measurements: Measurements, spectra: Float[Array, "emitters bands"]) -> Tally:
        sensed = measurements.sensed.astype(spectra.dtype)
        return cls(
            jnp.einsum("mk,rk,sk->rsm", sensed, spectra, spectra, precision=EXACT),
            jnp.einsum("mk,rk->rm", measurements.values, spectra, precision=EXACT),
        )


def _solve_per_cell(matrix: list[list[Array]], target: list[Array]) -> list[Array]:
    """Solve one positive definite system per cell, given each entry as a grid."""
    size = len(target)
    if size > _LARGEST_UNROLLED:
        stacked = jnp.stack([jnp.stack(row, -1) for row in matrix], -2)
        return list(jnp.moveaxis(jnp.linalg.solve(stacked, jnp.stack(target, -1)[..., None])[..., 0], -1, 0))
    # Elimination written out over whole grids is far quicker than a LAPACK call for each cell.
    matrix, target = [list(row) for row in matrix], list(target)
    for pivot in range(size):
        for row in range(pivot + 1, size):
            factor = matrix[pivot][row] / matrix[pivot][pivot]
            target[row] = target[row] - factor * target[pivot]
            for col in range(row, size):
                matrix[row][col] = matrix[row][col] - factor * matrix[pivot][col]
    for row in reversed(range(size)):
        target[row] = (target[row] - sum(matrix[row][c] * target[c] for c in range(row + 1, size))) / matrix[row][row]
    return target


def fit_local_models(
    kernel: Kernel,
    measurements: Measurements,
    spectra: Float[Array, "emitters bands"],
    fields: Float[Array, "emitters rows cols"],
    coupling: Scalar,
    ridge: Scalar,
) -> tuple[Float[Array, "emitters features rows cols"], Float[Array, "emitters rows cols"]]:
    """The Θ step. At each cell, it minimises over the coefficients of a polynomial for each emitter:

        ‖W r(Θ, Φ)‖² + ν · Σ_r (θ_r0 − S_r)² + ridge · ‖other coefficients‖²

    Args:
        kernel: the weights W, and the polynomials' degree.
        measurements: every reading so far.
        spectra: Φ.
        fields: S.
        coupling: ν.
        ridge: holds the slopes where readings are few.

    Returns:
        Θ, with the constant first, and for each emitter the kernel-weighted evidence behind each cell.

    Example:
        >>> from specarto_jax.td import make_kernel
        >>> cells = jnp.array([[0.0, 0], [0, 4], [4, 0], [4, 4]])
        >>> plane, ones = 1 + cells[:, :1], jnp.ones((4, 1))
        >>> readings = Measurements(cells, plane, ones > 0, ones[:, 0] > 0, ones)
        >>> kernel = make_kernel(cells, (jnp.arange(5), jnp.arange(5)), radius=9.0, unit=9.0, degree=1)
        >>> theta, _ = fit_local_models(kernel, readings, jnp.ones((1, 1)), jnp.zeros((1, 5, 5)), 0.0, 0.0)
        >>> [round(float(level), 2) for level in theta[0, 0, :, 2]]
        [1.0, 2.0, 3.0, 4.0, 5.0]
    """
    return solve_local_models(kernel, Tally.of(measurements, spectra), fields, coupling, ridge)


def solve_local_models(
    kernel: Kernel, tally: Tally, fields: Float[Array, "emitters rows cols"], coupling: Scalar, ridge: Scalar
) -> tuple[Float[Array, "emitters features rows cols"], Float[Array, "emitters rows cols"]]:
    """``fit_local_models``, for readings that are summed over their bands already."""
    (information, projection), emitters, features = tally, range(len(fields)), monomials(kernel.degree)
    moments = {
        (r, s, powers): kernel.spread(information[r, s], powers)
        for r in emitters
        for s in emitters[r:]
        for powers in monomials(2 * kernel.degree)
    }
    unknowns = [(r, powers) for r in emitters for powers in features]
    matrix = [[moments[min(r, s), max(r, s), product(p, q)] for s, q in unknowns] for r, p in unknowns]
    target = [kernel.spread(projection[r], powers) for r, powers in unknowns]
    for index, (r, powers) in enumerate(unknowns):
        constant = powers == (0, 0)
        matrix[index][index] = matrix[index][index] * (1 + _RELATIVE_RIDGE) + (coupling if constant else ridge)
        if constant:
            target[index] = target[index] + coupling * fields[r]
    coefficients = jnp.stack(_solve_per_cell(matrix, target)).reshape(len(fields), len(features), *fields.shape[1:])
    return coefficients, jnp.stack([moments[r, r, (0, 0)] for r in emitters])
