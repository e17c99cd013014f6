"""Bands of a finished map in decibels that no reading covers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from specarto_jax.adaptive.unsensed import fill_bands
from specarto_jax.mapping.result import Result
from specarto_jax.numerics.staging import stage

_fill_bands = stage("decibels")(fill_bands)


def with_unread_bands(result: Result, read: Bool[np.ndarray, " bands"]) -> Result:
    """Those that were not ``read`` are guessed from the others, as the default method guesses them."""
    if read.all():
        return result
    mean, variance = (np.moveaxis(each, -1, 0) for each in (result.mean, result.std**2))
    filled = _fill_bands(mean, variance, read, np.ones(mean.shape[1:], bool), True)  # type: ignore[arg-type]
    mean, variance = (np.moveaxis(np.asarray(each), 0, -1) for each in filled)
    return replace(result, mean=mean, std=np.sqrt(variance))
