"""Which emitters the readings show, out of all that the fields were fitted with."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.adaptive.estimates import MOST_ON_A_CHANNEL, Field, Finds
from specarto_jax.adaptive.floor import NO_FLOOR_DB, less_floor
from specarto_jax.adaptive.grouping import ALONE, same_group
from specarto_jax.adaptive.screening import Screening
from specarto_jax.adaptive.shared import Shared
from specarto_jax.numerics.gaussian_process import distances
from specarto_jax.numerics.staging import pick
from specarto_jax.types import NEPER_DB, Factors, Sources, all_cells, squared_distances

_LEAST_CHANCES = (0.5, *[0.97] * (MOST_ON_A_CHANNEL - 1))  # a field that varies has one emitter, but maybe not two
_PLAIN_LOG_ODDS = 9.0  # of a pattern and of an emitter together, which partly count the same evidence
_VOUCHING, _MOST_VOUCHING = 2.0, 4  # log odds for each further band of a group, and how many count
_LEAST_RELIEF_DB = 2.0  # a band that varies by less may be a drifting receiver
_LEAST_SHARE = 0.25  # of a band's power that an emitter gives somewhere, for the band to be one of its own
_STRIDE = 3  # cells between the places at which that is looked for
_EXPONENT = 2.6  # of the distance, by which emitters on one channel divide its field
Flags = Bool[Array, " bands"]


def emitter_slots(bands: int) -> int:
    return 2 * bands + MOST_ON_A_CHANNEL


def no_emitters(shape: tuple[int, ...], bands: int, slots: int | None = None) -> Sources:
    each = jnp.zeros(slots or emitter_slots(bands))
    table = jnp.zeros((len(each), bands))
    return Sources(Factors(jnp.zeros((len(each), *shape)), table), jnp.zeros((len(each), 2)), each > 0, each, table > 0)


def _heard_in(shared: Shared, decibels: bool) -> Bool[Array, "slots bands"]:
    fields, mean = (grids[:, ::_STRIDE, ::_STRIDE] for grids in (shared.fields, shared.estimate.mean))

    def shows(slot: Array) -> Array:
        spectrum = shared.spectra[slot][:, None, None]
        if decibels:
            return (fields[slot] + spectrum - mean > NEPER_DB * jnp.log(_LEAST_SHARE)).any((1, 2))
        power = fields[slot] * spectrum
        return ((power > _LEAST_SHARE * mean) & (power**2 > shared.estimate.noise[:, None, None])).any((1, 2))

    def look(slot: Array, table: Array) -> Array:
        return jax.lax.cond(shared.finds.chances[slot, 0] > 0, lambda: table.at[slot].set(shows(slot)), lambda: table)

    return jax.lax.fori_loop(0, len(fields), look, jnp.zeros(shared.spectra.shape, bool))


def _part_of(field: Float[Array, "rows cols"], finds: Finds, which: Array, decibels: bool) -> Float[Array, "rows cols"]:
    """One emitter's part of a field that it has with others: the nearer one has more."""
    sharing = (finds.chances > jnp.array(_LEAST_CHANCES)) | (jnp.arange(MOST_ON_A_CHANNEL) == which)

    def part() -> Array:
        nearness = jnp.exp(-_EXPONENT / 2 * jnp.log(squared_distances(finds.positions, all_cells(field.shape)) + 1))
        share = (nearness[which] / (sharing @ nearness)).reshape(field.shape)
        return field + NEPER_DB * jnp.log(share) if decibels else field * share

    return jax.lax.cond(sharing.sum() > 1, part, lambda: field)


def _merits(
    screening: Screening, groups: Int[Array, " bands"], own: Field, shared: Shared, heard: Array, from_shared: Flags
) -> Float[Array, "fields on_a_channel"]:
    """Above one for each emitter that the readings show: first those of the bands' own fields, then the groups'."""
    relief = jnp.where(from_shared, jnp.ptp(shared.estimate.mean, (1, 2)), jnp.ptp(own.estimate.mean, (1, 2)))
    evidence = jnp.where(relief > _LEAST_RELIEF_DB, screening.evidence, -jnp.inf)
    # Bands that move together vouch for each other.
    vouched = evidence + _VOUCHING * jnp.minimum(same_group(groups) @ screening.varied - 1, _MOST_VOUCHING)
    evidence = jnp.concatenate([jnp.where(from_shared, -jnp.inf, evidence), jnp.where(heard, vouched, -jnp.inf).max(1)])
    chances = jnp.concatenate([own.finds.chances, shared.finds.chances])
    shown = evidence + logit(jnp.clip(chances[:, 0], 1e-6, 1 - 1e-6)) > _PLAIN_LOG_ODDS
    return shown[:, None] * chances / jnp.array(_LEAST_CHANCES)


class _Picks(NamedTuple):
    """The finds of highest merit. The fields are numbered as in ``_merits``."""

    shown: Bool[Array, " picks"]
    field: Int[Array, " picks"]
    which: Int[Array, " picks"]  # of the emitters behind that field
    is_own: Bool[Array, " picks"]  # the field is a band's, not a group's
    band: Int[Array, " picks"]  # meaningful if it is
    slot: Int[Array, " picks"]  # among the groups' emitters, if it is not

    @classmethod
    def of(cls, merits: Float[Array, "fields on_a_channel"], bands: int) -> _Picks:
        best, index = jax.lax.top_k(merits.ravel(), emitter_slots(bands))
        field, which = jnp.divmod(index, MOST_ON_A_CHANNEL)
        return cls(best > 1, field, which, field < bands, jnp.minimum(field, bands - 1), jnp.maximum(field - bands, 0))


def _regardless(merits: Array, finds: Finds, screening: Screening, from_shared: Flags) -> Array:
    """Merits in the same order, but above one for every find of a field that is in use."""
    slots = len(merits) - len(from_shared)
    in_use = jnp.concatenate([~from_shared * screening.varied, jnp.full(slots, from_shared.any())])
    likely, first = finds.chances * in_use[:, None], jnp.arange(MOST_ON_A_CHANNEL) == 0
    return (merits + 1 + likely + first) * (likely > 0)


def _twins(picks: _Picks, groups: Int[Array, " bands"], positions: Array, radii: Array) -> Bool[Array, "picks picks"]:
    """One emitter shows in the own field of each band of its group. Such finds have circles that overlap."""
    together = same_group(jnp.where(picks.is_own & picks.shown, groups[picks.band], ALONE)) > 0
    overlapping = distances(positions, positions) <= radii + radii[:, None]
    return together & overlapping & (picks.band != picks.band[:, None])


def _own_spectra(screening: Screening, bands: Int[Array, " picks"], heard: Array, decibels: bool) -> Array:
    """Relative to the band whose field each emitter has."""
    if decibels:
        signals = less_floor(screening.level, screening.floor)
        return jnp.where(heard, signals - signals[bands][:, None], NO_FLOOR_DB)
    signals = jnp.maximum(screening.level, 1e-6)
    return heard * signals / signals[bands][:, None]


def _fields(
    picks: _Picks, finds: Finds, screening: Screening, own: Field, shared: Shared, decibels: bool
) -> Float[Array, "picks rows cols"]:
    def draw(index: Array, fields: Array) -> Array:
        one = pick(picks, index)
        level = own.estimate.mean[one.band]
        signal = less_floor(level, screening.floor[one.band]) if decibels else jnp.maximum(level, 0)
        whole = jnp.where(one.is_own, signal, shared.fields[one.slot])
        return fields.at[index].set(_part_of(whole, pick(finds, one.field), one.which, decibels))

    return jax.lax.fori_loop(0, picks.shown.sum(), draw, jnp.zeros((len(picks.shown), *shared.fields.shape[1:])))


def report(
    screening: Screening,
    groups: Int[Array, " bands"],
    own: Field,
    shared: Shared,
    from_shared: Flags,
    decibels: bool,
    given: int | None,
) -> Sources:
    """The emitters of the groups for the bands in ``from_shared``, and those of each other band's own field.

    If their number is ``given``, they are the likeliest that many.
    """
    shared_heard = _heard_in(shared, decibels) & from_shared & (screening.readings > 0)
    finds = jax.tree.map(lambda *parts: jnp.concatenate(parts), own.finds, shared.finds)
    merits = _merits(screening, groups, own, shared, shared_heard, from_shared)
    picks = _Picks.of(merits if given is None else _regardless(merits, finds, screening, from_shared), len(groups))
    radii, positions = finds.radii[picks.field, picks.which], finds.positions[picks.field, picks.which]

    # The tightest circle stands for its twins.
    twins, count = _twins(picks, groups, positions, radii), len(radii)
    rank = radii + 1e-3 * jnp.arange(count)
    present = picks.shown & ~(twins & (rank < rank[:, None])).any(1)
    present &= jnp.cumsum(present) <= (given or count)

    own_heard = (twins | jnp.eye(count, dtype=bool)) @ (picks.band[:, None] == jnp.arange(len(groups)))
    own_spectra = _own_spectra(screening, picks.band, own_heard, decibels)
    spectra = jnp.where(picks.is_own[:, None], own_spectra, shared.spectra[picks.slot])
    heard = jnp.where(picks.is_own[:, None], own_heard, shared_heard[picks.slot])
    fields = _fields(picks, finds, screening, own, shared, decibels)
    return Sources(Factors(fields, spectra), positions, present, radii, heard)
