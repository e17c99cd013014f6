"""Where a transmitter stands, from the upper envelope of a flight's readings.

Each candidate place is scored by the evidence of ``antenna``'s model under correlated shadowing, for each kind of
antenna. Stretches that lie far below the best fit are drop-outs, and lose their say.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import expit, logsumexp, softmax

from specarto_jax.types import COVERED
from specarto_jax.volume.antenna import PLAIN, ROUND_FEATURES, SECTORED, UPRIGHT, Antenna, features
from specarto_jax.volume.stretches import Points, Stretches

STRETCHES = 200
_ANTENNAS, _ANTENNA_PRIOR = (UPRIGHT, SECTORED, PLAIN), (0.5, 0.45, 0.05)
# The usual shadowing, and that of open ground. Only its ratio to the scatter counts, since the overall scale is fitted.
_SHADOWING_DB, _SCATTER_DB = (4.0, 0.7), 2.5
_OPEN_GROUND_ODDS = -3.0  # log prior odds
_SHADOW_M, _SHADOW_SHARES = 25.0, (1 / 80, 1 / 6)  # its length, and the bounds on that as shares of the extent
_DROP_DB, _TRUSTED_DB, _SOFTNESS_DB = 9.0, 20.0, 2.0  # below the envelope; below the strongest reading, at first
_ENVELOPE = 0.7  # the quantile of the residuals that the envelope runs through
_FLOOR_DB, _FLOOR_SHARE = 1.5, 0.3  # so many stretches this near the weakest are at the receiver's noise floor
_SIDE, _CROWDING = 29, 3.0  # candidates on a side; they lie e to this power closer in the middle than at the rim
_OUTSIDE_SHARE = 0.2  # of the extent: the distance beyond the readings at which the prior begins to fall
_NAMED_PRIOR, _LEAST_ODDS, _LEAST_STRETCHES = 0.9, 3.0, 6
_MODEL_DOUBT = 0.35  # of the slant from the antenna to the lowest flight: no real pattern is one of the three
_WIDENING = 1.25  # of the radius, since shadows may be longer than is assumed; set on simulated flights
_IMAGINED = 2.0  # squared residuals that are added, so that the fitted scale cannot vanish
_RIDGE = 0.01  # of the fit by which that scale is first found
_ROUNDS = 2
_TAIL_POWER = 1.5  # of the prior beyond the readings: over one, so that it has a finite mass
_LEAST_SAY, _FLOORED_SAY = 1e-5, 0.3  # squared, of any stretch; of one at the floor
_LOW_SHARE, _ALL_FLAT = 0.1, 0.95  # of the stretches: the weakest or the lowest; so many at one level show no floor
_NEAREST_SHARE = 1 / 200  # of the extent, within which the level rises no further
_STRONGEST, _MEDIAN_STEPS, _LATTICES = 5, 10, 2  # stretches about which the search begins; its steps
_WELL_SPREAD, _RING = 0.15, 8  # the likeliest place's share on a lattice that is fine enough; the places about one
Weights = Float[np.ndarray, " points"]


class Fix(NamedTuple):
    place: Float[np.ndarray, " 3"]
    radius_m: float  # over the ground, that holds it nine times in ten; zero if it was named
    null: float  # the chance that it has a null overhead


class _Candidates(NamedTuple):
    places: Points
    log_prior: Float[np.ndarray, " places"]
    named: int = 0  # how many at the end


def _around(centre: np.ndarray, reach: float, heights: np.ndarray, stretches: Stretches) -> _Candidates:
    """A lattice that is fine in the middle. The prior is even over the readings, and has a heavy tail beyond them."""
    axis = reach * np.sinh(np.linspace(-_CROWDING, _CROWDING, _SIDE)) / np.sinh(_CROWDING)
    places = np.stack(np.meshgrid(centre[0] + axis, centre[1] + axis, heights, indexing="ij"), -1).reshape(-1, 3)
    areas = np.repeat(np.outer(np.gradient(axis), np.gradient(axis)), len(heights)) / len(heights)
    low, high = stretches.points[:, :2].min(0), stretches.points[:, :2].max(0)
    outside = np.hypot(*np.maximum(np.maximum(low - places[:, :2], places[:, :2] - high), 0).T)
    tail = 1 + (outside / (_OUTSIDE_SHARE * stretches.extent_m)) ** 2
    return _Candidates(places, np.log(areas / (2 * stretches.extent_m**2)) - _TAIL_POWER * np.log(tail))


def _with_named(candidates: _Candidates, named: Points, heights: np.ndarray) -> _Candidates:
    if not len(named):
        return candidates
    places = np.repeat(named, len(heights), 0)
    places[:, 2] = np.where(np.isnan(places[:, 2]), np.tile(heights, len(named)), places[:, 2])
    priors = candidates.log_prior + np.log(1 - _NAMED_PRIOR), np.full(len(places), np.log(_NAMED_PRIOR / len(places)))
    return _Candidates(np.vstack([candidates.places, places]), np.concatenate(priors), len(places))


class _Judge:
    """Scores places against the stretches' tops, each of which has a ``say`` from 0 to 1."""

    def __init__(self, stretches: Stretches, say: Weights, shadowing_db: float = _SHADOWING_DB[0]) -> None:
        shadowing = shadowing_db**2 * np.exp(-cdist(stretches.points, stretches.points) / _shadow_m(stretches))
        covariance = shadowing + np.diag(_SCATTER_DB**2 / (say**2 + _LEAST_SAY))
        whitener = solve_triangular(np.linalg.cholesky(covariance), np.eye(len(say)), lower=True)
        constant = whitener.sum(1) / np.linalg.norm(whitener.sum(1))
        self._whitener = (whitener - np.outer(constant, constant @ whitener)).astype(np.float32)
        self._log_det = 2 * np.log(np.diag(whitener)).sum() - 2 * np.log(np.linalg.norm(whitener.sum(1)))
        self._stretches, self._count = stretches, say.sum()
        self._values = self._whitener @ (stretches.tops - stretches.tops.mean()).astype(np.float32)

    def log_odds(self, candidates: _Candidates) -> float:
        """That there is a transmitter at any of them."""
        return float(logsumexp(self(candidates.places, (UPRIGHT, PLAIN), ROUND_FEATURES)[0] + candidates.log_prior))

    def log_evidence(self, candidates: _Candidates) -> float:
        """Less a constant that does not depend on the shadowing."""
        without = self._log_det - self._count * np.log(self._values @ self._values + _IMAGINED)
        return self.log_odds(candidates) + float(without) / 2

    def features(
        self, places: Float[np.ndarray, "places 3"], count: int | None
    ) -> Float[np.ndarray, "places features points"]:
        offsets = (self._stretches.points - places[:, None]).astype(np.float32)
        found = np.moveaxis(features(offsets, nearest_m(self._stretches), count), 0, 1)
        return np.ascontiguousarray(found - found.mean(2, keepdims=True))

    def __call__(
        self, places: Points, antennas: tuple[Antenna, ...], count: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log Bayes factor against no transmitter, by antenna and place, and the coefficients."""
        raw = self.features(places, count)
        whitened = (raw.reshape(-1, raw.shape[2]) @ self._whitener.T).reshape(raw.shape)
        gram, pull = (whitened @ whitened.mT).astype(float), (whitened @ self._values).astype(float)
        total, odds, coefficients = float(self._values @ self._values), [], []
        # The priors are in decibels, whereas all else is in units of the fitted scale.
        fitted = np.linalg.solve(gram + _RIDGE * np.eye(gram.shape[1]), pull[..., None])[..., 0]
        scale = np.sqrt((max(total - (pull * fitted).sum(1).max(), 0) + _IMAGINED) / self._count)
        for means, spreads in antennas:
            means, spreads = means[:count], spreads[:count] / scale
            precision, left = gram + np.diag(spreads**-2), pull - gram @ means
            change = np.linalg.solve(precision, left[..., None])[..., 0]
            misfit = np.maximum(total - (pull + left) @ means - (left * change).sum(1), 0)
            volume = np.linalg.slogdet(precision)[1] + 2 * np.log(spreads).sum()
            odds.append((self._count * np.log((total + _IMAGINED) / (misfit + _IMAGINED)) - volume) / 2)
            coefficients.append(means + change)
        return np.array(odds), np.array(coefficients)


def nearest_m(stretches: Stretches) -> float:
    return _NEAREST_SHARE * stretches.extent_m


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = np.argsort(values)
    return float(values[order][np.searchsorted(np.cumsum(weights[order]), share * weights.sum())])


def _above_floor(tops: np.ndarray) -> Weights:
    """At the floor a reading no longer falls with distance."""
    at_floor = tops < np.quantile(tops, _LOW_SHARE) + _FLOOR_DB
    return np.where(at_floor & (_FLOOR_SHARE < at_floor.mean() < _ALL_FLAT), _FLOORED_SAY, 1.0)


def _shadow_m(stretches: Stretches) -> float:
    return float(np.clip(_SHADOW_M, *np.multiply(_SHADOW_SHARES, stretches.extent_m)))


def _without_drop_outs(stretches: Stretches, candidates: _Candidates) -> _Judge:
    tops, audible = stretches.tops, _above_floor(stretches.tops)
    reach = max(_shadow_m(stretches), 2 * stretches.length_m)
    nearby = np.where(cdist(stretches.points, stretches.points) <= reach, tops, -np.inf).max(1)
    say = expit((tops - np.sort(tops)[-3] + _TRUSTED_DB) / _SOFTNESS_DB)
    say *= expit((tops - nearby + _DROP_DB) / _SOFTNESS_DB)
    for _ in range(_ROUNDS):
        judge = _Judge(stretches, say * audible)
        odds, coefficients = judge(candidates.places, (UPRIGHT, PLAIN), ROUND_FEATURES)
        kind, best = np.unravel_index(np.argmax(odds + candidates.log_prior), odds.shape)
        residuals = tops - coefficients[kind, best] @ judge.features(candidates.places[best, None], ROUND_FEATURES)[0]
        envelope = _quantile(residuals, say, _ENVELOPE)
        say = expit((residuals - envelope + _DROP_DB) / _SOFTNESS_DB)
    usual, smooth = (_Judge(stretches, say * audible, each) for each in _SHADOWING_DB)
    return smooth if smooth.log_evidence(candidates) + _OPEN_GROUND_ODDS > usual.log_evidence(candidates) else usual


def _summed_up(places: Points, weights: Weights, blur: float) -> tuple[np.ndarray, float]:
    """A centre between the posterior's mean and its median, and the radius that holds nine tenths of it."""
    centre = weights @ places
    for _ in range(_MEDIAN_STEPS):
        pull = weights / (np.hypot(*(places - centre)[:, :2].T) + blur)
        centre = pull @ places / pull.sum()
    return centre, _quantile(np.hypot(*(places - centre)[:, :2].T), weights, COVERED)


def locate(stretches: Stretches, heights: Float[np.ndarray, " heights"], named: Points) -> Fix | None:
    """``heights`` are those at which it may stand, and ``named`` the known transmitters, with NaN for no height.

    Returns ``None`` if the readings show no transmitter.
    """
    if len(stretches.tops) < _LEAST_STRETCHES:
        return None
    centre, reach = stretches.points[np.argsort(-stretches.tops)[:_STRONGEST]].mean(0), stretches.extent_m
    coarse = _with_named(_around(centre, reach, heights[[0, -1]], stretches), named, heights)
    judge = _without_drop_outs(stretches, coarse)
    # Drop-outs misplace a transmitter, but they also show that there is one: they grow with the distance from it.
    judges = judge, _Judge(stretches, np.ones(len(stretches.tops)))
    if not any(each.log_odds(coarse) > _LEAST_ODDS for each in judges):
        return None
    for _ in range(_LATTICES):
        candidates = _with_named(_around(centre, reach, heights, stretches), named, heights)
        log_mass = judge(candidates.places, _ANTENNAS)[0] + candidates.log_prior + np.log(_ANTENNA_PRIOR)[:, None]
        posterior = softmax(log_mass)
        weights, null = posterior.sum(0), 1 - float(posterior[-1].sum())
        if candidates.named and (each := weights[-candidates.named :].reshape(len(named), -1)).sum(1).max() > 0.5:
            best = each.sum(1).argmax()
            at_each_height = candidates.places[-candidates.named :].reshape(len(named), -1, 3)[best]
            return Fix(each[best] @ at_each_height / each[best].sum(), 0.0, null)
        centre, radius = _summed_up(candidates.places, weights, _OUTSIDE_SHARE * stretches.extent_m)
        if (by_place := weights[: _SIDE**2 * len(heights)].reshape(-1, len(heights)).sum(1)).max() < _WELL_SPREAD:
            break
        # The posterior is narrower than the lattice there.
        spacing = np.sort(np.hypot(*(candidates.places - candidates.places[by_place.argmax() * len(heights)])[:, :2].T))
        reach = 3 * max(radius, spacing[_RING * len(heights)])
    slant = abs(np.quantile(stretches.points[:, 2], _LOW_SHARE) - centre[2])
    return Fix(centre, float(np.hypot(_WIDENING * radius, _MODEL_DOUBT * slant) + nearest_m(stretches)), null)
