"""The training task of BNN-SF, on the examples that ODU-TD gets."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from specarto_jax.baselines.bnn import BayesianUNet
from specarto_jax.numerics.grids import coarse_shape, shrink
from specarto_jax.scenes.generator import Layout, between
from specarto_jax.scenes.scene import Scene
from specarto_jax.training.examples import FLIGHT_READINGS, flight_example, scattered_example, validation_error
from specarto_jax.training.supervised import Lesson, mean_gradient
from specarto_jax.types import Factors, Measurements

_FLOWN_SHARE, _FLOWN_COUNTS = 0.25, (10, 250)  # of the examples; readings so far, held to a whole flight's
_COUNT_DRAW, _KIND_DRAW = 7, 8  # folded into an example's key
_LEAST_VARIANCE, _LEAST_LOSS = 1e-5, 1e-4  # of the true power: they keep both logarithms finite
_SURPRISE_WEIGHT, _WORST_SURPRISE = 0.1, 20  # so that the variance never outweighs the mean in the shared layers


@dataclass(frozen=True)
class BayesianConfig:
    dropout: float = 0.1
    batch: int = 4


def _example(key: PRNGKeyArray, bank: Layout) -> tuple[Scene, Measurements]:
    def flown() -> tuple[Scene, Measurements]:
        scene, readings = flight_example(key, bank)
        spare = len(jax.eval_shape(scattered_example, key, bank)[1].cells) - FLIGHT_READINGS
        readings = jax.tree.map(lambda leaf: jnp.pad(leaf, [(0, spare)] + [(0, 0)] * (leaf.ndim - 1)), readings)
        (count,) = between(jax.random.fold_in(key, _COUNT_DRAW), _FLOWN_COUNTS)
        return scene, readings.first(count)

    is_flown = jax.random.bernoulli(jax.random.fold_in(key, _KIND_DRAW), _FLOWN_SHARE)
    return jax.lax.cond(is_flown, flown, lambda: scattered_example(key, bank))


def bayesian_task(config: BayesianConfig, train: Layout, validation: Layout, seed: int, weights: Path) -> Lesson:
    """The mean learns from the NMSE in decibels, and the variance from the likelihood of the mean's errors."""
    method = BayesianUNet(dropout=config.dropout).initialised(jax.random.key(seed))

    def gradient(params: Any, stream: None, banks: Any, key: PRNGKeyArray, step: Array) -> tuple[Array, Any, None]:
        def loss(params: Any, key: PRNGKeyArray) -> tuple[Array, None]:
            scene, readings = _example(key, banks[0])
            mean, variance = method.replace(params=params).one_pass(key, readings, scene.valid.shape)
            # Scored at the network's resolution, against the mean of the valid cells under each of its own.
            both = jnp.stack([scene.truth.fields[0] * scene.valid, scene.valid])
            field, weight = shrink(both, coarse_shape(scene.valid.shape, 2))
            truth = field / (weight + 1e-6) * scene.truth.spectra[0][:, None, None]
            squared, power = weight * (mean - truth) ** 2, (weight * truth**2).mean()
            variance += _LEAST_VARIANCE * power
            surprise = (jax.lax.stop_gradient(squared) / variance + weight * jnp.log(variance)).mean()
            error_db = 10 * jnp.log10(squared.mean() / power + _LEAST_LOSS)
            return error_db + _SURPRISE_WEIGHT * jnp.minimum(surprise, _WORST_SURPRISE), None

        return *mean_gradient(loss, params, jax.random.split(key, config.batch))[:2], stream

    def validate(params: Any, banks: Any) -> dict[str, Array]:
        trained = method.replace(params=params)

        def estimate(scene: Scene, readings: Measurements) -> Factors:
            return trained.factors(trained.update(trained.init(scene.site, readings.values.shape[1]), readings))

        return {"scattered_db": validation_error(estimate, banks[1], 100, 6)}

    def save(params: Any, notes: dict[str, Any]) -> None:
        method.replace(params=params).save(weights, **notes)

    return Lesson(method.params, None, (train, validation), gradient, validate, save, config)
