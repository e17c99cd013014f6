"""A Gaussian process over x, y and height, about a transmitter's trend, beside noise that is correlated in time.

The covariance is a sum of terms ``variance · exp(−√Σ (distance / length)²)``, each over a few coordinates. Variances
and lengths maximise the likelihood under a log-normal prior, by Newton steps with the average information.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular
from scipy.spatial.distance import cdist

from specarto_jax.volume.antenna import PLAIN, ROUND_FEATURES, UPRIGHT, features
from specarto_jax.volume.locating import Fix, nearest_m
from specarto_jax.volume.stretches import Points, Stretches

Term = tuple[str, ...]  # the coordinates that it is over
FIELD: Term = ("ground", "height")
GAIN: Term = ("height",)  # flights on different days differ by a few decibels throughout
PATTERN: Term = ("bearing", "elevation")  # the antenna's lobes and the shadows near it, which all heights share
FADING: Term = ("progress",)  # is noise: it is fitted, but no part of the map
_USUAL_SHARE, _NUGGET_SHARE, _LEAST_VARIANCE = 0.15, 0.1, 1e-2  # of the values' variance; dB²
_VARIANCE_DOUBT, _LENGTH_DOUBT = 1.5, 0.8  # standard deviations of their logarithms
_TREND_SPREADS = np.array([4.0, 2.5, 1.5])  # wider than for locating, since the mean also falls where drop-outs grow
_LEVEL_VARIANCE = 100.0  # of the unknown constant, over the values' variance
_USUAL_FADING_M, _USUAL_RISE_M = 20.0, 40.0
_LONGEST_FADING = 0.125  # of the extent: what lasts longer along a pass is field, such as a street under it
_BLUR = 0.3  # of the radius
_UNSEEN_DB, _FEW_READINGS = 20.0, 4
_SETTLED, _MOST_STEPS, _JITTER = 0.2, 14, 1e-6
_PLACES_AT_ONCE = 4000
_USUAL_ANGLES = {"bearing": 0.6, "elevation": 0.2}  # radians across a lobe
_GROUND_SHARE, _HEIGHT_SHARE = 0.25, 0.1  # of the extent: the usual lengths over the ground and upward
Gram = Float[np.ndarray, "points points"]


def _coordinates(points: Points, fix: Fix | None, nearest: float) -> dict[str, np.ndarray]:
    found = {"ground": points[:, :2], "height": points[:, 2:]}
    if fix is None:
        return found
    towards = (offsets := points - fix.place) / (np.linalg.norm(offsets, axis=1, keepdims=True) + nearest)
    return found | {"bearing": towards[:, :2], "elevation": np.arcsin(towards[:, 2:])}


def _usual_lengths(stretches: Stretches) -> dict[str, float]:
    extent, fading = (
        stretches.extent_m,
        max(2 * stretches.length_m, min(_USUAL_FADING_M, _LONGEST_FADING * stretches.extent_m)),
    )
    height = min(_USUAL_RISE_M, _GROUND_SHARE * extent) ** 0.5 * (_HEIGHT_SHARE * extent) ** 0.5
    return {"ground": _GROUND_SHARE * extent, "height": height, "progress": fading} | _USUAL_ANGLES


class _Trend(NamedTuple):
    fix: Fix | None
    nearest_m: float
    centre: Float[np.ndarray, " features"]  # taken out of the features

    def at(self, points: Points) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "points features"]]:
        """The expected level, less a constant, and the change for one standard deviation of each coefficient."""
        if self.fix is None:
            return np.zeros(len(points)), np.zeros((len(points), 1))
        found, null = features(points - self.fix.place, self.nearest_m, ROUND_FEATURES).T - self.centre, self.fix.null
        means = null * UPRIGHT.means + (1 - null) * PLAIN.means
        return found @ means[:ROUND_FEATURES], found * _TREND_SPREADS * (1, null**0.5, null**0.5)


class Process(NamedTuple):
    """A fitted one."""

    terms: tuple[Term, ...]
    settings: tuple[Float[np.ndarray, " variance_and_lengths"], ...]  # of each term
    trend: _Trend
    coordinates: dict[str, np.ndarray]
    loadings: Float[np.ndarray, "points features"]
    level: float
    level_variance: float
    root: Gram
    weights: Float[np.ndarray, " points"]
    cost: float  # −2 log posterior

    @property
    def fading_db(self) -> float:
        return float(np.sqrt(self.settings[-1][0])) if self.terms[-1] == FADING else 0.0

    def predict(self, points: Points, with_variance: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Mean and variance of the field, which leaves out the fading and the noise."""
        starts = range(0, len(points), _PLACES_AT_ONCE)
        parts = [self._predict(points[start : start + _PLACES_AT_ONCE], with_variance) for start in starts]
        return np.concatenate([mean for mean, _ in parts]), np.concatenate([variance for _, variance in parts])

    def _predict(self, points: Points, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        (expected, loadings), there = self.trend.at(points), _coordinates(points, self.trend.fix, self.trend.nearest_m)
        cross, prior = loadings @ self.loadings.T + self.level_variance, (loadings**2).sum(1) + self.level_variance
        for term, (variance, *lengths) in zip(self.terms, self.settings):
            if term != FADING:
                scaled = (
                    np.hstack([each[name] / length for name, length in zip(term, lengths)])
                    for each in (there, self.coordinates)
                )
                cross, prior = cross + variance * np.exp(-cdist(*scaled)), prior + variance
        mean = self.level + expected + cross @ self.weights
        if not with_variance:
            return mean, np.zeros(0)
        explained = (solve_triangular(self.root, cross.T, lower=True, check_finite=False) ** 2).sum(0)
        return mean, np.maximum(prior - explained, _JITTER * _LEAST_VARIANCE)


def _split(logs: np.ndarray, terms: tuple[Term, ...]) -> tuple[np.ndarray, ...]:
    """Each term's variance and lengths. The nugget comes after them."""
    return tuple(np.split(np.exp(logs), np.cumsum([1 + len(term) for term in terms])))


def _covariance(
    logs: np.ndarray, terms: tuple[Term, ...], squares: dict[str, Gram], noise: np.ndarray
) -> tuple[Gram, list[Gram]]:
    """The sum of the terms and the nugget, and its slope in each setting's logarithm."""
    *settings, nugget = _split(logs, terms)
    total, slopes = np.diag(nugget * noise), []
    for term, (variance, *lengths) in zip(terms, settings):
        parts = [squares[name] / length**2 for name, length in zip(term, lengths)]
        distance = np.sqrt(sum(parts[1:], parts[0]))
        total += (covariance := variance * np.exp(-distance))
        per_distance = covariance / (distance + 1e-9)
        slopes += [covariance, *(per_distance * part for part in parts)]
    return total, [*slopes, np.diag(nugget * noise)]


def fit_process(stretches: Stretches, fix: Fix | None, with_fading: bool = True) -> Process:
    # The trend is drawn no sharper than the transmitter's place is known.
    points, nearest = stretches.points, float(np.hypot(nearest_m(stretches), _BLUR * (fix.radius_m if fix else 0)))
    coordinates = _coordinates(points, fix, nearest)
    terms = (FIELD, *[GAIN] * bool(np.ptp(points[:, 2]) > 0), *[PATTERN] * (fix is not None))
    if with_fading and stretches.progress is not None:
        terms, coordinates = (*terms, FADING), coordinates | {"progress": stretches.progress[:, None]}
    squares = {name: cdist(each, each, "sqeuclidean") for name, each in coordinates.items()}
    centre = np.zeros(0) if fix is None else features(points - fix.place, nearest, ROUND_FEATURES).mean(1)
    expected, loadings = (trend := _Trend(fix, nearest, centre)).at(points)
    level = float(np.mean(stretches.means - expected))
    # A few readings that happen to agree say little about how much the field varies elsewhere.
    unseen = _UNSEEN_DB**2 / (1 + (stretches.counts.sum() / _FEW_READINGS) ** 3)
    residuals, spread = stretches.means - expected - level, stretches.means.var() + unseen + _LEAST_VARIANCE
    fixed = loadings @ loadings.T + spread * (_LEVEL_VARIANCE + _JITTER * np.eye(len(points)))
    # The readings of one stretch fade together, so more than usual add nothing, and fewer lose little.
    noise = np.median(stretches.counts) / stretches.counts
    noise = noise if stretches.progress is None else np.sqrt(np.maximum(noise, 1))

    lengths = _usual_lengths(stretches)
    usual = np.log(
        [each for term in terms for each in (_USUAL_SHARE * spread, *map(lengths.__getitem__, term))]
        + [_NUGGET_SHARE * spread]
    )
    doubt = np.array(
        [each for term in terms for each in (_VARIANCE_DOUBT, *[_LENGTH_DOUBT] * len(term))] + [_VARIANCE_DOUBT]
    )
    logs, highest = usual, np.full(len(usual), np.inf)
    if FADING in terms:
        highest[-2] = np.log(max(_LONGEST_FADING * stretches.extent_m, lengths["progress"]))
    for steps_left in reversed(range(_MOST_STEPS)):
        covariance, slopes = _covariance(logs, terms, squares, noise)
        root = cholesky(covariance + fixed, lower=True, check_finite=False)
        weights, half = cho_solve((root, True), residuals), np.tril(lapack.dpotri(root, lower=True)[0])
        precision, pushed = half + np.tril(half, -1).T, np.array([slope @ weights for slope in slopes])
        rise = (pushed @ weights - [np.vdot(precision, slope) for slope in slopes]) / 2 - (logs - usual) / doubt**2
        free = (logs < highest) | (rise < 0)
        pushed, rise = pushed * free[:, None], rise * free
        step = np.linalg.solve(pushed @ precision @ pushed.T / 2 + np.diag(doubt**-2), rise)
        if step @ rise < _SETTLED or not steps_left:
            break
        logs = np.minimum(logs + step / max(np.abs(step).max(), 1), highest)
    cost = residuals @ weights + 2 * np.log(np.diag(root)).sum() + (((logs - usual) / doubt) ** 2).sum()
    return Process(
        terms,
        _split(logs, terms)[:-1],
        trend,
        coordinates,
        loadings,
        level,
        _LEVEL_VARIANCE * spread,
        root,
        weights,
        cost,
    )
