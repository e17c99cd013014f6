"""What the steps of the default method hand to each other."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.types import Factors, Sources

MOST_ON_A_CHANNEL = 4


class Finds(NamedTuple):
    """The emitters behind one field."""

    positions: Float[Array, "*fields on_a_channel 2"]
    radii: Float[Array, "*fields on_a_channel"]
    chances: Float[Array, "*fields on_a_channel"]

    @classmethod
    def none(cls, *lead: int) -> Finds:
        each = jnp.zeros((*lead, MOST_ON_A_CHANNEL))
        return cls(jnp.zeros((*each.shape, 2)), each, each)


class Estimate(NamedTuple):
    """A map of one field, or of each of several."""

    mean: Float[Array, "*fields rows cols"]
    variance: Float[Array, "*fields rows cols"]
    left_out: Float[Array, "*fields readings"]  # each reading as the others predict it
    noise: Float[Array, "*fields"]  # variance of a reading about the map

    @classmethod
    def blank(cls, shape: tuple[int, ...], readings: int, *lead: int) -> Estimate:
        grid = jnp.zeros((*lead, *shape))
        return cls(grid, grid, jnp.zeros((*lead, readings)), jnp.zeros(lead))


class Field(NamedTuple):
    estimate: Estimate
    finds: Finds
    edginess: Float[Array, "*fields"]  # how much heavier than a Gaussian's the tails of the left-out errors are

    @classmethod
    def blank(cls, shape: tuple[int, ...], readings: int) -> Field:
        return cls(Estimate.blank(shape, readings), Finds.none(), jnp.zeros(()))


class Analysis(NamedTuple):
    """The finished map of every band."""

    mean: Factors
    variance: Factors
    noise: Float[Array, ""]  # standard deviation of one reading
    sources: Sources


def along_bands(each: Array, like: Array) -> Array:
    """A value for each band, shaped to broadcast against an array whose first axis is the bands."""
    return each.reshape(-1, *[1] * (like.ndim - 1))
