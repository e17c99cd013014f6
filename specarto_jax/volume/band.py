"""One band over x, y and height: whether it needs this model, and its fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist

from specarto_jax.volume.locating import STRETCHES, Fix, locate
from specarto_jax.volume.process import Process, fit_process
from specarto_jax.volume.stretches import Points, Stretches, Trace, stretches_of

_PATTERN_Z, _NEIGHBOURHOOD = 2.5, 0.12  # by which neighbours must agree for a band not to be flat; in extents
_FLAT_STRETCHES = 40  # are enough for a flat band
LEAST_FADING_DB = 1.0
_LEAST_READINGS, _FADING_GAIN = 60, 6.0  # to judge by; in −2 log posterior
_STRETCHES_AN_EXTENT = 36  # shorter ones predict measured flights no better
_SCATTER_DB = 2.2  # the median step from one reading to the next; a sharp edge now and then does not move it
_FLUTTER_DB, _FLUTTER_SHARE = 3.0, 0.25  # of the swing over half a stretch, beyond that from one reading to the next


class Masts(NamedTuple):
    """What is known of the transmitters before any reading."""

    heights: Float[np.ndarray, " heights"]  # at which one may stand
    named: Points


class BandFit(NamedTuple):
    process: Process
    fix: Fix | None


def _varies(stretches: Stretches) -> bool:
    """Neighbouring stretches lie on the same side of the mean more often than by chance."""
    away = stretches.means - stretches.means.mean()
    near = np.exp(-cdist(stretches.points, stretches.points) / (_NEIGHBOURHOOD * stretches.extent_m))
    np.fill_diagonal(near, 0)
    near -= near.mean() * (1 - np.eye(len(near)))
    return bool(away @ near @ away > _PATTERN_Z * np.sqrt(2 * away**2 @ near**2 @ away**2))


def fades(trace: Trace, masts: Masts) -> bool:
    """Whether the readings fade together in time, so that a map that took them one by one would draw the fading.

    A street that runs along a pass looks like slow fading, so that counts only where readings also scatter widely.
    """
    if trace.progress is None or len(trace.values) < _LEAST_READINGS:
        return False
    values, stretches = trace.values[np.argsort(trace.progress, kind="stable")], stretches_of(trace, STRETCHES)
    lags = 1, max(len(values) // (2 * len(stretches.means)), 1)
    quick, slow = (np.mean((values[lag:] - values[:-lag]) ** 2) / 2 for lag in lags)
    if slow - quick > max(_FLUTTER_DB**2, _FLUTTER_SHARE * quick):
        return True
    if np.median(np.abs(np.diff(values))) < _SCATTER_DB or not _varies(stretches):
        return False
    fix = locate(stretches, *masts)
    fading, steady = fit_process(stretches, fix), fit_process(stretches, fix, with_fading=False)
    return bool(fading.fading_db > LEAST_FADING_DB and fading.cost < steady.cost - _FADING_GAIN)


def fit_band(trace: Trace, masts: Masts, most: int) -> BandFit:
    """From at most ``most`` stretches."""
    varies = _varies(coarse := stretches_of(trace, STRETCHES))
    fix = locate(coarse, *masts) if varies else None
    if trace.progress is not None:
        most = int(
            np.clip(len(coarse.means) * coarse.length_m * _STRETCHES_AN_EXTENT / coarse.extent_m, STRETCHES, most)
        )
    return BandFit(fit_process(stretches_of(trace, most if varies else _FLAT_STRETCHES), fix), fix)
