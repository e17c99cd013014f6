"""The yardstick of the benchmarks in decibels: ordinary kriging in NumPy, with its settings fitted band by band."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist


def krige_at(cells: np.ndarray, values: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """An exponential covariance whose length and nugget have the greatest likelihood."""
    apart, count, side = cdist(cells, cells), len(values), np.ptp(np.vstack([cells, queries]), axis=0).max() + 1

    def solved(logs: np.ndarray) -> tuple[float, float, np.ndarray]:
        factor = cho_factor(np.exp(-apart / np.exp(logs[0])) + np.exp(logs[1]) * np.eye(count))
        ones, weights = cho_solve(factor, np.stack([np.ones(count), values], 1)).T
        mean = weights.sum() / ones.sum()
        weights = weights - mean * ones
        return count * np.log(weights @ (values - mean) + 1e-12) + 2 * np.log(factor[0].diagonal()).sum(), mean, weights

    start, bounds = np.log([side / 4, 0.1]), np.log([(side / 20, 3 * side), (1e-4, 100)])
    best = minimize(lambda logs: solved(logs)[0], start, bounds=bounds, options={"maxiter": 12}).x
    _, mean, weights = solved(best)
    return mean + np.exp(-cdist(queries, cells) / np.exp(best[0])) @ weights


def krige_band(cells: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return krige_at(cells, values, np.argwhere(np.ones(shape))).reshape(shape)


def krige_bands(cells: np.ndarray, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A band that was never sensed gets the mean of all readings."""
    bands = [
        krige_band(cells[seen], band[seen], shape) if (seen := ~np.isnan(band)).any() else np.nanmean(values)
        for band in values.T
    ]
    return np.stack([np.broadcast_to(band, shape) for band in bands], -1)
