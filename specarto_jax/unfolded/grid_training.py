"""The training task of the whole-grid design. It keeps no field between updates, so each example starts cold."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax.scenes.generator import Layout
from specarto_jax.scenes.scene import Scene
from specarto_jax.training.examples import FLIGHT_READINGS, part_flown, scattered_example, validation_error
from specarto_jax.training.supervised import Lesson, mean_gradient
from specarto_jax.types import Factors, Measurements, Site, choose, reach_for
from specarto_jax.unfolded.loss import unfolding_loss
from specarto_jax.unfolded.whole_grid import GridState, WholeGridTD

_MASKED_SHARE = 0.75  # of the examples, in which the buildings are known
_LEAST_LOSS = 1e-3  # below which an easy scene has little more to teach
_OVERSHOOT, _OVERSHOOT_WEIGHT, _WORST_OVERSHOOT = 0.8, 6.0, 3.0  # a map that is about as bad as none costs extra
_WORST_MISS = 30.0  # standard errors


@dataclass(frozen=True)
class GridConfig:
    """The network, the loss and the batch."""

    stages: int = 3
    channels: int = 24
    patch: int = 4
    corrects: bool = True
    map_weight: float = 1.0
    field_weight: float = 0.1
    observation_weight: float = 0.05
    batch: int = 4


def _surprise(state: GridState, scene: Scene) -> Float[Array, ""]:
    """Of the field's errors as Laplace draws. It trains the error bar alone."""
    miss, std = jax.lax.stop_gradient(jnp.abs(state.fields - scene.truth.fields)), jnp.sqrt(state.variance + 1e-8)
    return (jnp.minimum(miss / std, _WORST_MISS) + jnp.log(std)).mean(where=scene.valid)


def whole_grid_task(config: GridConfig, train: Layout, validation: Layout, seed: int, weights: Path) -> Lesson:
    """Each example's loss is taken in decibels, so that easy and hard scenes count alike."""
    method = WholeGridTD(channels=config.channels, patch=config.patch, corrects=config.corrects, cautious=False)
    method = method.initialised(jax.random.key(seed), config.stages)

    def mapped(params: Any, site: Site, readings: Measurements, reach: Array | float = 1.0) -> GridState:
        return method.replace(params=params).update(method.init(site, readings.values.shape[1], reach), readings)

    def gradient(params: Any, stream: None, banks: Any, key: PRNGKeyArray, step: Array) -> tuple[Array, Any, None]:
        def loss(params: Any, key: PRNGKeyArray) -> tuple[Array, None]:
            scene_key, flight_key, lot_key = jax.random.split(key, 3)
            (scene, scattered), shares = scattered_example(scene_key, banks[0]), jnp.array([0.5, _MASKED_SHARE])
            flown, masked = jax.random.bernoulli(lot_key, shares)
            readings = choose(flown, part_flown(flight_key, scene), scattered)
            reach = jnp.where(flown, 1, reach_for(readings.used.sum(), scene.valid.size))
            state = mapped(params, Site(scene.valid | ~masked), readings, reach)
            terms = config.field_weight, config.observation_weight, config.map_weight
            error = unfolding_loss(method.factors(state), scene, readings, *terms)
            overshoot = _OVERSHOOT_WEIGHT * jnp.clip(error - _OVERSHOOT, 0, _WORST_OVERSHOOT)
            return 10 * jnp.log10(error + _LEAST_LOSS) + overshoot + _surprise(state, scene), None

        return *mean_gradient(loss, params, jax.random.split(key, config.batch))[:2], stream

    def validate(params: Any, banks: Any) -> dict[str, Array]:
        def at_once(scene: Scene, readings: Measurements) -> Factors:
            return method.factors(mapped(params, scene.site, readings))

        flown = validation_error(at_once, banks[1], FLIGHT_READINGS, 8, flown=True)
        return {"scattered_db": validation_error(at_once, banks[1], 100, 6), "flown_db": flown}

    def save(params: Any, notes: dict[str, Any]) -> None:
        method.replace(params=params).save(weights, **notes)

    return Lesson(method.params, None, (train, validation), gradient, validate, save, config)
