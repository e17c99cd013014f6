"""A signal over a noise floor, in decibels: what is read is their sum as power."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.types import NEPER_DB, Scalar

NO_FLOOR_DB = -1e4
_NODES, _NODE_SPAN = 24, 4.0  # of the quadrature, and how many standard deviations it covers each way
_DEEPEST_DB = 30.0  # below the floor, where a signal adds nothing that could be read
_VAGUEST_DB = 25.0  # a reading at the floor says at least this much of the signal
# Three-point Gauss–Hermite rule.
_POINTS, _WEIGHTS = np.array([-(3**0.5), 0, 3**0.5], np.float32), np.array([1, 4, 1], np.float32) / 6
_LARGEST_NEPERS = 40  # of a ratio of powers whose exponential is taken, which float32 must hold
_SUREST = 1e-3  # a level's least variance, as a share of its reading's


def over_floor(signal: Array, floor: Array | float) -> Array:
    """``10 log₁₀(10^(signal / 10) + 10^(floor / 10))``."""
    gap = jnp.minimum(jnp.abs(signal - floor) / NEPER_DB, _LARGEST_NEPERS)
    return jnp.maximum(signal, floor) + NEPER_DB * jnp.log(1 + jnp.exp(-gap))


def less_floor(level: Array, floor: Array | float) -> Array:
    """The signal that gives this level; a very weak one if the level is not above the floor."""
    share = 1 - jnp.exp(jnp.clip((floor - level) / NEPER_DB, -_LARGEST_NEPERS, 0))
    return jnp.maximum(level, floor) + NEPER_DB * jnp.log(jnp.maximum(share, 10 ** (-_DEEPEST_DB / 10)))


def heard(mean: Array, variance: Array, floor: Scalar) -> tuple[Array, Array]:
    """Mean and variance of the level, for a Gaussian signal."""
    levels = [over_floor(mean + point * jnp.sqrt(variance), floor) for point in _POINTS]
    level = sum(weight * each for weight, each in zip(_WEIGHTS, levels))
    spread = sum(weight * (each - level) ** 2 for weight, each in zip(_WEIGHTS, levels))
    return jnp.asarray(level), jnp.asarray(spread)


def signal_readings(
    levels: Float[Array, " readings"],
    noise: Float[Array, " readings"],
    floor: Scalar,
    expected: tuple[Float[Array, " readings"], Float[Array, " readings"]],
) -> tuple[Float[Array, " readings"], Float[Array, " readings"]]:
    """Gaussian readings of the signal alone that stand for these noisy levels: a step of expectation propagation.

    ``expected`` is the signal's mean and variance at each reading, from all the others. Returns each value, and the
    variance that it has beyond ``noise``: none far above the floor, and much at it.
    """
    (mean, variance), reach = expected, _NODE_SPAN * jnp.sqrt(noise)
    highest = less_floor(jnp.maximum(levels, floor) + reach, floor)
    drowned = jnp.minimum(mean, highest) - _NODE_SPAN * jnp.sqrt(variance)
    lowest = jnp.where(levels - reach > floor, less_floor(levels - reach, floor), drowned)
    nodes = lowest + (highest - lowest) * jnp.linspace(0, 1, _NODES)[:, None]
    # Both act on the reading's own noise, so the expectation is made at least as vague as the nodes are apart.
    variance = jnp.maximum(variance, ((highest - lowest) / _NODES) ** 2)
    costs = (over_floor(nodes, floor) - levels) ** 2 / noise + (nodes - mean) ** 2 / variance
    weights = jax.nn.softmax(-costs / 2, 0)
    joint_mean = (weights * nodes).sum(0)
    joint_variance = (weights * (nodes - joint_mean) ** 2).sum(0) + _SUREST * noise
    own_variance = 1 / jnp.maximum(1 / joint_variance - 1 / variance, _VAGUEST_DB**-2)
    values = mean + (joint_mean - mean) * (1 + own_variance / variance)
    # Clear of the floor the answer is known, and a reading far from what was expected would fall off the nodes.
    clear = levels - 2 * reach > floor
    direct = less_floor(levels, floor)
    gain = jnp.exp(jnp.minimum(2 * (levels - direct) / NEPER_DB, _LARGEST_NEPERS / 2))
    values, own_variance = jnp.where(clear, direct, values), jnp.where(clear, gain * noise, own_variance)
    return values, jnp.maximum(own_variance - noise, 0)
