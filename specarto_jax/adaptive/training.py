"""The training task of the default method's network.

Evidence costs more than a gradient, so each example is kept in a pool and used several times, turned differently.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from specarto_jax.adaptive.evidence import Grids
from specarto_jax.adaptive.method import AdaptiveTD
from specarto_jax.adaptive.separation import Separation
from specarto_jax.adaptive.views import varied_layout
from specarto_jax.scenes.bank import draw_layout, turned
from specarto_jax.scenes.generator import Layout
from specarto_jax.scenes.sampling import random_cells, wandering_path
from specarto_jax.training.examples import log_uniform
from specarto_jax.training.supervised import Task, mean_gradient
from specarto_jax.types import Z90, Measurements, Site, sample

_READINGS = 256
_COVERED = 0.9
_DROWNED_SHARE, _NOISY_SHARE = 0.12, 0.25  # of the examples


@dataclass(frozen=True)
class AdaptiveConfig:
    widths: tuple[int, ...] = (24, 40, 48)
    batch: int = 4
    pool: int = 512
    start_from: str | None = None  # a file of weights to go on from


class _Example(NamedTuple):
    grids: Grids
    truth: Float[Array, "rows cols"]
    valid: Bool[Array, "rows cols"]


def _mown_path(key: PRNGKeyArray, side: int) -> Float[Array, "readings 2"]:
    """Even passes at a random spacing, which then start over between the first ones."""
    spacing, phase = jax.random.uniform(key, (2,), minval=jnp.array([11, 0.2]), maxval=jnp.array([22, 0.8]))
    lane, along = jnp.divmod(jnp.arange(_READINGS), side // 4 - 2)
    return jnp.round(jnp.stack([(lane + phase) * spacing % (side - 1), 5 + 4.0 * along], 1))


def _example(key: PRNGKeyArray, bank: Layout, method: AdaptiveTD, with_heights: bool, plain: bool = False) -> _Example:
    """Samples of one field as separation gives them: mostly precise, some from bands with little power."""
    keys = iter(jax.random.split(key, 24))
    layout = draw_layout(next(keys), bank) if plain else varied_layout(next(keys), bank)
    shape, truth = layout.valid.shape, layout.fields[0]

    kind = jax.random.uniform(next(keys))
    flight = jnp.where(kind < 0.4, wandering_path(next(keys), shape, _READINGS), _mown_path(next(keys), shape[0]))
    cells = jnp.where(kind < 0.5, flight, random_cells(next(keys), layout.valid, _READINGS))
    count = jnp.where(
        kind < 0.5, jax.random.uniform(next(keys), minval=120, maxval=200), log_uniform(next(keys), 60, 280)
    )
    count *= jnp.minimum(log_uniform(next(keys), 0.05, 1.0 if plain else 1e4) + plain, 1)
    used = (jnp.arange(_READINGS) < count) & (sample(layout.valid[None] * 1.0, cells)[0] > 0.5)

    known = 0.004 * jnp.exp(
        jax.random.exponential(next(keys), (_READINGS,)) * jax.random.uniform(next(keys), maxval=1.3)
    )
    levels = sample(truth[None], cells)[0]
    # Where another emitter or the floor drowns this one out, its level is known only roughly.
    drowning = jax.random.bernoulli(next(keys), _DROWNED_SHARE * (not plain))
    rivals = truth.mean() + truth.std() * (0.7 * jax.random.normal(next(keys), (_READINGS,)) - 0.3)
    known += drowning * truth.std() * jax.nn.sigmoid(4 * (rivals - levels) / (truth.std() + 1e-6) - 1)
    noisy = jax.random.bernoulli(next(keys), _NOISY_SHARE)
    unknown = truth.std() * log_uniform(next(keys), jnp.where(noisy, 0.05, 1e-5), 0.8) * (not plain)
    values = levels + jnp.hypot(known, unknown) * jax.random.normal(next(keys), (_READINGS,))
    readings = Measurements(cells, (values * used)[:, None], used[:, None], used, used[:, None] * 1.0)
    separation = Separation(1, values[None], known[None] ** -2, None, None, None, None)  # type: ignore[arg-type]

    masked = jax.random.bernoulli(next(keys), 1.0 if plain else 0.85)
    site = Site(layout.valid | ~masked, layout.heights if with_heights else None)
    evidence = method.evidence(site, separation, readings, 0)
    example = _Example(evidence.grids, (truth - evidence.centre) / evidence.spread, layout.valid & used.any())
    return jax.tree.map(jnp.nan_to_num, example)


def _errors(method: AdaptiveTD, example: _Example) -> tuple[Array, ...]:
    """Mean square error of the field, of the blend and before any learning, and the 90 % interval's pinball loss."""
    field, std, blend = method.refine(example.grids)

    def mean(grid: Array) -> Array:
        return (grid * example.valid).sum() / (example.valid.sum() + 1) + 1e-4

    miss = jax.lax.stop_gradient(jnp.abs(field - example.truth)) - Z90 * std
    pinball = mean(jnp.maximum(_COVERED * miss, (_COVERED - 1) * miss))
    return *(mean((each - example.truth) ** 2) for each in (field, blend, example.grids.untrained)), pinball


def adaptive_task(config: AdaptiveConfig, train: Layout, validation: Layout, seed: int, weights: Path) -> Task:
    untrained = AdaptiveTD(widths=config.widths).initialised(jax.random.key(seed))
    method = AdaptiveTD.load(config.start_from) if config.start_from else untrained

    def fresh(key: PRNGKeyArray, bank: Layout) -> _Example:
        def draw(with_heights: bool) -> Any:
            return lambda: _example(key, bank, method, with_heights)

        return jax.lax.cond(jax.random.bernoulli(jax.random.fold_in(key, 99), 0.12), draw(True), draw(False))

    def loss(params: Any, example: _Example) -> tuple[Array, None]:
        error, blended, before, pinball = _errors(method.replace(params=params), example)
        # Relative to the error before the network, so that easy and hard scenes count nearly alike.
        return (error + 0.3 * blended) / (before + 0.02) + pinball / jnp.sqrt(before + 0.02), None

    def gradient(params: Any, pool: _Example, data: Any, key: PRNGKeyArray, step: Array) -> tuple[Array, Any, Any]:
        new_key, pick_key, turn_key = jax.random.split(key, 3)
        pool = jax.tree.map(lambda kept, new: kept.at[step % config.pool].set(new), pool, fresh(new_key, data[0]))
        picks = jax.random.randint(pick_key, (config.batch,), 0, jnp.minimum(step + 1, config.pool))
        batch = jax.lax.map(
            lambda pair: turned(pair[1], jax.tree.map(lambda leaf: leaf[pair[0]], pool)),
            (picks, jax.random.split(turn_key, config.batch)),
        )
        return *mean_gradient(loss, params, batch)[:2], pool

    def validate(params: Any, data: Any) -> dict[str, Array]:
        errors, blended, before, _ = jax.lax.map(
            lambda example: _errors(method.replace(params=params), example), data[1]
        )
        return {
            "gain_db": 10 * jnp.log10(errors / before).mean(),
            "blend_gain_db": 10 * jnp.log10(blended / before).mean(),
        }

    draw_fixed = jax.jit(
        lambda keys, bank: jax.lax.map(lambda key: _example(key, bank, method, False, plain=True), keys)
    )
    fixed = draw_fixed(jax.random.split(jax.random.key(0), 3 * len(validation.valid)), validation)
    pool = jax.tree.map(lambda leaf: jnp.zeros((config.pool, *leaf.shape[1:]), leaf.dtype), fixed)
    return Task(
        method.params,
        pool,
        (train, fixed),
        gradient,
        validate,
        lambda params, notes: method.replace(params=params).save(weights, **notes),
        config,
    )
