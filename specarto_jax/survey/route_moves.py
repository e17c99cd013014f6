"""Routes as sequences of moves: where they lead, and small changes to them."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from specarto_jax.survey.lattice import Lattice

Route = Int[Array, "*candidates slots"]  # the move in each slot of the survey
_OPPOSITE = np.array([0, 2, 1, 4, 3])


def walk(lattice: Lattice, start: Array, routes: Route, active: Bool[Array, " slots"]) -> tuple[Array, Array]:
    """The flat node after each slot, and whether each route is legal."""
    rows, cols = lattice.useful.shape
    moves = jnp.where(active, routes, 0)
    strides = (moves == 1) * cols - (moves == 2) * cols + (moves == 3) - (moves == 4) * 1
    # A running sum as a matrix product: exact for numbers this small, and far quicker.
    running = jnp.matmul(strides * 1.0, jnp.triu(jnp.ones((len(active),) * 2)), precision="highest")
    nodes = start[0] * cols + start[1] + running.astype(jnp.int32)
    legal = lattice.legal.ravel()[moves * rows * cols + jnp.clip(nodes - strides, 0, rows * cols - 1)]
    return jnp.clip(nodes, 0, rows * cols - 1), legal.all(-1)


def vary(key: PRNGKeyArray, route: Route, first: Array, end: Array, count: int) -> Route:
    """The route itself, then variations of it in its slots from ``first`` to ``end``."""
    draws = jax.random.uniform(key, (7, count, 1))
    slots, left = jnp.arange(len(route)), jnp.maximum(end - first, 1)
    start = first + (draws[0] * left).astype(int)
    stop = jnp.minimum(start + 1 + (60 ** draws[1]).astype(int), end - 1)
    kind, move, inside = (draws[2] * 6).astype(int), 1 + (draws[3] * 4).astype(int), (slots >= start) & (slots <= stop)
    span, shift = jnp.maximum(stop - start + 1, 1), 1 + (draws[4] ** 2 * 4).astype(int)
    elsewhere = first + (draws[5] * left).astype(int)

    source = jnp.select(
        [kind == 0, kind == 1, kind == 2, kind == 3, kind == 4],
        [
            jnp.where(inside, start + stop - slots, slots),  # a stretch in reverse order
            jnp.where(
                inside, start + (slots - start + jnp.where(move > 2, shift, -shift)) % span, slots
            ),  # a stretch shifted
            slots - (slots > start) - (slots > stop),  # a stretch pushed sideways, at the cost of the last two moves
            slots + (slots >= start) + (slots >= stop - 1),  # two moves dropped, and two added at the end
            jnp.where(slots == start, elsewhere, jnp.where(slots == elsewhere, start, slots)),
        ],
        slots,
    )
    varied = route[jnp.clip(source, 0, len(route) - 1)]
    varied = jnp.where((kind == 2) & (slots == start), move, varied)
    varied = jnp.where((kind == 2) & (slots == stop) & (stop > start), jnp.asarray(_OPPOSITE)[move], varied)
    varied = jnp.where((kind == 3) & (slots >= end - 2), move, varied)
    # The last kind keeps the route's end: a pair of moves is turned into another pair of opposites.
    varied = jnp.where((kind == 5) & (slots == start), move, varied)
    varied = jnp.where(
        (kind == 5) & (slots == stop), jnp.where(draws[6] < 0.7, jnp.asarray(_OPPOSITE)[move], move), varied
    )
    return varied.at[0].set(route)
