"""The training task of the second pass. The first stays as it is.

Each example is used once. Shown four times, it is learned by heart, and the pass then does harm on new ones.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax.adaptive.examples import Case, training_case, validation_cases
from specarto_jax.adaptive.learned_kernel import Draft, KernelNetwork, correction
from specarto_jax.adaptive.method import AdaptiveTD
from specarto_jax.adaptive.network import SECOND_PASS
from specarto_jax.numerics.gaussian_process import Samples
from specarto_jax.numerics.grids import shrink
from specarto_jax.numerics.staging import pick
from specarto_jax.scenes.generator import Layout
from specarto_jax.training.supervised import Lesson, mean_gradient

_SCORED_CELLS = 500  # of the half grid in each step; the whole would cost twice as much
_ALONE_WEIGHT = 0.5  # else the network learns to ignore its kriging before that is any good
_EASY_ERROR = 0.03  # of a standardised field, below which an example counts for less


@dataclass(frozen=True)
class KernelConfig:
    batch: int = 4
    start_from: str | None = None  # a file of weights to go on from
    second_pass: bool = field(default=True, init=False)


class _Example(NamedTuple):
    draft: Draft
    samples: Samples
    miss: Float[Array, " cells"]  # of the first pass, summed over the valid cells within each of the half grid's
    area: Float[Array, " cells"]  # of those cells, with a mean of one
    error: Float[Array, ""]  # the first pass's mean square


def _example(method: AdaptiveTD, case: Case) -> _Example:
    field, std, blend = method.refine(case.evidence.grids)
    draft, area = Draft.of(case.evidence, field, std, blend), case.valid / (case.valid.mean() + 1e-6)
    full = jnp.stack([(case.truth - field) * area, area])
    miss, area = shrink(full, draft.field.shape).reshape(2, -1)
    return _Example(draft, case.evidence.samples, miss, area, (full[0] * (case.truth - field)).mean())


def _added_errors(params: Any, example: _Example, chosen: Array | slice = slice(None)) -> Float[Array, " 2"]:
    """To the first pass's mean square, by the second pass and by its kriging alone: negative if they do better."""
    changes = jnp.stack(correction(params, example.draft, example.samples, chosen))
    return (changes**2 * example.area[chosen] - 2 * changes * example.miss[chosen]).mean(1)


def kernel_task(config: KernelConfig, train: Layout, validation: Layout, seed: int, weights: Path) -> Lesson:
    """It goes on from the weights in ``start_from``, or else from the shipped ones."""
    method = AdaptiveTD.load(config.start_from) if config.start_from else AdaptiveTD.load()
    fixed = jax.jit(lambda cases: jax.lax.map(lambda case: _example(method, case), cases))(
        validation_cases(validation, method)
    )
    params = (
        method.params.get(SECOND_PASS) or KernelNetwork().init(jax.random.key(seed), pick(fixed.draft, 0))["params"]
    )

    def gradient(params: Any, stream: None, data: Any, key: PRNGKeyArray, step: Array) -> tuple[Array, Any, None]:
        def draw(key: PRNGKeyArray) -> tuple[_Example, Array]:
            case_key, cell_key = jax.random.split(key)
            example = _example(method, training_case(case_key, data[0], method))
            return example, jax.random.randint(cell_key, (_SCORED_CELLS,), 0, len(example.miss))

        def loss(params: Any, drawn: tuple[_Example, Array]) -> tuple[Array, None]:
            added, alone = _added_errors(params, *drawn) / (drawn[0].error + _EASY_ERROR)
            return 1 + added + _ALONE_WEIGHT * jnp.arcsinh(alone), None

        return *mean_gradient(loss, params, jax.lax.map(draw, jax.random.split(key, config.batch)))[:2], stream

    def validate(params: Any, data: Any) -> dict[str, Array]:
        added = jax.lax.map(lambda example: _added_errors(params, example)[0], data[1])
        return {"gain_db": 10 * jnp.log10(1 + added / (data[1].error + _EASY_ERROR)).mean()}

    def save(params: Any, notes: dict[str, Any]) -> None:
        method.replace(params={**method.params, SECOND_PASS: params}).save(weights, **notes)

    return Lesson(params, None, (train, fixed), gradient, validate, save, config)
