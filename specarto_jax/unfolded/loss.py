"""The paper's three-term training loss."""

from __future__ import annotations

from jaxtyping import Array, Float

from specarto_jax.scenes.scene import Scene
from specarto_jax.types import TINY, Factors, Measurements, magnitude, nmse


def _relative(errors: Array, values: Array) -> Float[Array, ""]:
    unit = magnitude(values)
    return ((errors / unit) ** 2).sum() / (((values / unit) ** 2).sum() + TINY)


def unfolding_loss(
    estimate: Factors,
    scene: Scene,
    measurements: Measurements,
    field_weight: float = 0.1,
    observation_weight: float = 0.05,
    map_weight: float = 1.0,
) -> Float[Array, ""]:
    """``L_err + λ_S L_S + λ_obs L_obs``: normalised errors of the map, of the fields, and at the readings.

    Args:
        estimate: the map.
        scene: the truth.
        measurements: every reading so far.
        field_weight: λ_S.
        observation_weight: λ_obs.
        map_weight: of L_err; zero for an ablation.

    Returns:
        The loss.
    """
    fields = scene.truth.fields
    field_error = _relative((estimate.fields - fields) * scene.valid, fields * scene.valid)
    misfit = measurements.sensed * (estimate.at(measurements.cells) - measurements.values)
    observation_error = _relative(misfit, measurements.values)
    map_error = nmse(estimate, scene.truth, scene.valid)
    return map_weight * map_error + field_weight * field_error + observation_weight * observation_error
