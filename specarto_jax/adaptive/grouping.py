"""Which bands share emitters: those whose readings move together."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.adaptive.screening import Screening
from specarto_jax.types import EXACT, Measurements

ALONE = -1
_CORRELATIONS = (0.5, 0.75, 0.95)  # that two bands' errors may have if they share an emitter
_HIGHEST_CORRELATION = 0.98  # keeps the transformation finite for bands that are copies
_INDEPENDENT_SHARE = 0.6  # of the readings: neighbours' errors are not independent
_MOST_LEVEL_READINGS = 6  # nor are the levels themselves, by far
_ALIKE_SHARE = 0.1  # of two bands' variance that is left in their difference if they share an emitter
_NOISE_IN_A_MISS = 1.3  # a reading's own, and a little of its neighbours'
_FAR_LOG_ODDS = -8.0  # that two bands share one when they are not neighbours
_WIDE_AIR = 0.4  # share of linked neighbours beyond which the air may hold just a few wide signals
_USUAL_LINKS, _PRIOR_PAIRS = 0.3, 1.5  # imagined pairs of neighbours, and the links among them
_LINK_MARGIN = 1.0  # in log odds: a false link costs more than a missed one
_FLAT, _SHARP_STEP_DB, _PLAINLY_APART = 0.1, 8.0, -6.0  # a chance of varying; a step in level; a log Bayes factor
_SHARP_EDGES = 2  # that rule out wide air
_ENOUGH_TOGETHER = 15  # readings of two bands by which to tell whether they are linked
_LEAST_SIGNAL_SHARE = 0.1  # of a miss, however large the noise seems
_SHARE_ROUNDS = 4
Pairs = Float[Array, "bands bands"]


def same_group(groups: Int[Array, " bands"]) -> Pairs:
    return (groups == groups[:, None]) * (groups != ALONE) * 1.0


def _products(first: Array, second: Array) -> Pairs:
    return jnp.matmul(first.T, second, precision=EXACT)


def _errors_agree(readings: Measurements, screening: Screening) -> Pairs:
    """Log Bayes factor from the correlation of what neighbouring places do not predict, by Fisher's transformation."""
    sensed = readings.sensed * 1.0
    errors = sensed * (readings.values - screening.predicted) / jnp.sqrt(screening.miss + 1e-9)
    errors /= jnp.sqrt(1 + errors**2 / 2)  # so that one peak cannot decide
    squares = _products(errors**2, sensed)
    correlation = _products(errors, errors) / jnp.sqrt(squares * squares.T + 1e-9)
    seen = jnp.arctanh(_HIGHEST_CORRELATION * correlation)
    precision = _INDEPENDENT_SHARE * jnp.maximum(_products(sensed, sensed) - 3, 0)
    not_noise = jnp.sqrt(
        jnp.clip(1 - _NOISE_IN_A_MISS * screening.noise / (screening.miss + 1e-9), _LEAST_SIGNAL_SHARE, 1)
    )
    expected = jnp.arctanh(jnp.array(_CORRELATIONS)[:, None, None] * jnp.outer(not_noise, not_noise))
    return jax.nn.logsumexp(precision * expected * (seen - expected / 2), 0) - jnp.log(len(_CORRELATIONS))


def _levels_agree(readings: Measurements, screening: Screening) -> Pairs:
    """Log Bayes factor from how steady the difference of two bands is. It needs only a few readings of both."""
    sensed = readings.sensed * 1.0
    centred, count = sensed * (readings.values - screening.level), _products(sensed, sensed)
    sums, squares = _products(centred, sensed), _products(centred**2, sensed)
    spread = squares + squares.T - 2 * _products(centred, centred) - (sums - sums.T) ** 2 / jnp.maximum(count, 1)
    spread /= jnp.maximum(count - 1, 1)
    # Many readings tell the noise from the rest.
    noise = 2 * screening.noise
    unsure = noise * jnp.minimum(jnp.sqrt(_MOST_LEVEL_READINGS / (count + 1e-9)), 1)
    signal = jnp.maximum(screening.scatter + screening.scatter[:, None] - noise, 0)
    apart, alike = signal + unsure, _ALIKE_SHARE * signal + unsure
    each = jnp.log(apart / alike) - (jnp.maximum(spread - noise, -unsure) + unsure) * (1 / alike - 1 / apart)
    return jnp.clip(count - 1, 0, _MOST_LEVEL_READINGS) * jnp.maximum(each, -1) / 2


def _components(linked: Bool[Array, "bands bands"]) -> Int[Array, " bands"]:
    """The lowest band that each is linked to by some chain."""
    reach = (linked | jnp.eye(len(linked), dtype=bool)) * 1.0
    for _ in range((len(linked) - 1).bit_length()):
        reach = jnp.minimum(reach @ reach, 1)
    return jnp.argmax(reach > 0, 1)


def _linked_share(evidence: Pairs, neighbours: Bool[Array, "bands bands"]) -> Float[Array, ""]:
    """How usual it is on this air for neighbouring bands to be linked, by expectation–maximisation."""
    share = jnp.float32(_USUAL_LINKS / _PRIOR_PAIRS)
    for _ in range(_SHARE_ROUNDS):
        chances = jax.nn.sigmoid(evidence + logit(share)) * neighbours
        share = (chances.sum() / 2 + _USUAL_LINKS) / (neighbours.sum() / 2 + _PRIOR_PAIRS)
    return share


def _sharp_edges(screening: Screening, evidence: Pairs) -> Int[Array, ""]:
    """Between neighbouring bands: one is flat and far from the other, or both vary and plainly not together."""
    least_varied = jnp.minimum(screening.varied[1:], screening.varied[:-1])
    to_flat = (least_varied < _FLAT) & (jnp.abs(jnp.diff(screening.level)) > _SHARP_STEP_DB)
    to_another = (least_varied > 0.5) & (jnp.diagonal(evidence, 1) < _PLAINLY_APART)
    return ((to_flat | to_another) & (screening.readings[1:] > 0) & (screening.readings[:-1] > 0)).sum()


def group_bands(readings: Measurements, screening: Screening) -> tuple[Int[Array, " bands"], Bool[Array, ""]]:
    """For each band the first band of its group, or ``ALONE``; and whether all bands may be one group after all."""
    index, varied = jnp.arange(len(screening.level)), screening.varied > 0.5
    both, adjacent = varied & varied[:, None], jnp.abs(index - index[:, None]) == 1
    evidence = _errors_agree(readings, screening) + _levels_agree(readings, screening)
    share = _linked_share(evidence, both & adjacent)
    labels = _components(both & (evidence + jnp.where(adjacent, logit(share) - _LINK_MARGIN, _FAR_LOG_ODDS) > 0))
    sizes = (labels == labels[:, None]).sum(1)

    # A narrow receiver never reads the lobes of one wide signal together, so nothing can link them. But they fade
    # out band by band, whereas carriers end sharply.
    unmet = (_products(readings.sensed * 1.0, readings.sensed * 1.0) < _ENOUGH_TOGETHER) & (screening.readings > 0)
    several_groups = ((labels != 0) & (screening.readings > 0)).any()
    maybe_wide = (share > _WIDE_AIR) & (unmet & varied[:, None]).any() & several_groups
    return jnp.where(sizes > 1, labels, ALONE), maybe_wide & (_sharp_edges(screening, evidence) < _SHARP_EDGES)
