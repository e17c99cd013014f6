"""The spatial kernel. It is a product over the two axes, so sums over readings and cells are matrix products."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from specarto_jax.types import EXACT, Scalar

Powers = tuple[int, int]


def monomials(degree: int) -> list[Powers]:
    """Row and column power of each polynomial feature, the constant first."""
    return [(total - right, right) for total in range(degree + 1) for right in range(total + 1)]


def product(first: Powers, second: Powers) -> Powers:
    return first[0] + second[0], first[1] + second[1]


class Kernel(NamedTuple):
    """Per axis, the Epanechnikov weight of each reading at each row or column, times powers of their offset.

    Attributes:
        down: for each power of the offset along the rows.
        right: likewise along the columns.
    """

    down: list[Float[Array, "rows readings"]]
    right: list[Float[Array, "cols readings"]]

    @property
    def degree(self) -> int:
        """Of the local polynomials that it serves."""
        return len(self.down) // 2

    def spread(self, weights: Float[Array, " readings"], powers: Powers = (0, 0)) -> Float[Array, "rows cols"]:
        """From the readings to the cells.

        Args:
            weights: one for each reading.
            powers: of the offsets down and right.

        Returns:
            At every cell, ``Σ_m κ · weights_m · offset^powers``.
        """
        return jnp.einsum("im,jm->ij", self.down[powers[0]] * weights, self.right[powers[1]], precision=EXACT)

    def gather(self, polynomial: dict[Powers, Float[Array, "rows cols"]]) -> Float[Array, " readings"]:
        """From the cells to the readings: the adjoint of ``spread``.

        Args:
            polynomial: each cell's coefficient, by the powers that it goes with.

        Returns:
            At every reading, ``Σ_cells κ ·`` the cell's polynomial there.
        """
        terms = [
            self.down[down] * jnp.matmul(grid, self.right[right], precision=EXACT)
            for (down, right), grid in polynomial.items()
        ]
        return sum(terms[1:], terms[0]).sum(0)


def make_kernel(
    cells: Float[Array, "readings 2"], axes: tuple[Array, Array], radius: Scalar, unit: Scalar, degree: int
) -> Kernel:
    """``κ = max(1 − (down / radius)², 0) · max(1 − (right / radius)², 0)`` for each reading and cell.

    Args:
        cells: where the readings are.
        axes: the rows and columns at which to fit.
        radius: cells at which it vanishes.
        unit: cells in which the polynomials' offsets are measured.
        degree: of those polynomials.

    Returns:
        Its factors along each axis.
    """

    def factors(apart: Array) -> list[Array]:
        offset = apart * (1 / unit)
        weight = jnp.maximum(1 - (unit / radius) ** 2 * offset**2, 0)
        return [weight * offset**power for power in range(2 * degree + 1)]

    # The columns' factors are made the other way round, which is how the products in `spread` read them.
    return Kernel(factors(cells[:, 0] - axes[0][:, None]), [each.T for each in factors(cells[:, 1:] - axes[1])])


def affected_cells(
    cells: Float[Array, "readings 2"], chosen: Bool[Array, " readings"], shape: tuple[int, ...], radius: Scalar
) -> Bool[Array, "rows cols"]:
    """The paper's M^aff.

    Args:
        cells: where the readings are.
        chosen: those that are new.
        shape: rows and columns of the map.
        radius: of the kernel.

    Returns:
        True at the cells whose kernel covers one of the chosen readings.
    """
    axes = jnp.arange(shape[0]), jnp.arange(shape[1])
    return make_kernel(cells, axes, radius, radius, 0).spread(chosen.astype(jnp.float32)) > 0
