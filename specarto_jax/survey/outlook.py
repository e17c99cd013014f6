"""The error to expect once more readings are taken.

Kriging variance grows in step with the distance to the nearest readings, so each place's present variance is scaled by
how much nearer the new ones would be.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from specarto_jax.numerics.grids import coarse_cells, enlarge
from specarto_jax.survey.lattice import Lattice
from specarto_jax.survey.surveyor import Surveyor, SurveyState
from specarto_jax.types import TINY, Scalar, squared_distances
from specarto_jax.uncertainty import map_variance

_MOST_PLACES = 14  # on a side, at which error is counted
_TELLING_NODES = 2.5  # from a reading, within which the map's variance says how rough the field is
_FINEST_SIDE = 100  # places at which a whole grid's outlook is found
Points = Float[Array, "_points 2"]


class Outlook(NamedTuple):
    """Nodes are flat."""

    influence: Float[Array, "nodes places"]  # of a reading at each node not yet read
    density: Float[Array, " places"]  # the influence of the readings so far
    stake: Float[Array, " places"]  # variance for each unit of distance from readings

    def error_after(self, visited: Float[Array, "routes nodes"]) -> Float[Array, " routes"]:
        return gap(self.density + visited @ self.influence) @ self.stake


def gap(density: Array) -> Array:
    """A soft distance to the nearest readings, in nodes."""
    return jax.lax.rsqrt(jnp.sqrt(density))


def influence(cells: Points, places: Points, step: int) -> Float[Array, "cells places"]:
    return 1 / (squared_distances(cells / step, places / step) + 1.0) ** 2


def faintest_density(lattice: Lattice) -> float:
    """With no reading at all, as if there were one across the whole map."""
    return sum(lattice.useful.shape) ** -4.0


def _density(state: SurveyState, places: Points, step: int, counted: Array | bool = True) -> Float[Array, " places"]:
    readings = state.measurements
    return (readings.used & counted) @ influence(readings.cells, places, step) + faintest_density(state.lattice)


def _pairs(rows: Array, cols: Array) -> Points:
    return jnp.stack([jnp.repeat(rows, len(cols)), jnp.tile(cols, len(rows))], 1) * 1.0


def _blocks(nodes: int) -> Float[np.ndarray, "places nodes"]:
    """Which nodes along an axis each place stands for."""
    block = np.arange(nodes) // -(-nodes // _MOST_PLACES)
    return (block == np.arange(block[-1] + 1)[:, None]).astype(np.float32)


def error_by_place(
    surveyor: Surveyor, state: SurveyState
) -> tuple[Points, Float[Array, " places"], Float[Array, "places bands"]]:
    """The places at which error is counted, how many useful nodes each stands for, and the sum of their variances."""
    lattice = state.lattice
    down, right = map(_blocks, lattice.useful.shape)
    places = _pairs(*(block @ axis / block.sum(1) for block, axis in zip((down, right), lattice.axes)))
    variance = map_variance(surveyor.method, state.ensemble, state.measurements, lattice.axes, surveyor.reach)
    error = jnp.einsum("ai,bj,ijk->abk", down, right, jnp.nan_to_num(variance) * lattice.useful[..., None])
    return places, (down @ lattice.useful @ right.T).ravel(), error.reshape(len(places), -1)


def stakes(roughness: Array, gaps: Array, area: Array, evenness: Scalar, heard: Array | bool = True) -> Array:
    """Each place's roughness over the usual. Far from every reading, it is taken to be as usual."""
    known = jnp.exp(-((gaps / _TELLING_NODES) ** 4)) * heard
    usual = (known * roughness).sum() / ((known * area).sum() + TINY) + TINY
    return known * roughness / usual + (1 - known + evenness) * area


def make_outlook(surveyor: Surveyor, state: SurveyState, evenness: Scalar) -> Outlook:
    """``evenness`` is how much of the mean stake every place has, for what the map cannot yet suspect."""
    lattice, step = state.lattice, surveyor.config.step
    places, area, by_band = error_by_place(surveyor, state)
    readings = state.measurements
    gaps = gap(_density(state, places, step, ~readings.fresh))  # as they were when the map was made
    stake = stakes(by_band.sum(1) / gaps, gaps, area, evenness, (readings.values.any(1) & ~readings.fresh).any())
    density = _density(state, places, step)
    unread = (lattice.useful & ~state.visits.any(-1)).ravel()
    return Outlook(influence(_pairs(*lattice.axes), places, step) * unread[:, None], density, stake)


def expected_std_share(
    before: SurveyState, after: SurveyState, shape: tuple[int, ...], step: int
) -> Float[Array, "rows cols"]:
    """The share of each cell's standard error that is expected to be left after some more readings."""
    places, coarse = coarse_cells(shape, -(-max(shape) // _FINEST_SIDE))
    earlier, later = (gap(_density(state, places, step)) for state in (before, after))
    return enlarge(jnp.sqrt(later / earlier).reshape(coarse), shape)
