"""What a flight has covered, in space and in the spectrum, and what a further reading is worth.

Lengths are in lanes of the flight: its ``spread`` stretches them, so that one policy serves any grid and battery.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Real

from specarto_jax.survey import SurveyConfig
from specarto_jax.survey.lattice import UNREACHABLE, Lattice, after_each_move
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
_REMOTENESS = 0.5
_WALL = 2.5  # how much an edge along the map's own counts. At zero, corners are left unread, which costs 0.6 dB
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
        spread = jnp.maximum((lattice.to_home < UNREACHABLE).sum() / (moves * _USUAL_NODES_A_MOVE), _LEAST_SPREAD)
        nothing = jnp.zeros(lattice.useful.shape)
        return cls(nothing + _FAR**-4, nothing, jnp.zeros(bands), jnp.zeros(bands), jnp.float32(0), jnp.float32(spread))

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

    def error(self, stake: Nodes) -> Float[Array, ""]:
        """A stand-in for the field's error. Far ground counts little more than other unread ground.

        Otherwise the first few readings would earn nearly all that there is to earn.
        """
        beyond = _REMOTENESS * jnp.log(jnp.maximum(self.squared_gap / UNREAD, 1))
        return (stake * (jnp.minimum(self.squared_gap, UNREAD) + beyond)).sum() / self.spread

    def band_gain(self, before: Coverage) -> Float[Array, ""]:
        """The rise in the log counts of the bands, the loud ones counting most. It makes no band safe to forget."""
        weights = self.power + QUIET_WORTH
        return weights @ jnp.maximum(jnp.log((1 + self.counts) / (1 + before.counts)), 0) / weights.sum()

    def fringe(self, open_ground: Bool[Array, "node_rows node_cols"]) -> Float[Array, ""]:
        """The length of the edge of unread ground. Scraps, which are dear to come back for, have much of it."""
        unread = jnp.pad(jnp.clip((self.squared_gap - READ) / (UNREAD - READ), 0, 1) * open_ground, 1)
        inside = jnp.pad(open_ground, 1)
        down = jnp.abs(unread[1:] - unread[:-1]) * jnp.where(inside[1:] & inside[:-1], 1, _WALL)
        right = jnp.abs(unread[:, 1:] - unread[:, :-1]) * jnp.where(inside[:, 1:] & inside[:, :-1], 1, _WALL)
        return down.sum() + right.sum()

    def log_error(self, stake: Nodes) -> Float[Array, ""]:
        """Of a finished flight. The true error rises about in step with the squared gap, however far."""
        return jnp.log(((stake * self.squared_gap).sum() + TINY) / (_USUAL_SQUARED_GAP * stake.sum() + TINY))


def sensing_shares(config: SurveyConfig) -> Float[Array, " widths"]:
    """What each width costs, as a share of a move with the widest."""
    joules = jnp.array([config.sensing_j(width) for width in config.widths])
    return joules / (config.move_j + joules.max() + TINY)


def say(power: Array) -> Array:
    """How much a reading tells of the field, given the power in its window."""
    return power / (power + _FAINT)


@dataclass(frozen=True)
class CoverageReward:
    """The falls in the stand-in's error, the fringe and the log error, and the bands' gain, less the sensing.

    The last step is also charged for the error that is left.

    Attributes:
        error_weight: so that a move over new ground earns about one.
        fringe_weight: of the edge of unread ground.
        band_weight: of the rise in the bands' log counts.
        log_error_weight: of the spectrum's in the stand-in, and of the true NMSE in a real survey.
        sensing_price: for a move's worth of joules. Narrow windows pay only at the end, far beyond the discount.
        final_weight: of the log error that is left.
    """

    error_weight: float = 0.1
    fringe_weight: float = 0.25
    band_weight: float = 25.0
    log_error_weight: float = 1.0
    sensing_price: float = 0.7
    final_weight: float = 8.0

    def __call__(
        self,
        before: Coverage,
        after: Coverage,
        stake: Nodes,
        lattice: Lattice,
        log_fall: Array,
        sensing: Array,
        last: Array,
    ) -> Float[Array, ""]:
        open_ground = lattice.to_home < UNREACHABLE
        return (
            self.error_weight * (before.error(stake) - after.error(stake))
            + self.fringe_weight * (before.fringe(open_ground) - after.fringe(open_ground))
            + self.band_weight * after.band_gain(before)
            + self.log_error_weight * log_fall
            - self.sensing_price * sensing
            - self.final_weight * last * after.log_error(stake)
        )
