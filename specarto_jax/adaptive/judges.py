"""How well an emitter at each of many places explains a field: by the levels read, and by which are strongest."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from specarto_jax.adaptive.propagation.position import Places
from specarto_jax.adaptive.whereabouts import Judge
from specarto_jax.gp import Solver
from specarto_jax.numerics.gaussian_process import Samples
from specarto_jax.types import EXACT, Scalar, squared_distances

_CAUTION = 0.8  # standard errors by which a slope is lowered: too sharp a peak costs more than too blunt a one
_STRONGEST = 4  # readings whose places count
_RANK_FADE = 0.7  # of each one's say beside the one before, since they are neighbours
_LIT_SPREAD = 0.26  # of the levels near an emitter about its trend, in slopes
_STRAY = 0.03  # chance that a strong reading has another cause
_EDGY = 0.2  # the edginess at which levels count least and ranks most
# The weight of each judge, from a Gaussian field to an edgy one. Set so that nine radii in ten hold on both.
_LEVEL_SAY, _RANK_SAY = (0.95, 0.55), (0.1, 1.0)
Closeness = Float[Array, "places points"]
PerPlace = Float[Array, " places"]


def closeness(places: Places, cells: Float[Array, "points 2"], sway: Scalar) -> Closeness:
    """Minus the log distance. It levels off ``1 / sway`` cells away, where another emitter takes over."""
    squares = squared_distances(places[:, :2], cells) + places[:, 2:] ** 2
    return jnp.log(1 / squares + sway**2) / 2


def by_level(
    signal: Samples, solver: Solver, others: Float[Array, "others points"], slope: Float[Array, " 2"]
) -> Callable[[Closeness], tuple[PerPlace, PerPlace]]:
    """The log Bayes factor under Gaussian shadowing, and the slope to draw.

    ``others`` is the closeness of the field's other emitters. Every slope is integrated over its prior.
    """
    (usual, spread), basis = slope, solver.whiten(others)
    gram = jnp.matmul(basis, basis.T, precision=EXACT) + jnp.eye(len(basis)) / spread**2
    taken = solve_triangular(jnp.linalg.cholesky(gram), basis, lower=True)
    target = solver.whiten(signal.values) - usual * basis.sum(0)
    target -= jnp.matmul(jnp.matmul(taken, target, precision=EXACT), taken, precision=EXACT)

    def judge(near: Closeness) -> tuple[Array, Array]:
        features = solver.whiten(near)
        overlap = (jnp.matmul(features, taken.T, precision=EXACT) ** 2).sum(1)
        precision = jnp.maximum((features**2).sum(1) - overlap, 0) + spread**-2
        fitted = (jnp.matmul(features, target, precision=EXACT) + usual / spread**2) / precision
        log_odds = (fitted**2 * precision - (usual / spread) ** 2 - jnp.log(precision * spread**2)) / 2
        # Power does not rise with distance.
        log_odds -= jnp.minimum(fitted, 0) ** 2 * precision
        return log_odds, jnp.maximum(fitted - _CAUTION / jnp.sqrt(precision), 0)

    return judge


def by_rank(signal: Samples, nugget: Scalar, slope: Scalar) -> Callable[[Closeness], PerPlace]:
    """The log Bayes factor that the strongest readings are the ones they are. Shadows cannot mislead it.

    With Gumbel errors, a reading is the strongest with odds that fall as a power of its distance.
    """
    strength = signal.surely_above
    strongest = jax.lax.top_k(strength, min(_STRONGEST, len(strength)))[1]
    say = signal.used[strongest] * _RANK_FADE ** jnp.arange(len(strongest))
    power = jnp.pi / jnp.sqrt(6 * (_LIT_SPREAD**2 + nugget / slope**2))

    def judge(near: Closeness) -> Array:
        total = jnp.matmul(jnp.exp(power * near), signal.used * 1.0, precision=EXACT) + 1e-35
        odds = jnp.exp(power * near[:, strongest]) / total[:, None] * signal.used.sum()
        return jnp.log(_STRAY + (1 - _STRAY) * odds) @ say

    return judge


def jointly(
    levels: Callable[[Closeness], tuple[PerPlace, PerPlace]],
    ranks: Callable[[Closeness], PerPlace],
    cells: Float[Array, "points 2"],
    sway: Scalar,
    edginess: Scalar,
    strongest: Bool[Array, ""],
) -> Judge:
    """Both judges. Ranks speak only of a field's ``strongest`` emitter."""
    level_say, rank_say = (
        jnp.interp(edginess, jnp.array([0, _EDGY]), jnp.array(say)) for say in (_LEVEL_SAY, _RANK_SAY)
    )

    def judge(places: Places) -> tuple[Array, Array]:
        near = closeness(places, cells, sway)
        log_odds, slopes = levels(near)
        return level_say * log_odds + strongest * rank_say * ranks(near), slopes

    return judge
