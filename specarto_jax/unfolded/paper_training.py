"""The training task of the paper's ODU-TD, on the examples and the loss that its authors give."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from jaxtyping import Array, PRNGKeyArray

from specarto_jax import paper
from specarto_jax.scenes.bank import draw_scene
from specarto_jax.scenes.generator import Layout
from specarto_jax.scenes.sampling import scattered_readings
from specarto_jax.scenes.scene import Scene
from specarto_jax.training.examples import validation_error
from specarto_jax.training.supervised import Lesson, mean_gradient
from specarto_jax.types import Factors, Measurements
from specarto_jax.unfolded.loss import unfolding_loss
from specarto_jax.unfolded.paper import PaperUnfoldedTD

_LOCATIONS, _WIDTHS = (128, 256), (2, 6)


@dataclass(frozen=True)
class PaperConfig:
    """The network and the batch."""

    stages: int = 3
    channels: int = 32
    batch: int = paper.BATCH


def paper_task(config: PaperConfig, train: Layout, validation: Layout, seed: int, weights: Path) -> Lesson:
    """Scattered readings, mapped from a cold start."""
    method = PaperUnfoldedTD(channels=config.channels).initialised(jax.random.key(seed), config.stages)

    def mapped(params: Any, scene: Scene, readings: Measurements) -> Factors:
        blank = method.init(scene.site, readings.values.shape[1])
        return method.factors(method.replace(params=params).update(blank, readings))

    def gradient(params: Any, stream: None, banks: Any, key: PRNGKeyArray, step: Array) -> tuple[Array, Any, None]:
        def loss(params: Any, key: PRNGKeyArray) -> tuple[Array, None]:
            scene_key, count_key, width_key, key = jax.random.split(key, 4)
            scene = draw_scene(scene_key, banks[0])
            count = jax.random.randint(count_key, (), _LOCATIONS[0], _LOCATIONS[1] + 1)
            width = jax.random.randint(width_key, (), _WIDTHS[0], _WIDTHS[1] + 1)
            readings = scattered_readings(key, scene, _LOCATIONS[1], width).first(count)
            return unfolding_loss(mapped(params, scene, readings), scene, readings), None

        return *mean_gradient(loss, params, jax.random.split(key, config.batch))[:2], stream

    def validate(params: Any, banks: Any) -> dict[str, Array]:
        return {"scattered_db": validation_error(lambda *case: mapped(params, *case), banks[1], 200, _WIDTHS[1])}

    def save(params: Any, notes: dict[str, Any]) -> None:
        method.replace(params=params).save(weights, **notes)

    return Lesson(method.params, None, (train, validation), gradient, validate, save, config)
