"""SPC-QV: smooth PARAFAC completion with quadratic variation (Yokota, Zhao and Cichocki, 2016), by L-BFGS."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float

from specarto_jax.baselines.cosines import cosine_basis
from specarto_jax.td.spectrum_fit import band_means
from specarto_jax.types import EXACT, Factors, Measurements, Reconstructor, Scalar, Site, choose, static

_DAMPING = 0.03  # of a cosine coefficient, for each unit of its stiffness across the whole axis
_FURTHER_SIZE = 0.3  # of the other components' first spectra, beside the leading one's
_COLD_SHARE = 0.1  # in a warm start: a component that earlier readings left at zero would stay there
_LINE_SEARCH_STEPS = 12

Vectors = tuple[Float[Array, "rows rank"], Float[Array, "cols rank"], Float[Array, "bands rank"]]


class ParafacState(NamedTuple):
    vectors: Vectors  # they carry the weights g between them, in units of ``level``
    level: Float[Array, ""]
    started: Bool[Array, ""]
    reach: Float[Array, ""]


def _hats(places: Float[Array, " readings"], length: int) -> Float[Array, "readings length"]:
    return jnp.maximum(1 - jnp.abs(jnp.clip(places, 0, length - 1)[:, None] - jnp.arange(length)), 0)


def parafac_objective(vectors: Vectors, measurements: Measurements, smoothness: tuple[Scalar, ...]) -> Float[Array, ""]:
    """``½‖Ω(Y − Z)‖² + Σ_r g_r² / 2 · Σ_n ρ_n ‖D u_r⁽ⁿ⁾‖²``, where ``u`` are the vectors at unit norm."""
    down, right = (
        jnp.matmul(_hats(measurements.cells[:, i], len(vectors[i])), vectors[i], precision=EXACT) for i in (0, 1)
    )
    misfit = measurements.sensed * (jnp.matmul(down * right, vectors[2].T, precision=EXACT) - measurements.values)
    norms, rough = ([(v**2).sum(0) for v in each] for each in (vectors, [jnp.diff(v, axis=0) for v in vectors]))
    variation = sum(smoothness[n] * rough[n] * norms[n - 1] * norms[n - 2] for n in range(3))
    return ((misfit**2).sum() + jnp.sum(variation)) / 2


class SmoothParafac(Reconstructor):
    """Minimises ``½‖Ω(Y − Z)‖² + Σ_r g_r² / 2 · Σ_n ρ_n ‖D u_r⁽ⁿ⁾‖²``, warm-started from the last update.

    Attributes:
        rank: of the PARAFAC model Z.
        iterations: of L-BFGS in one update.
        space_smoothness: ρ over rows and columns.
        band_smoothness: ρ over bands.
    """

    rank: int = static(8)
    iterations: int = static(120)
    space_smoothness: float = 0.04
    band_smoothness: float = 1e-6

    def init(self, site: Site, bands: int, reach: Scalar = 1.0) -> ParafacState:
        rows, cols, spectra = (jnp.zeros((length, self.rank)) for length in (*site.valid.shape, bands))
        return ParafacState((rows, cols, spectra), jnp.ones(()), jnp.zeros((), bool), jnp.asarray(reach, jnp.float32))

    def update(self, state: ParafacState, measurements: Measurements) -> ParafacState:
        readings = measurements._replace(values=measurements.values / measurements.level)
        bases = [cosine_basis(len(vector)) for vector in state.vectors[:2]]
        # L-BFGS works on cosine coefficients, damped where the penalty is stiff: the same problem, better scaled.
        frames = [
            basis * np.sqrt(len(basis) / (1 + _DAMPING * len(basis) ** 2 * stiffness)) for basis, stiffness in bases
        ]
        space = self.space_smoothness * state.reach**2
        smoothness = space, space, self.band_smoothness

        def vectors(free: Any) -> Vectors:
            return frames[0] @ free[0], frames[1] @ free[1], free[2]

        def cost(free: Any) -> Array:
            return parafac_objective(vectors(free), readings, smoothness)

        def step(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            free, memory = carry
            value, slope = optax.value_and_grad_from_state(cost)(free, state=memory)
            change, memory = solver.update(slope, memory, free, value=value, grad=slope, value_fn=cost)
            moved = optax.apply_updates(free, change)
            return choose(jnp.isfinite(optax.tree.sum(moved)), moved, free), memory

        rng = np.random.default_rng(0)
        lead = jnp.arange(self.rank) == 0
        cold = [
            jnp.where(lead, np.eye(len(f), 1), rng.normal(size=(len(f), self.rank)) / (2 + np.arange(len(f))[:, None]))
            for f in frames
        ]
        cold.append(band_means(readings)[:, None] * jnp.where(lead, 1, _FURTHER_SIZE))
        warm: list[Any] = [np.linalg.inv(frame) @ vector for frame, vector in zip(frames, state.vectors)]
        warm.append(state.vectors[2] * state.level / measurements.level)
        start = tuple(jnp.where(state.started, (1 - _COLD_SHARE) * w + _COLD_SHARE * c, c) for w, c in zip(warm, cold))
        solver = optax.lbfgs(
            linesearch=optax.scale_by_backtracking_linesearch(
                _LINE_SEARCH_STEPS, store_grad=True, max_learning_rate=1.0
            )
        )
        free, _ = jax.lax.fori_loop(0, self.iterations, step, (start, solver.init(start)))
        return ParafacState(vectors(free), measurements.level, measurements.used.any(), state.reach)

    def factors(self, state: ParafacState) -> Factors:
        down, right, spectra = state.vectors
        return Factors(down.T[:, :, None] * right.T[:, None], state.level * spectra.T)
