"""Moving between a grid and a coarser one over the same ground."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.types import Measurements


def coarse_shape(shape: tuple[int, ...], stride: int) -> tuple[int, ...]:
    return tuple(-(-side // stride) for side in shape)


def coarse_axes(shape: tuple[int, ...], stride: int) -> list[Float[Array, " _centres"]]:
    """Where the rows and the columns of a coarser grid lie, placed so that ``enlarge`` brings it back."""
    return [(jnp.arange(new) + 0.5) * old / new - 0.5 for new, old in zip(coarse_shape(shape, stride), shape)]


def coarse_cells(shape: tuple[int, ...], stride: int) -> tuple[Float[Array, "cells 2"], tuple[int, ...]]:
    """The centres of that grid's cells, and its shape."""
    coarse, (rows, cols) = coarse_shape(shape, stride), coarse_axes(shape, stride)
    return jnp.stack([jnp.repeat(rows, coarse[1]), jnp.tile(cols, coarse[0])], 1), coarse


def enlarge(
    grids: Float[Array, "*lead coarse_rows coarse_cols"], shape: tuple[int, ...]
) -> Float[Array, "*lead rows cols"]:
    return jax.image.resize(grids, grids.shape[:-2] + tuple(shape), "linear")


def shrink(
    grids: Float[Array, "*lead rows cols"], coarse: tuple[int, ...]
) -> Float[Array, "*lead coarse_rows coarse_cols"]:
    """The values at the centres of the coarse cells. At half the size, each is the mean of four."""
    if grids.shape[-2:] == (2 * coarse[0], 2 * coarse[1]):
        return sum(grids[..., row::2, col::2] for row in (0, 1) for col in (0, 1)) / 4  # type: ignore[return-value]
    return jax.image.resize(grids, grids.shape[:-2] + tuple(coarse), "linear", antialias=False)


def linear_weights(places: Float[np.ndarray, " places"], nodes: int) -> Float[np.ndarray, "places nodes"]:
    """The matrix that interpolates between nodes at 0, 1, …, and holds the value beyond them."""
    return np.maximum(1 - np.abs(np.clip(places, 0, nodes - 1)[:, None] - np.arange(nodes)), 0).astype(np.float32)


def gaussian_weights(count: int, spread: float) -> Float[np.ndarray, "count count"]:
    """Between the cells of a row. The tails are rounded to zero, since denormal numbers are slow."""
    return np.exp(-((np.arange(count)[:, None] - np.arange(count)) ** 2) / (2 * spread**2)).round(6)


def smoothed(grids: Float[Array, "*lead rows cols"], cells: float) -> Float[Array, "*lead rows cols"]:
    """By a Gaussian of this standard deviation."""
    down, right = (gaussian_weights(count, cells) for count in grids.shape[-2:])
    return (down / down.sum(1)[:, None]) @ grids @ (right / right.sum(1)[:, None]).T


def bin_readings(
    measurements: Measurements, shape: tuple[int, ...], coarse: tuple[int, ...]
) -> tuple[Float[Array, "coarse_rows coarse_cols bands"], Float[Array, "coarse_rows coarse_cols bands"]]:
    """The sum and the count of the readings in each coarse cell."""
    places = (measurements.cells + 0.5) * jnp.array(coarse) / jnp.array(shape)
    row, col = jnp.clip(places.astype(int), 0, jnp.array(coarse) - 1).T
    blank = jnp.zeros((*coarse, measurements.values.shape[1]))
    return blank.at[row, col].add(measurements.values), blank.at[row, col].add(measurements.sensed * 1.0)
