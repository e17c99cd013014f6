"""Shadowing about an unknown constant: a process of covariance ``roughness · length · exp(−distance / length)``.

Readings settle the roughness, which is the variogram's slope at zero, far better than the sill or the length.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax import gp
from specarto_jax.numerics.gaussian_process import Samples


class Shadowing(NamedTuple):
    roughness: Float[Array, ""]  # variance per cell of distance
    length: Float[Array, ""]  # cells
    nugget: Float[Array, ""]  # variance of one reading

    @property
    def sill(self) -> Float[Array, ""]:
        return self.roughness * self.length

    def between(self, distance: Array) -> Array:
        return self.sill * jnp.exp(distance * (-1 / self.length))

    def covariance(self, distances: gp.Gram, samples: Samples) -> gp.Gram:
        """Return that of the samples, with their noise."""
        return self.between(distances) + jnp.diag(samples.variance + self.nugget * samples.nugget_share)

    def logs(self) -> Float[Array, " 3"]:
        return jnp.log(jnp.stack(self))

    @classmethod
    def from_logs(cls, logs: Float[Array, " 3"]) -> Shadowing:
        return cls(*jnp.exp(logs))
