"""Supervised training of any reconstructor with weights: AdamW, validation, and the best weights kept."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax.training.driver import Metrics, run_in_pieces, settings_of

_MOST_SKIPPED = 0.5  # of a piece's steps. Now and then one example may fail to factorise
_WARM_UP = 50  # the steps, over those in which the rate rises
_SECOND_MOMENT_KEPT = 0.99  # by Adam in a step; runs are too short for its usual 0.999


@dataclass(frozen=True)
class Schedule:
    """How long and how fast to train."""

    steps: int = 20_000
    steps_per_piece: int = 500
    learning_rate: float = 2e-3
    weight_decay: float = 1e-3
    seed: int = 0
    steady: bool = False  # keep the rate at its peak, with no warm-up and no decay

    def __post_init__(self) -> None:
        if min(self.steps, self.steps_per_piece) < 1 or not self.learning_rate > 0:
            raise ValueError("Steps, steps per piece and the learning rate must be positive.")

    @property
    def pieces(self) -> int:
        return -(-self.steps // self.steps_per_piece)


class Lesson(NamedTuple):
    """What to learn. ``data`` is passed in rather than closed over, which would compile it into the program."""

    params: Any
    stream: Any  # whatever one step hands to the next, such as flights in progress
    data: Any
    gradient: Callable[[Any, Any, Any, PRNGKeyArray, Array], tuple[Float[Array, ""], Any, Any]]  # loss, grads, stream
    validate: Callable[[Any, Any], dict[str, Array]]  # errors in dB; their mean picks the weights to keep
    save: Callable[[Any, dict[str, Any]], None]
    settings: Any = None  # a dataclass of what the functions above were made with; a resumed run must have the same
    orthogonal: bool = False  # whether the kernels, which must be matrices, take Muon's steps


def _steps(task: Lesson, rate: optax.Schedule, decay: float) -> optax.GradientTransformation:
    if not task.orthogonal:
        return optax.adamw(rate, b2=_SECOND_MOMENT_KEPT, weight_decay=decay)
    labels = jax.tree.map_with_path(lambda path, _: "kernel" if path[-1].key == "kernel" else "other", task.params)
    muon, adam = optax.contrib.muon(rate, weight_decay=decay), optax.nadam(rate, b2=_SECOND_MOMENT_KEPT)
    return optax.partition({"kernel": muon, "other": adam}, labels)


def mean_gradient(loss: Callable[[Any, Any], tuple[Array, Any]], params: Any, batch: Any) -> tuple[Array, Any, Any]:
    """Mean loss and gradient, and each example's extra output. One at a time is quickest on a CPU."""
    step = partial(jax.value_and_grad(loss, has_aux=True), params)
    (losses, extras), grads = jax.lax.map(step, batch) if jax.default_backend() == "cpu" else jax.vmap(step)(batch)
    return losses.mean(), jax.tree.map(lambda g: g.mean(0), grads), extras


def fit(
    task: Lesson,
    schedule: Schedule,
    folder: Path,
    config: dict[str, Any],
    report: Callable[[list[Metrics]], None] = lambda history: None,
) -> list[Metrics]:
    """Train, or go on training, in ``folder``."""
    rate = optax.warmup_cosine_decay_schedule(0, schedule.learning_rate, schedule.steps // _WARM_UP, schedule.steps + 1)
    rate = optax.constant_schedule(schedule.learning_rate) if schedule.steady else rate
    clipped = optax.chain(optax.clip_by_global_norm(1.0), _steps(task, rate, schedule.weight_decay))
    optimiser = optax.apply_if_finite(clipped, max_consecutive_errors=schedule.steps)
    config = dataclasses.asdict(schedule) | (settings_of(task.settings) if task.settings else {}) | config

    @jax.jit
    def advance(state: Any, data: Any, start: Array, stop: Array) -> tuple[Any, Array, Array]:
        def step(index: Array, carry: Any) -> Any:
            (params, moments, stream), total, taken = carry
            key = jax.random.fold_in(jax.random.key(schedule.seed), index)
            loss, grads, stream = task.gradient(params, stream, data, key, index)
            grads = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(loss), leaf, jnp.nan), grads)
            updates, moments = optimiser.update(grads, moments, params)
            total, taken = total + jnp.where(moments.last_finite, loss, 0), taken + moments.last_finite
            return (optax.apply_updates(params, updates), moments, stream), total, taken

        return jax.lax.fori_loop(start, stop, step, (state, jnp.zeros(()), jnp.int32(0)))

    validate = jax.jit(task.validate)

    def piece(state: Any, index: int) -> tuple[Any, dict[str, Any]]:
        start, stop = (min(i * schedule.steps_per_piece, schedule.steps) for i in (index, index + 1))
        state, total, taken = advance(state, task.data, start, stop)
        if taken <= (1 - _MOST_SKIPPED) * (stop - start):
            raise FloatingPointError(
                f"The loss or its gradient was not finite in {stop - start - taken} of steps {start + 1} to {stop}, "
                "so they taught nothing. Check the data, or lower the learning rate. Nothing of them was saved."
            )
        errors = validate(state[0], task.data)
        score = sum(errors.values()) / len(errors)
        return state, {
            "step": stop,
            "loss": total / taken,
            "validation_db": score,
            **errors,
            "skipped": state[1].total_notfinite,
        }

    def keep_best(state: Any, history: list[Metrics]) -> None:
        if history[-1]["validation_db"] <= min(row["validation_db"] for row in history):
            task.save(state[0], {"training": config, "validation": history[-1]})

    state = task.params, optimiser.init(task.params), task.stream
    return run_in_pieces(piece, state, schedule.pieces, folder, config, keep_best, report)
