"""The training task of the paper's ODU-TD, on the examples and the loss that its authors give."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
from jaxtyping import Array, Int, PRNGKeyArray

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
_NEW_READINGS = (1, 3)  # in an update of the paper's timing, and of its survey
_VALIDATED = 200  # locations


@dataclass(frozen=True)
class PaperConfig:
    """The network, the batch, and the share of its examples that are online updates."""

    stages: int = 3
    channels: int = 32
    batch: int = paper.BATCH
    online_share: float = 0.5


def _from(key: PRNGKeyArray, ends: tuple[int, int]) -> Int[Array, ""]:
    return jax.random.randint(key, (), ends[0], ends[1] + 1)


def paper_task(config: PaperConfig, train: Layout, validation: Layout, seed: int, weights: Path) -> Lesson:
    """Scattered readings, mapped from a cold start or by an online update that brings the last few.

    A cold start affects every cell. A network that knows only those ruins the cells that an update leaves alone.
    """
    method = PaperUnfoldedTD(channels=config.channels).initialised(jax.random.key(seed), config.stages)

    def mapped(params: Any, scene: Scene, readings: Measurements, earlier: Array | int) -> Factors:
        """The map of all the readings, if so many of them were mapped by an earlier update."""
        blank, frozen = method.init(scene.site, readings.values.shape[1]), jax.lax.stop_gradient(params)
        state = jax.lax.cond(
            earlier > 0, lambda: method.replace(params=frozen).update(blank, readings.first(earlier)), lambda: blank
        )
        return method.factors(method.replace(params=params).update(state, readings.first(len(readings.cells), earlier)))

    def gradient(params: Any, stream: None, banks: Any, key: PRNGKeyArray, step: Array) -> tuple[Array, Any, None]:
        def loss(params: Any, key: PRNGKeyArray) -> tuple[Array, None]:
            scene_key, count_key, width_key, new_key, online_key, key = jax.random.split(key, 6)
            scene = draw_scene(scene_key, banks[0])
            count, width, new = map(_from, (count_key, width_key, new_key), (_LOCATIONS, _WIDTHS, _NEW_READINGS))
            earlier = jax.random.bernoulli(online_key, config.online_share) * (count - new)
            readings = scattered_readings(key, scene, _LOCATIONS[1], width).first(count)
            return unfolding_loss(mapped(params, scene, readings, earlier), scene, readings), None

        return *mean_gradient(loss, params, jax.random.split(key, config.batch))[:2], stream

    def validate(params: Any, banks: Any) -> dict[str, Array]:
        def error(earlier: int) -> Array:
            return validation_error(partial(mapped, params, earlier=earlier), banks[1], _VALIDATED, _WIDTHS[1])

        return {"scattered_db": error(0), "updated_db": error(_VALIDATED - 1)}

    def save(params: Any, notes: dict[str, Any]) -> None:
        method.replace(params=params).save(weights, **notes)

    return Lesson(method.params, None, (train, validation), gradient, validate, save, config)
