"""What the default method's networks learn from: the evidence of one field, and the field itself."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from specarto_jax.adaptive.evidence import Evidence
from specarto_jax.adaptive.method import AdaptiveTD
from specarto_jax.adaptive.separation import Separation
from specarto_jax.adaptive.views import varied_layout
from specarto_jax.scenes.bank import draw_layout
from specarto_jax.scenes.generator import Layout
from specarto_jax.scenes.sampling import mown_path, random_cells, wandering_path
from specarto_jax.training.examples import log_uniform
from specarto_jax.types import Measurements, Site, sample

_READINGS = 256
_DROWNED_SHARE, _NOISY_SHARE, _HEIGHTS_SHARE = 0.12, 0.25, 0.12  # of the examples
_WANDERING_SHARE, _FLOWN_SHARE, _MASKED_SHARE = 0.4, 0.5, 0.85
_FLOWN_COUNTS, _SCATTERED_COUNTS = (120, 200), (60, 280)
_CUT_SHORT = (0.05, 1e4)  # a log-uniform factor on the count, held to one: a quarter of the examples have fewer
_LEAST_NOISE, _MOST_NOISE_SPREAD = 0.004, 1.3  # of a level read in a strong band; nepers, among the weaker bands
_RIVAL_SPREAD, _RIVAL_LAG = 0.7, 0.3  # of a drowning emitter's levels, in the field's standard deviations
_UNKNOWN_NOISE = {"quiet": 1e-5, "noisy": 0.05, "most": 0.8}  # likewise
_KEYS, _HEIGHTS_DRAW = 24, 99


class Case(NamedTuple):
    evidence: Evidence
    truth: Float[Array, "rows cols"]  # standardised as the samples are
    valid: Bool[Array, "rows cols"]


def _case(key: PRNGKeyArray, bank: Layout, method: AdaptiveTD, with_heights: bool, plain: bool = False) -> Case:
    """Samples of one field as separation gives them: mostly precise, some from bands with little power."""
    keys = iter(jax.random.split(key, _KEYS))
    layout = draw_layout(next(keys), bank) if plain else varied_layout(next(keys), bank)
    shape, truth = layout.valid.shape, layout.fields[0]

    kind = jax.random.uniform(next(keys))
    flight = jnp.where(
        kind < _WANDERING_SHARE,
        wandering_path(next(keys), shape, _READINGS),
        mown_path(next(keys), shape[0], _READINGS),
    )
    cells = jnp.where(kind < _FLOWN_SHARE, flight, random_cells(next(keys), layout.valid, _READINGS))
    flown = jax.random.uniform(next(keys), minval=_FLOWN_COUNTS[0], maxval=_FLOWN_COUNTS[1])
    count = jnp.where(kind < _FLOWN_SHARE, flown, log_uniform(next(keys), *_SCATTERED_COUNTS))
    count *= jnp.minimum(log_uniform(next(keys), *_CUT_SHORT) + plain, 1)
    used = (jnp.arange(_READINGS) < count) & (sample(layout.valid[None] * 1.0, cells)[0] > 0.5)

    weakness = jax.random.exponential(next(keys), (_READINGS,))
    known = _LEAST_NOISE * jnp.exp(weakness * jax.random.uniform(next(keys), maxval=_MOST_NOISE_SPREAD))
    levels = sample(truth[None], cells)[0]
    # Where another emitter or the floor drowns this one out, its level is known only roughly.
    drowning = jax.random.bernoulli(next(keys), _DROWNED_SHARE * (not plain))
    rivals = truth.mean() + truth.std() * (_RIVAL_SPREAD * jax.random.normal(next(keys), (_READINGS,)) - _RIVAL_LAG)
    known += drowning * truth.std() * jax.nn.sigmoid(4 * (rivals - levels) / (truth.std() + 1e-6) - 1)
    noisy = jax.random.bernoulli(next(keys), _NOISY_SHARE)
    least = jnp.where(noisy, _UNKNOWN_NOISE["noisy"], _UNKNOWN_NOISE["quiet"])
    unknown = truth.std() * log_uniform(next(keys), least, _UNKNOWN_NOISE["most"]) * (not plain)
    values = levels + jnp.hypot(known, unknown) * jax.random.normal(next(keys), (_READINGS,))
    readings = Measurements(cells, (values * used)[:, None], used[:, None], used, used[:, None] * 1.0)
    separation = Separation(1, values[None], known[None] ** -2, None, None, None, None)  # type: ignore[arg-type]

    masked = jax.random.bernoulli(next(keys), 1.0 if plain else _MASKED_SHARE)
    site = Site(layout.valid | ~masked, layout.heights if with_heights else None)
    evidence = method.evidence(site, separation, readings, 0)
    case = Case(evidence, (truth - evidence.centre) / evidence.spread, layout.valid & used.any())
    return jax.tree.map(jnp.nan_to_num, case)


def training_case(key: PRNGKeyArray, bank: Layout, method: AdaptiveTD) -> Case:
    def draw(with_heights: bool) -> Any:
        return lambda: _case(key, bank, method, with_heights)

    return jax.lax.cond(
        jax.random.bernoulli(jax.random.fold_in(key, _HEIGHTS_DRAW), _HEIGHTS_SHARE), draw(True), draw(False)
    )


@jax.jit
def validation_cases(bank: Layout, method: AdaptiveTD) -> Case:
    """Three for each of the bank's layouts, with precise readings and known buildings."""
    keys = jax.random.split(jax.random.key(0), 3 * len(bank.valid))
    return jax.lax.map(lambda key: _case(key, bank, method, False, plain=True), keys)
