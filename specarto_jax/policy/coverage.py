"""What a flight has covered, in space and in the spectrum, and where unread ground draws it.

Lengths are in lanes of the flight: its ``spread`` stretches them, so that one policy serves any grid and battery.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Real

from specarto_jax.survey.lattice import Lattice, after_each_move
from specarto_jax.survey.outlook import gap, stakes
from specarto_jax.types import TINY, Scalar

Nodes = Float[Array, "node_rows node_cols"]
_USUAL_NODES_A_MOVE, _LEAST_SPREAD = 3.8, 0.4  # the paper's survey has 625 nodes and about 165 moves
_FAR = 8.0  # the gap where nothing has been read
_FAINT = 0.04  # the power in a window, in strongest bands, at which a reading counts half for the field
_BRIGHT = 0.3  # of the strongest reading: one this loud shows that its place is lit
_LIGHT_KEPT, _DARK_COUNT = 0.7, 0.05  # from one slot to the next; how much a reading in the dark counts for its bands
_SCENT_KEPT, _SCENT_SWEEPS = 0.9, 3  # in one move; in one slot
QUIET_WORTH = 0.15  # the power that a band is credited with, however empty it seems
_USUAL_SQUARED_GAP = 1.5  # after a flight
_LARGEST_STAKE = 5.0
EVENNESS = 0.3  # of the usual stake that every place has, as for the route planner
READ, UNREAD = 1.5, 4.0  # squared gaps, between which ground passes from one to the other


class Coverage(NamedTuple):
    density: Nodes  # the influence of the readings so far, as in ``Outlook``
    scent: Nodes  # of unread ground, along legal moves
    strongest: Float[Array, " bands"]  # each band's highest reading
    counts: Float[Array, " bands"]
    lit: Float[Array, ""]  # how surely there was signal at the last reading's place
    spread: Float[Array, ""]

    @classmethod
    def blank(cls, lattice: Lattice, moves: Scalar, bands: int) -> Coverage:
        """For a battery that lasts so many moves."""
        spread = jnp.maximum(lattice.reachable.sum() / (moves * _USUAL_NODES_A_MOVE), _LEAST_SPREAD)
        nothing, silence = jnp.zeros(lattice.useful.shape), jnp.zeros(bands)
        return cls(nothing + _FAR**-4, nothing, silence, silence, jnp.float32(0), jnp.float32(spread))

    @property
    def squared_gap(self) -> Float[Array, "*envs node_rows node_cols"]:
        return jax.lax.rsqrt(self.density)

    @property
    def power(self) -> Float[Array, " bands"]:
        """Of each band, as a share of the strongest one's."""
        return ((self.strongest + TINY) / (self.strongest.max() + TINY)) ** 2

    def with_reading(
        self, place: Real[Array, " 2"], values: Float[Array, " bands"], sensed: Bool[Array, " bands"]
    ) -> Coverage:
        """``place`` is in nodes."""
        loudest = (values * sensed).max()
        heard = self._replace(strongest=jnp.maximum(self.strongest, values * sensed))
        now = heard.strongest.max() + TINY
        # Each stronger reading shows the earlier places to be dimmer, and what was read there to say less.
        dimming = ((self.strongest.max() + TINY) / now) ** 2
        # A silent window may be of empty bands or of a dark place, which only the readings before it can tell apart.
        lit = jnp.maximum(jnp.clip(loudest / (_BRIGHT * now), 0, 1) ** 2, _LIGHT_KEPT * dimming * self.lit)
        down, right = (((np.arange(n) - at) / self.spread) ** 2 for n, at in zip(self.density.shape, place))
        return heard._replace(
            density=self.density + say(heard.power @ sensed) / (down[:, None] + right + 1) ** 2,
            counts=dimming * self.counts + sensed * jnp.maximum(lit, _DARK_COUNT),
            lit=lit,
        )

    def stake(self, roughness: Nodes, useful: Bool[Array, "node_rows node_cols"]) -> Nodes:
        """How much each node's gap matters, as far as the readings about it show: usually one."""
        return jnp.minimum(
            stakes(roughness * useful, gap(self.density), useful, EVENNESS) / (1 + EVENNESS), _LARGEST_STAKE
        )

    def scented(self, lattice: Lattice, stake: Nodes) -> Coverage:
        """The scent after it has travelled for one more slot. It fades where its source has been read."""
        source, kept, scent = jnp.sqrt(stake) * gap(self.density), _SCENT_KEPT ** (1 / self.spread), self.scent
        for _ in range(_SCENT_SWEEPS):
            scent = jnp.maximum(source, kept * (lattice.legal * after_each_move(scent, 0))[1:].max(0))
        return self._replace(scent=scent)

    def log_error(self, stake: Nodes) -> Float[Array, ""]:
        """Of a finished flight. The true error rises about in step with the squared gap, however far."""
        return jnp.log(((stake * self.squared_gap).sum() + TINY) / (_USUAL_SQUARED_GAP * stake.sum() + TINY))


def say(power: Array) -> Array:
    """How much a reading tells of the field, given the power in its window."""
    return power / (power + _FAINT)
