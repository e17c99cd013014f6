"""The training task of the whole-grid design. It keeps no field between updates, so each example starts cold."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax.scenes.generator import Layout
from specarto_jax.scenes.scene import Scene
from specarto_jax.training import examples
from specarto_jax.training.supervised import Lesson, mean_gradient
from specarto_jax.types import Factors, Measurements, Site, choose, nmse, reach_for
from specarto_jax.unfolded.loss import unfolding_loss
from specarto_jax.unfolded.whole_grid import WholeGridTD

_MASKED_SHARE, _FLOWN_SHARE = 0.55, 0.6  # of the examples: those in which the buildings are known; the flights
_LEAST_LOSS = 1e-3  # below which an easy scene has little more to teach
_OVERSHOOT, _OVERSHOOT_WEIGHT, _WORST_OVERSHOOT = 0.8, 6.0, 3.0  # a map that is about as bad as none costs extra
_WORST_MISS = 30.0  # standard errors


@dataclass(frozen=True)
class GridConfig:
    """The network, the loss and the batch."""

    stages: int = 3
    channels: int = 32
    patch: int = 4
    corrects: bool = True
    map_weight: float = 1.0
    field_weight: float = 0.1
    observation_weight: float = 0.05
    batch: int = 4
    unusual: bool = True  # one more example in each batch, densely read or in decibels. It triples the compiling


def _surprise(estimate: Factors, variance: Factors, scene: Scene) -> Float[Array, ""]:
    """Of the field's errors as Laplace draws. It trains the error bar alone."""
    band_mean = jnp.tensordot(scene.truth.spectra.mean(1), scene.truth.fields, 1)
    miss, std = jax.lax.stop_gradient(jnp.abs(estimate.fields - band_mean)), jnp.sqrt(variance.fields + 1e-8)
    return (jnp.minimum(miss / std, _WORST_MISS) + jnp.log(std)).mean(where=scene.valid)


def _loss(
    config: GridConfig,
    method: WholeGridTD,
    key: PRNGKeyArray,
    scene: Scene,
    readings: Measurements,
    flown: Array | bool,
) -> Float[Array, ""]:
    """It is taken in decibels, so that easy and hard scenes count alike."""
    site = Site(scene.valid | ~jax.random.bernoulli(key, _MASKED_SHARE))
    reach = jnp.where(flown, 1, reach_for(readings.used.sum(), scene.valid.size))
    state = method.update(method.init(site, readings.values.shape[1], reach), readings)
    estimate, terms = method.factors(state), (config.field_weight, config.observation_weight, config.map_weight)
    if method.decibels:
        error = config.map_weight * nmse(estimate, scene.truth, scene.valid)
    else:
        error = unfolding_loss(estimate, scene, readings, *terms)
    overshoot = _OVERSHOOT_WEIGHT * jnp.clip(error - _OVERSHOOT, 0, _WORST_OVERSHOOT)
    return 10 * jnp.log10(error + _LEAST_LOSS) + overshoot + _surprise(estimate, method.variance(state), scene)


def whole_grid_task(config: GridConfig, train: Layout, validation: Layout, seed: int, weights: Path) -> Lesson:
    """What ``fit`` needs to train new weights, and to save them at ``weights``."""
    method = WholeGridTD(channels=config.channels, patch=config.patch, corrects=config.corrects, cautious=False)
    method = method.initialised(jax.random.key(seed), config.stages)

    def usual_loss(bank: Layout, params: Any, key: PRNGKeyArray) -> tuple[Array, None]:
        scene_key, flight_key, lot_key, key = jax.random.split(key, 4)
        scene, scattered = examples.scattered_example(scene_key, bank)
        flown = jax.random.bernoulli(lot_key, _FLOWN_SHARE)
        readings = choose(flown, examples.part_flown(flight_key, scene), scattered)
        return _loss(config, method.replace(params=params), key, scene, readings, flown), None

    def unusual_loss(decibels: bool, params: Any, bank: Layout, key: PRNGKeyArray) -> Array:
        example_key, key = jax.random.split(key)
        scene, readings = (examples.decibel_example if decibels else examples.dense_example)(example_key, bank)
        return _loss(config, method.replace(params=params, decibels=decibels), key, scene, readings, False)

    def gradient(params: Any, stream: None, banks: Any, key: PRNGKeyArray, step: Array) -> tuple[Array, Any, None]:
        usual_key, lot_key, key = jax.random.split(key, 3)
        means = mean_gradient(partial(usual_loss, banks[0]), params, jax.random.split(usual_key, config.batch))[:2]
        if config.unusual:
            kinds = (jax.value_and_grad(partial(unusual_loss, decibels)) for decibels in (True, False))
            extra = jax.lax.cond(jax.random.bernoulli(lot_key), *kinds, params, banks[0], key)
            means = jax.tree.map(lambda mean, one: mean + (one - mean) / (config.batch + 1), means, extra)
        return *means, stream

    def validate(params: Any, banks: Any) -> dict[str, Array]:
        trained = method.replace(params=params)

        def at_once(scene: Scene, readings: Measurements) -> Factors:
            return trained.factors(trained.update(trained.init(scene.site, readings.values.shape[1]), readings))

        flown = examples.validation_error(at_once, banks[1], examples.FLIGHT_READINGS, 8, flown=True)
        return {"scattered_db": examples.validation_error(at_once, banks[1], 100, 6), "flown_db": flown}

    def save(params: Any, notes: dict[str, Any]) -> None:
        method.replace(params=params).save(weights, **notes)

    return Lesson(method.params, None, (train, validation), gradient, validate, save, config, orthogonal=True)
