"""Kriging of a few hundred points: in one patch of a large job, and as the yardstick of a cross-validation.

It is in NumPy, since tracing it would take longer than most jobs spend in it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack
from scipy.special import softmax

from specarto_jax.numerics.grids import linear_weights
from specarto_jax.numerics.staging import side_by_side

_DOUBT = np.array([3.0, 0.7, 3.0])  # of the logarithms of the roughness, the length and the nugget
_SETTLED_GAIN, _MOST_STEPS, _LONGEST_STEP = 1.0, 8, 1.5
_LOCAL_FACTORS = (0.06, 0.4, 1.0, 3.5)  # on the roughness: a patch may be all floor, or full of edges
_LOCAL_LOG_PRIOR = (-4.0, -1.0, 0.0, -2.5)
_VARIANCE_SIDE = 20  # most points on a side at which the variance is found
_JITTER, _LEAST_LEFT = 3e-5, 1e-4  # of the sill: what float32 needs
_FARTHEST = 30.0  # lengths. Beyond it a correlation would underflow, which is slow
Gram = Float[np.ndarray, "points points"]


class Patch(NamedTuple):
    cells: Float[np.ndarray, "points 2"]
    values: Float[np.ndarray, " points"]
    twin: Float[np.ndarray, " points"]  # other values, to be kriged with the same weights
    shares: Float[np.ndarray, " points"]  # of the nugget that each has

    @property
    def distances(self) -> Gram:
        return _distances(self.cells[:, 0], self.cells[:, 1], self.cells)

    def noise(self, nugget: float, sill: float) -> Float[np.ndarray, " points"]:
        """Each point's own variance, as a share of the sill."""
        return np.float32(nugget / sill) * self.shares


class Variogram(NamedTuple):
    """A covariance of ``roughness · length · exp(−distance / length)``, and the variance of one reading."""

    roughness: float
    length: float
    nugget: float

    @property
    def sill(self) -> float:
        return self.roughness * self.length


def _distances(rows: np.ndarray, cols: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """From places whose ``rows`` and ``cols`` broadcast together, to each of ``cells``."""
    down, right = ((at[..., None] - axis) ** 2 for at, axis in zip((rows, cols), cells.T))
    return np.sqrt(squares := down + right, out=squares).reshape(-1, len(cells))


def _correlation(distances: np.ndarray, length: float) -> np.ndarray:
    exponents = distances * np.float32(-1 / length)
    return np.exp(np.clip(exponents, -_FARTHEST, 0, out=exponents), out=exponents)


def _root(correlation: Gram, noise: Float[np.ndarray, " points"]) -> Gram:
    """The lower Cholesky factor of ``correlation + diag(noise)``."""
    gram = correlation.copy()
    gram.flat[:: len(gram) + 1] += noise + _JITTER
    root, failed = lapack.spotrf(gram.T, lower=True, overwrite_a=True)
    return _root(correlation, 2 * noise + 10 * _JITTER) if failed and noise.min() < 1 else root


def _score(
    patch: Patch, distances: Gram, variogram: Variogram
) -> tuple[Float[np.ndarray, " 3"], Float[np.ndarray, "3 3"]]:
    """Slope and average information of the restricted log likelihood, in the logarithms of the settings."""
    correlation, noise = _correlation(distances, variogram.length), patch.noise(variogram.nugget, variogram.sill)
    inverse = lapack.strtri(_root(correlation, noise), lower=True)[0]
    constant = (precision := inverse.T @ inverse).sum(1)
    precision -= np.outer(constant, constant / constant.sum())
    weights = precision @ patch.values / np.float32(variogram.sill**0.5)
    slopes = correlation, correlation * (1 + distances / np.float32(variogram.length))
    pushed = np.array([*(slope @ weights for slope in slopes), noise * weights])
    by_chance = [*(np.vdot(precision, slope) for slope in slopes), noise @ precision.diagonal()]
    return (pushed @ weights - by_chance) / 2, pushed @ precision @ pushed.T / 2


def fit_patches(patches: Sequence[Patch], expected: Variogram, start: Variogram | None = None) -> Variogram:
    """The one covariance under which several patches together are likeliest. A ``start`` only shortens the search."""
    usual, logs = np.log(expected), np.log(start or expected)
    scorers = [partial(_score, patch, patch.distances) for patch in patches]
    for _ in range(_MOST_STEPS):
        scores = side_by_side([partial(scorer, Variogram(*np.exp(logs))) for scorer in scorers])
        slope, curvature = map(sum, zip(*scores))
        slope = slope - (logs - usual) / _DOUBT**2
        step = np.nan_to_num(np.linalg.solve(curvature + np.diag(_DOUBT**-2), slope))
        step *= min(1, _LONGEST_STEP / (np.abs(step).max() + 1e-9))
        logs = logs + step
        if step @ slope / 2 <= _SETTLED_GAIN:
            break
    return Variogram(*np.exp(logs).tolist())


def _local_sill(patch: Patch, correlation: Gram, variogram: Variogram) -> float:
    """Between the likeliest few."""

    def log_likelihood(sill: float) -> float:
        root = _root(correlation, patch.noise(variogram.nugget, sill))
        whitened = lapack.strtrs(root, patch.values, lower=True)[0]
        return -(whitened @ whitened / sill + len(root) * np.log(sill)) / 2 - np.log(root.diagonal()).sum()

    sills = variogram.sill * np.array(_LOCAL_FACTORS)
    logs = np.nan_to_num([log_likelihood(sill) for sill in sills], nan=-1e30) + _LOCAL_LOG_PRIOR
    return float(np.exp(softmax(logs / 2) @ np.log(sills)))


def krige_patch(patch: Patch, variogram: Variogram, stride: int, side: int) -> Float[np.ndarray, "4 side side"]:
    """On a lattice from the origin: the values kriged, the twin too, their variance, and its share of the sill."""

    def correlation_with(axis: np.ndarray) -> np.ndarray:
        axis = axis.astype(np.float32)
        return _correlation(_distances(axis[:, None], axis, patch.cells), variogram.length)

    correlation = _correlation(patch.distances, variogram.length)
    sill, few = _local_sill(patch, correlation, variogram), min(side, _VARIANCE_SIDE)
    inverse = lapack.strtri(_root(correlation, patch.noise(variogram.nugget, sill)), lower=True)[0]
    weights = inverse.T @ (inverse @ np.stack([patch.values, patch.twin], 1))
    kriged = ((cross := correlation_with(stride * np.arange(side))) @ weights).T.reshape(2, side, side)

    cross = cross if few == side else correlation_with(stride * np.linspace(0, side - 1, few))
    left = np.maximum(1 - ((cross @ inverse.T) ** 2).sum(1), _LEAST_LEFT).reshape(few, few)
    enlarging = linear_weights(np.linspace(0, few - 1, side), few)
    return np.stack([*kriged, sill * (left := enlarging @ left @ enlarging.T), left])


def krige_places(
    patches: Sequence[Patch], variograms: Sequence[Variogram], places: Float[np.ndarray, "places 2"]
) -> Float[np.ndarray, "places patches"]:
    """Ordinary kriging, about an unknown constant and not about zero, of patches that all have the same cells."""
    rows, cols = places.T.astype(np.float32)
    between, to_places = patches[0].distances, _distances(rows, cols, patches[0].cells)

    def kriged(patch: Patch, variogram: Variogram) -> Float[np.ndarray, " places"]:
        root = _root(_correlation(between, variogram.length), patch.noise(variogram.nugget, variogram.sill))
        ones, weights = lapack.spotrs(root, np.stack([np.ones_like(patch.values), patch.values], 1), lower=True)[0].T
        constant = weights.sum() / ones.sum()
        return constant + _correlation(to_places, variogram.length) @ (weights - constant * ones)

    return np.stack(list(map(kriged, patches, variograms)), 1)
