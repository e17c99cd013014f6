"""The part of the grid in which an update works."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped

from specarto_jax.types import Axes, Measurements


class Window(NamedTuple):
    """A rectangle of fixed shape at a place that is known only at run time."""

    corner: Int[Array, " 2"]
    shape: tuple[int, ...]

    def axes(self) -> Axes:
        return self.corner[0] + jnp.arange(self.shape[0]), self.corner[1] + jnp.arange(self.shape[1])

    def cut(self, grids: Shaped[Array, "*lead rows cols"]) -> Shaped[Array, "*lead window_rows window_cols"]:
        return jax.lax.dynamic_slice(grids, self._start(grids), grids.shape[:-2] + self.shape)

    def paste(self, grids: Shaped[Array, "*lead rows cols"], part: Array) -> Shaped[Array, "*lead rows cols"]:
        return jax.lax.dynamic_update_slice(grids, part, self._start(grids))

    def _start(self, grids: Array) -> list[Array | int]:
        return [0] * (grids.ndim - 2) + list(self.corner)


def window_around_fresh(measurements: Measurements, shape: tuple[int, ...], side: int | None) -> Window:
    """A square of ``side`` cells centred on the new readings, or the whole grid for ``None``."""
    if side is None:
        return Window(jnp.zeros(2, int), shape)
    fresh, cells = (measurements.fresh & measurements.used)[:, None], measurements.cells
    centre = (jnp.where(fresh, cells, max(shape)).min(0) + jnp.where(fresh, cells, 0).max(0)) / 2
    size = tuple(min(side, length) for length in shape)
    return Window(jnp.clip(jnp.floor(centre - side / 2).astype(int) + 1, 0, jnp.array(shape) - jnp.array(size)), size)
