"""The training task of the first pass of the default method's network.

Evidence costs more than a gradient, so each example is kept in a pool and used several times, turned differently.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from specarto_jax.adaptive.evidence import Grids
from specarto_jax.adaptive.examples import Case, training_case, validation_cases
from specarto_jax.adaptive.method import AdaptiveTD
from specarto_jax.adaptive.network import SECOND_PASS
from specarto_jax.scenes.bank import turned
from specarto_jax.scenes.generator import Layout
from specarto_jax.training.supervised import Lesson, mean_gradient
from specarto_jax.types import COVERED, Z90

_LEAST_ERROR, _EASY_ERROR = 1e-4, 0.02  # of a standardised field: keeps ratios finite; below it an example counts less
_BLEND_WEIGHT = 0.3  # of the gate's own error, so that it does not leave all the work to the U-Net


@dataclass(frozen=True)
class AdaptiveConfig:
    widths: tuple[int, ...] = (24, 40, 48)
    batch: int = 4
    pool: int = 512
    start_from: str | None = None  # a file of weights to go on from
    second_pass: bool = field(default=False, init=False)  # on record, so that neither pass resumes the other's run


class _Example(NamedTuple):
    grids: Grids
    truth: Float[Array, "rows cols"]
    valid: Bool[Array, "rows cols"]


def _example(case: Case) -> _Example:
    return _Example(case.evidence.grids, case.truth, case.valid)


def _errors(method: AdaptiveTD, example: _Example) -> tuple[Array, ...]:
    """Mean square error of the field, of the blend and before any learning, and the 90 % interval's pinball loss."""
    field, std, blend = method.refine(example.grids)

    def mean(grid: Array) -> Array:
        return (grid * example.valid).sum() / (example.valid.sum() + 1) + _LEAST_ERROR

    miss = jax.lax.stop_gradient(jnp.abs(field - example.truth)) - Z90 * std
    pinball = mean(jnp.maximum(COVERED * miss, (COVERED - 1) * miss))
    return *(mean((each - example.truth) ** 2) for each in (field, blend, example.grids.untrained)), pinball


def adaptive_task(config: AdaptiveConfig, train: Layout, validation: Layout, seed: int, weights: Path) -> Lesson:
    untrained = AdaptiveTD(widths=config.widths).initialised(jax.random.key(seed))
    method = AdaptiveTD.load(config.start_from) if config.start_from else untrained
    # A second pass belongs to the first that it was trained on.
    method = method.replace(params={name: part for name, part in method.params.items() if name != SECOND_PASS})

    def loss(params: Any, example: _Example) -> tuple[Array, None]:
        error, blended, before, pinball = _errors(method.replace(params=params), example)
        # Relative to the error before the network, so that easy and hard scenes count nearly alike.
        unit = before + _EASY_ERROR
        return (error + _BLEND_WEIGHT * blended) / unit + pinball / jnp.sqrt(unit), None

    def gradient(params: Any, pool: _Example, data: Any, key: PRNGKeyArray, step: Array) -> tuple[Array, Any, Any]:
        new_key, pick_key, turn_key = jax.random.split(key, 3)
        fresh = _example(training_case(new_key, data[0], method))
        pool = jax.tree.map(lambda kept, new: kept.at[step % config.pool].set(new), pool, fresh)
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

    fixed = _example(validation_cases(validation, method))
    pool = jax.tree.map(lambda leaf: jnp.zeros((config.pool, *leaf.shape[1:]), leaf.dtype), fixed)
    return Lesson(
        method.params,
        pool,
        (train, fixed),
        gradient,
        validate,
        lambda params, notes: method.replace(params=params).save(weights, **notes),
        config,
    )
