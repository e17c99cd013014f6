"""Routes as sequences of moves: where they lead, and small changes to them."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from specarto_jax.survey.lattice import Lattice

Route = Int[Array, " slots"]  # the move in each slot of the survey
Routes = Int[Array, "candidates slots"]
_OPPOSITE = np.array([0, 2, 1, 4, 3])
_LONGEST_STRETCH, _FARTHEST_SHIFT = 60, 4  # slots; short ones are drawn far more often
_TURNS_BACK = 0.7  # the chance that a new pair of moves are opposites, which keeps the route's end


class _Change(IntEnum):
    REVERSE = 0  # a stretch in reverse order
    ROLL = 1  # a stretch begun a few moves later, or sooner
    PUSH = 2  # a stretch pushed sideways, at the cost of the last two moves
    DROP = 3  # two moves dropped, and two added at the end
    SWAP = 4  # two moves exchanged
    TURN = 5  # two moves replaced


class _Draws(NamedTuple):
    """Uniform, for each candidate."""

    start: Array
    length: Array
    kind: Array
    move: Array
    shift: Array
    elsewhere: Array
    turns_back: Array


def walk(lattice: Lattice, start: Array, routes: Routes, active: Bool[Array, " slots"]) -> tuple[Array, Array]:
    """The flat node after each slot, and whether each route is legal."""
    rows, cols = lattice.useful.shape
    moves = jnp.where(active, routes, 0)
    strides = (moves == 1) * cols - (moves == 2) * cols + (moves == 3) - (moves == 4) * 1
    # A running sum as a matrix product: exact for numbers this small, and far quicker.
    running = jnp.matmul(strides * 1.0, jnp.triu(jnp.ones((len(active),) * 2)), precision="highest")
    nodes = start[0] * cols + start[1] + running.astype(jnp.int32)
    legal = lattice.legal.ravel()[moves * rows * cols + jnp.clip(nodes - strides, 0, rows * cols - 1)]
    return jnp.clip(nodes, 0, rows * cols - 1), legal.all(-1)


def vary(key: PRNGKeyArray, route: Route, first: Array, end: Array, count: int) -> Routes:
    """The route itself, then variations of it in its slots from ``first`` to ``end``."""
    draws = _Draws(*jax.random.uniform(key, (len(_Draws._fields), count, 1)))
    slots, left = jnp.arange(len(route)), jnp.maximum(end - first, 1)
    kind = (draws.kind * len(_Change)).astype(int)
    start = first + (draws.start * left).astype(int)
    stop = jnp.minimum(start + 1 + (_LONGEST_STRETCH**draws.length).astype(int), end - 1)
    move = 1 + (draws.move * (len(_OPPOSITE) - 1)).astype(int)
    back = jnp.asarray(_OPPOSITE)[move]
    shift = 1 + (draws.shift**2 * _FARTHEST_SHIFT).astype(int)
    elsewhere = first + (draws.elsewhere * left).astype(int)

    inside, span = (slots >= start) & (slots <= stop), jnp.maximum(stop - start + 1, 1)
    rolled = start + (slots - start + jnp.where(move > 2, shift, -shift)) % span
    sources = {
        _Change.REVERSE: jnp.where(inside, start + stop - slots, slots),
        _Change.ROLL: jnp.where(inside, rolled, slots),
        _Change.PUSH: slots - (slots > start) - (slots > stop),
        _Change.DROP: slots + (slots >= start) + (slots >= stop - 1),
        _Change.SWAP: jnp.where(slots == start, elsewhere, jnp.where(slots == elsewhere, start, slots)),
    }
    source = jnp.select([kind == int(change) for change in sources], list(sources.values()), slots)
    varied = route[jnp.clip(source, 0, len(route) - 1)]

    new_moves = [
        (_Change.PUSH, slots == start, move),
        (_Change.PUSH, (slots == stop) & (stop > start), back),
        (_Change.DROP, slots >= end - 2, move),
        (_Change.TURN, slots == start, move),
        (_Change.TURN, slots == stop, jnp.where(draws.turns_back < _TURNS_BACK, back, move)),
    ]
    for change, where, new in new_moves:
        varied = jnp.where((kind == int(change)) & where, new, varied)
    return varied.at[0].set(route)
