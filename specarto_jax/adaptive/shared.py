"""A group of bands as the sum of a few emitters, each a field times a spectrum."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.adaptive.estimates import Estimate, Field, Finds, along_bands
from specarto_jax.adaptive.floor import NO_FLOOR_DB, over_floor
from specarto_jax.adaptive.separation import Separation
from specarto_jax.numerics.staging import stage
from specarto_jax.types import EXACT, NEPER_DB, Measurements

OVERLAP = 0.8  # the two variances partly count the same error; set for 90 % coverage on validation scenes
_COUNTED_TWICE = 0.6  # the same in decibels, as a share of the smaller variance, since they may be far apart
_SIGMAS = 1.3  # each way, over which an emitter's effect on a band is measured
_WIDEST_STEP = 8.0  # nepers
MOST_SPECTRUM_VARIANCE = 2.0  # of a log spectrum, in linear power
Bands = Float[Array, "bands ..."]  # at cells or at readings
Spectra = Float[Array, "emitters bands"]


class Shared(NamedTuple):
    """What the groups say of their bands. A group's emitters take the slots of its first few bands."""

    estimate: Estimate
    pattern: Float[Array, " bands"]  # z-score of what the band's group leaves unexplained
    fields: Float[Array, "slots rows cols"]
    spectra: Float[Array, "slots bands"]  # in decibels or as a factor; nothing outside the group
    finds: Finds

    @property
    def emitters(self) -> Int[Array, ""]:
        return (self.finds.chances[:, 0] > 0).sum()

    @classmethod
    def nothing(cls, shape: tuple[int, ...], readings: int, bands: int, slots: int) -> Shared:
        emitters = jnp.zeros((slots, *shape)), jnp.zeros((slots, bands)), Finds.none(slots)
        return cls(Estimate.blank(shape, readings, bands), jnp.zeros(bands), *emitters)


@stage()
def only_bands(readings: Measurements, members: Bool[Array, " bands"]) -> Measurements:
    sensed = readings.sensed & members
    return readings._replace(values=readings.values * sensed, sensed=sensed, repeats=readings.repeats * sensed)


def _swing(share: Bands, variance: Array) -> Bands:
    """The standard deviation in decibels that an emitter gives a band: only as much as its likely levels would show."""
    step = jnp.exp(jnp.minimum(_SIGMAS * jnp.sqrt(variance), _WIDEST_STEP))
    return NEPER_DB * jnp.log((1 - share + share * step) / (1 - share + share / step)) / (2 * _SIGMAS)


def _in_decibels(found: Separation, fields: Estimate) -> tuple[Bands, Bands, Bands, Spectra]:
    spectra = NEPER_DB * found.log_spectra

    def summed(levels: Array) -> Bands:
        def add(emitter: Array, total: Array) -> Array:
            return over_floor(levels[emitter] + along_bands(spectra[emitter], total), total)

        floor = jnp.full((spectra.shape[1], *levels.shape[1:]), NEPER_DB * found.floor)
        return jax.lax.fori_loop(0, found.emitters, add, floor)

    mean = summed(fields.mean)

    def widen(emitter: Array, sums: tuple[Bands, Bands]) -> tuple[Bands, Bands]:
        share = jnp.exp(jnp.minimum(fields.mean[emitter] + along_bands(spectra[emitter], mean) - mean, 0) / NEPER_DB)
        of_field = _swing(share, fields.variance[emitter] / NEPER_DB**2)
        of_spectrum = _swing(share, along_bands(found.spectrum_variance[emitter], mean))
        # Fields that overlap were told apart from the same readings, so their errors are not taken as independent.
        return sums[0] + of_field, sums[1] + of_spectrum**2

    of_fields, of_spectra = jax.lax.fori_loop(0, found.emitters, widen, (0 * mean, 0 * mean))
    counted_twice = _COUNTED_TWICE * jnp.minimum(of_fields**2, of_spectra)
    return mean, of_fields**2 + of_spectra - counted_twice, summed(fields.left_out), spectra


def _in_linear_power(found: Separation, fields: Estimate) -> tuple[Bands, Bands, Bands, Spectra]:
    spectra = jnp.exp(found.log_spectra) * (jnp.arange(len(fields.mean)) < found.emitters)[:, None]

    def spread(weights: Array, each: Array) -> Bands:
        return jnp.einsum("rk,r...->k...", weights, each, precision=EXACT)

    unsure = spectra**2 * jnp.minimum(found.spectrum_variance, MOST_SPECTRUM_VARIANCE)
    variance = spread(
        OVERLAP * jnp.concatenate([spectra**2, unsure]),
        jnp.concatenate([fields.variance, fields.mean**2 + fields.variance]),
    )
    return spread(spectra, fields.mean), variance, spread(spectra, fields.left_out), spectra


@stage("decibels", heavy=True)
def with_group(
    shared: Shared, members: Bool[Array, " bands"], found: Separation, emitters: Field, decibels: bool
) -> Shared:
    """``shared`` with one more group, given the map of each of its emitters."""
    fields = emitters.estimate if decibels else emitters.estimate._replace(mean=jnp.maximum(emitters.estimate.mean, 0))
    mean, variance, left_out, spectra = (_in_decibels if decibels else _in_linear_power)(found, fields)
    present = jnp.arange(len(spectra)) < found.emitters
    noise = found.noise + (present * fields.noise).sum() / found.emitters
    estimate, pattern = jax.tree.map(
        lambda new, old: jnp.where(along_bands(members, old), new, old),
        (Estimate(mean, variance, left_out, noise), found.pattern),
        (shared.estimate, shared.pattern),
    )

    room = len(shared.fields)
    places = jnp.argsort(~jnp.pad(members, (0, room - len(members))), stable=True)[: len(spectra)]
    slots = jnp.where(present, places, room)
    new = fields.mean, jnp.where(members, spectra, NO_FLOOR_DB * decibels), emitters.finds
    old = shared.fields, shared.spectra, shared.finds
    return Shared(estimate, pattern, *jax.tree.map(lambda a, b: a.at[slots].set(b, mode="drop"), old, new))
