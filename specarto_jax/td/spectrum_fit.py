"""The Φ step: non-negative least squares for each band."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.td.kernel import Kernel, Powers, monomials, product
from specarto_jax.types import EXACT, TINY, Measurements

_SWEEPS = 100


def nonnegative_solve(
    gram: Float[Array, "problems size size"],
    target: Float[Array, "problems size"],
    start: Float[Array, "problems size"],
    sweeps: int = _SWEEPS,
) -> Float[Array, "problems size"]:
    """Minimise ``xᵀ gram x − 2 targetᵀ x`` over ``x ≥ 0`` by a fixed, differentiable count of coordinate sweeps.

    An unknown that the data say nothing of keeps its start.
    """

    def sweep(solution: Array, _: None) -> tuple[Array, None]:
        for index in range(start.shape[1]):
            curvature = gram[:, index, index]
            slope = target[:, index] - (gram[:, index] * solution).sum(-1)
            step = jnp.where(curvature > 1e-12, slope / jnp.maximum(curvature, 1e-12), 0)
            solution = solution.at[:, index].set(jnp.maximum(solution[:, index] + step, 0))
        return solution, None

    if start.shape[1] == 1:
        return sweep(start, None)[0]
    return jax.lax.scan(sweep, start, length=sweeps)[0]


def solve_spectra(
    measurements: Measurements,
    first: Float[Array, "emitters readings"],
    second: Float[Array, "emitters emitters readings"],
    start: Float[Array, "emitters bands"],
) -> Float[Array, "emitters bands"]:
    """The best non-negative spectra, given the first and second moments of the fields at each reading."""
    gram = jnp.einsum("mk,rsm->krs", measurements.sensed.astype(start.dtype), second, precision=EXACT)
    target = jnp.einsum("mk,rm->kr", measurements.values, first, precision=EXACT)
    unit = jax.lax.stop_gradient(jnp.maximum(jnp.max(gram), TINY))  # or with no reading the gradient is 0 / 0
    return nonnegative_solve(gram / unit, target / unit, start.T).T


def fit_spectra(
    kernel: Kernel,
    measurements: Measurements,
    coefficients: Float[Array, "emitters features rows cols"],
    start: Float[Array, "emitters bands"],
) -> Float[Array, "emitters bands"]:
    """The Φ step: it minimises ``Σ_cells ‖W r(Θ, Φ)‖²`` over ``Φ ≥ 0``.

    Args:
        kernel: the weights W.
        measurements: every reading so far.
        coefficients: Θ.
        start: Φ so far. A band that no reading covers keeps it.

    Returns:
        Φ.

    Example:
        >>> from specarto_jax.td import make_kernel
        >>> cells, values = jnp.array([[1.0, 1]]), jnp.array([[6.0, 2, -1]])
        >>> readings = Measurements(cells, values, values != 0, jnp.array([True]), jnp.ones((1, 3)))
        >>> kernel = make_kernel(cells, (jnp.arange(3), jnp.arange(3)), radius=4.0, unit=4.0, degree=0)
        >>> spectra = fit_spectra(kernel, readings, jnp.full((1, 1, 3, 3), 2.0), jnp.ones((1, 3)))
        >>> [round(float(share), 3) for share in spectra[0]]
        [3.0, 1.0, 0.0]
    """
    features, emitters = monomials(kernel.degree), range(len(start))

    def squared(r: int, s: int) -> Array:
        polynomial: dict[Powers, Array] = {}
        for p, left in zip(features, coefficients[r]):
            for q, right in zip(features, coefficients[s]):
                polynomial[product(p, q)] = polynomial.get(product(p, q), 0) + left * right
        return kernel.gather(polynomial)

    pairs = {(r, s): squared(r, s) for r in emitters for s in emitters[r:]}
    second = jnp.array([[pairs[min(r, s), max(r, s)] for s in emitters] for r in emitters])
    first = jnp.stack([kernel.gather(dict(zip(features, coefficients[r]))) for r in emitters])
    return solve_spectra(measurements, first, second, start)


def nearest_sensed(
    seen: Bool[Array, " bands"], gap: Array | int = 0
) -> tuple[Int[Array, " bands"], Int[Array, " bands"], Float[Array, " bands"]]:
    """The nearest ``seen`` band ``gap`` or more below each, the one above, and how far it is on the way between."""
    index = jnp.arange(len(seen))
    below = jnp.max(jnp.where(seen & (index <= index[:, None] - gap), index, -1), 1)
    above = jnp.min(jnp.where(seen & (index >= index[:, None] + gap), index, len(seen)), 1)
    below, above = jnp.where(below < 0, above, below), jnp.where(above == len(seen), below, above)
    return below, above, (index - below) / jnp.maximum(above - below, 1)


def fill_unsensed(spectra: Float[Array, "*lead bands"], seen: Bool[Array, " bands"]) -> Float[Array, "*lead bands"]:
    """Interpolate the bands that no reading covers from the nearest covered band on each side."""
    below, above, share = nearest_sensed(seen)
    return jnp.where(seen.any(), (1 - share) * spectra[..., below] + share * spectra[..., above], spectra)


def band_means(measurements: Measurements) -> Float[Array, " bands"]:
    """The mean reading of each band: the spectrum if the field were flat."""
    counts = measurements.counts
    return fill_unsensed(measurements.values.sum(0) / jnp.maximum(counts, 1), counts > 0)


def normalise(
    spectra: Float[Array, "emitters bands"], fallback: Float[Array, "emitters bands"]
) -> tuple[Float[Array, "emitters bands"], Float[Array, " emitters"]]:
    """Spectra with ``Σφ = bands``, and the gain that their fields take on. A vanished one becomes ``fallback``."""
    gain = spectra.mean(-1)
    alive = gain > 1e-6
    gain = jnp.where(alive, gain, 1)
    return jnp.where(alive[:, None], spectra / gain[:, None], fallback), gain
