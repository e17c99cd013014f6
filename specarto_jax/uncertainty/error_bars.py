"""Variance of a map, as a calibrated sum of the things that go with its error.

Spread among members is no error bar alone: they agree wherever there are no data, and in bands never sensed.
"""

from __future__ import annotations

import json
from functools import cache

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.storage.files import ASSETS
from specarto_jax.types import TINY, Axes, Measurements, Reconstructor, Scalar, bell
from specarto_jax.uncertainty.ensemble import Ensemble, ensemble_mean, ensemble_spread, misfit, weighted_sum

TERMS = (
    "own",
    "spread",
    "near_gap",
    "far_gap",
    "slope",
    "few_readings",
    "thin_band",
    "unsensed_band",
    "misfit",
    "unexplored",
)
# The last is never fitted: where nothing is known, the error is a third of the level, however rarely scenes show it.
UNCALIBRATED = (1.0, 3.0, 0.3, 0.1, 1.0, 0.1, 0.02, 0.1, 0.5, 0.1)
_USUAL_DESIGN = "whole-grid"
_NEAR, _FAR = 4.0, 12.0  # cells, at a reach of 1
_READING_WEIGHT = 4  # so that novelty falls to a fifth at one reading
_LEAST_POWER = 1e-4  # of a band, over the mean square reading
_QUIET = 0.1  # the power in a window, in usual bands, at which a reading counts half


@cache
def _shipped_weights() -> dict[str, list[float]]:
    return json.loads((ASSETS / "calibration.json").read_text())["weights"]


def entry_for(name: str, method: Reconstructor) -> str:
    """Each design of a method has error bars of its own. The usual one's go by the bare name."""
    design = getattr(method, "design", _USUAL_DESIGN)
    return name if design == _USUAL_DESIGN else f"{name}, {design}"


def calibrated(name: str, method: Reconstructor) -> Reconstructor:
    """``method`` with the error bars that are shipped under its name."""
    return method.replace(error_weights=tuple(_shipped_weights().get(entry_for(name, method), method.error_weights)))


def _novelty(cells: Array, weights: Array, axes: Axes, length: Scalar) -> Float[Array, "rows cols 1"]:
    """One far from all readings, and falling as they gather within ``length``."""
    down, right = (bell(axes[i][:, None] - cells[:, i], length) for i in (0, 1))
    return 1 / (1 + _READING_WEIGHT * (down * weights) @ right.T)[..., None]


def variance_terms(
    method: Reconstructor, ensemble: Ensemble, measurements: Measurements, axes: Axes, reach: Scalar = 1.0
) -> list[Float[Array, "... #bands"]]:
    """The ``TERMS`` at the rows and columns in ``axes``."""
    mean, (cells, _, sensed, *_), used = ensemble_mean(method, ensemble), measurements, measurements.used[:, None]
    count, per_band = jnp.maximum(used.sum(), 1), measurements.counts
    at_readings = mean.at(cells)
    power = (used * at_readings**2).sum(0) / count + _LEAST_POWER * measurements.level**2
    variation = (used * (at_readings - (used * at_readings).sum(0) / count) ** 2).sum(0) / count
    scatter = (misfit(mean, measurements) ** 2).sum(0) / jnp.maximum(per_band, 1)
    # A reading of bands that hold no power says little about the field.
    loudness = (sensed * power).sum(1) / (power.mean() + TINY)
    near, far = (_novelty(cells, loudness / (loudness + _QUIET), axes, length * reach) for length in (_NEAR, _FAR))

    here = mean.on(axes).dense()
    rows, cols = axes
    slope = (mean.on((rows + 2, cols)).dense() - mean.on((rows - 2, cols)).dense()) ** 2
    slope += (mean.on((rows, cols + 2)).dense() - mean.on((rows, cols - 2)).dense()) ** 2
    own = jax.vmap(method.variance)(ensemble.members)
    return [
        jnp.zeros(1) if own is None else weighted_sum(own, ensemble.weights).on(axes).dense(),
        ensemble_spread(method, ensemble, axes),
        near * variation,
        far * (power + scatter),
        jnp.sqrt(near) * slope,
        power / count,
        here**2 / (1 + per_band) ** 2,
        (per_band == 0) * power.max(),
        scatter * jnp.sqrt(near),
        far**3 * power,
    ]


def map_variance(
    method: Reconstructor, ensemble: Ensemble, measurements: Measurements, axes: Axes, reach: Scalar = 1.0
) -> Float[Array, "rows cols bands"]:
    """The sum of the ``TERMS``, with the method's ``error_weights``.

    Args:
        method: the reconstructor, whose ``members`` give the reach of each member.
        ensemble: from ``init_ensemble`` or ``update_ensemble``.
        measurements: every reading so far.
        axes: the rows and the columns at which it is wanted.
        reach: that the ensemble was begun with.

    Returns:
        The calibrated variance: 90 % of errors lie within 1.645 of its root.
    """
    terms = variance_terms(method, ensemble, measurements, axes, reach)
    weights = method.error_weights or UNCALIBRATED
    # A term of weight zero is never computed.
    total = sum(weight * term for weight, term in zip(weights, terms) if weight)
    return jnp.broadcast_to(total, (len(axes[0]), len(axes[1]), measurements.values.shape[1]))
