"""A field for each band that no group accounts for: which bands need one, and which need the network too."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from specarto_jax.adaptive.blending import best_weights, left_out_error, over_flat
from specarto_jax.adaptive.estimates import Estimate, Field
from specarto_jax.adaptive.expectations import band_samples
from specarto_jax.adaptive.fields import leaves_room, network_trust, sharpened, textbook_field
from specarto_jax.adaptive.grouping import ALONE, same_group
from specarto_jax.adaptive.lone_emitter import PLAIN_PATTERN_Z
from specarto_jax.adaptive.outline import Outline, Settings
from specarto_jax.adaptive.shared import Shared
from specarto_jax.numerics.gaussian_process import Samples
from specarto_jax.numerics.staging import between_stages, constant, map_chosen, pick, stage
from specarto_jax.types import Site

_WORTH_FITTING = 0.1  # chance that a band is not flat
_CLEAR_LEAD = 0.5  # a group's left-out error over that of weighted means, below which no band does better alone
_PLAIN_LEAD = 0.9  # the same for a group that leaves no pattern
_NO_PATTERN_Z = 2.0  # in decibels. Grey levels may leave more, since the network improves their shared map most
_FEW_FIELDS = 4  # the network is run on more only if there are buildings, or edges beyond doubt
_EDGY_Z = 1.2  # edginess times the root of the readings: about three standard errors
_LEAST_TRUST = 0.2  # that is worth the network's time
Flags = Bool[Array, " bands"]
PerBand = Float[Array, " bands"]


class Own(NamedTuple):
    fields: Field
    fitted: Flags  # the rest are blanks
    settled: Flags  # bands whose group leaves no doubt


@stage("decibels")
def _needing_field(outline: Outline, shared: Shared, needed: Array | bool, decibels: bool) -> tuple[Flags, Flags]:
    screening, together = outline.screening, same_group(outline.groups)
    error = together @ left_out_error(outline.readings, shared.estimate.left_out)
    lead = error / (together @ (screening.miss * screening.readings) + 1e-9)
    settled = (lead < _CLEAR_LEAD) | (lead < _PLAIN_LEAD) & (
        shared.pattern < (_NO_PATTERN_Z if decibels else PLAIN_PATTERN_Z)
    )
    settled &= (outline.groups != ALONE) & (shared.pattern < 2 * PLAIN_PATTERN_Z)
    return needed & ~settled & (screening.varied > _WORTH_FITTING), settled


def weigh(outline: Outline, own: Own, shared: Shared) -> tuple[Estimate, PerBand]:
    """Every band as mapped alone, and the weight of its group's map beside that."""
    apart = over_flat(outline.readings, outline.screening, own.fields.estimate, own.fitted)
    return apart, jnp.where(own.settled, 1, best_weights(outline.readings, outline.groups, apart, shared.estimate))


@stage()
def _needing_network(outline: Outline, own: Own, shared: Shared) -> tuple[Flags, PerBand]:
    """Those bands, and how far to trust the network in each."""
    screening, edginess = outline.screening, own.fields.edginess
    say = own.fitted * screening.varied * screening.readings
    pooled = say @ edginess / (say.sum() + 1e-9)
    wanted = own.fitted & (screening.varied > 0.5) & (weigh(outline, own, shared)[1] < 0.5)
    wanted &= leaves_room(own.fields.estimate)
    wanted &= (wanted.sum() <= _FEW_FIELDS) | (pooled * jnp.sqrt(say.sum()) > _EDGY_Z) | (outline.built_up > 0)
    trust = network_trust((edginess + pooled) / 2, outline.built_up)
    return wanted & (trust > _LEAST_TRUST), trust


class BandFitter(NamedTuple):
    """Fits any one band's own field by the textbook model."""

    samples: Samples  # of every band, stacked
    fit: Callable[[Array], Field]

    @classmethod
    def of(cls, outline: Outline, shape: tuple[int, ...], decibels: bool) -> BandFitter:
        bands = band_samples(outline.readings, outline.screening, max(shape), decibels)
        return cls(bands[0], lambda band: textbook_field(*pick(bands, band), outline.known, shape))


def surely_own(outline: Outline) -> Flags:
    """The bands that need a field whatever the groups turn out to explain."""
    groups, varied = between_stages((outline.groups, outline.screening.varied))
    return (groups == ALONE) & (varied > _WORTH_FITTING)


def own_fields(
    settings: Settings, site: Site, outline: Outline, shared: Shared, fitter: BandFitter, needed: Array | bool = True
) -> Own:
    """Under ``vmap`` a branch runs even if it is not taken; where it is not ``needed``, no band is fitted."""
    fitted, settled = _needing_field(outline, shared, needed, settings.decibels)
    blank = constant(Field.blank, site.valid.shape, len(outline.readings.cells))
    own = Own(map_chosen(fitted, fitter.fit, blank), fitted, settled)
    wanted, trust = _needing_network(outline, own, shared)

    def learn(band: Array) -> Field:
        return sharpened(settings, site, *pick((fitter.samples, own.fields, trust), band))

    return own._replace(fields=map_chosen(wanted, learn, own.fields, stacked=True))
