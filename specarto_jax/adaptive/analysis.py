"""From readings to a map of every band: the order of the default method's steps."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.adaptive.blending import best_weights, blended, left_out_error, mixed
from specarto_jax.adaptive.estimates import Analysis, Estimate, Field, along_bands
from specarto_jax.adaptive.fields import emitter_field
from specarto_jax.adaptive.grouping import ALONE, same_group
from specarto_jax.adaptive.lone_emitter import FAR_ABOVE_FACTOR, as_dense, lone_analysis
from specarto_jax.adaptive.outline import Outline, Settings, in_working_unit, outline_of
from specarto_jax.adaptive.own_fields import BandFitter, Own, own_fields, surely_own, weigh
from specarto_jax.adaptive.propagation.position import Known
from specarto_jax.adaptive.reporting import report
from specarto_jax.adaptive.separation import Separation, most_emitters, separate
from specarto_jax.adaptive.shared import Shared, only_bands, with_group
from specarto_jax.adaptive.unsensed import fill_bands
from specarto_jax.numerics.staging import (
    between_stages,
    constant,
    fold_chosen,
    map_chosen,
    stage,
    when,
    with_head_start,
)
from specarto_jax.types import Z90, Factors, Measurements, Scalar, Site, choose

# One model of all bands has so much freedom that its left-out error flatters it. It counts in full only if far ahead.
_FAR_AHEAD = 0.7  # its error over the groups'
_LEVEL_WIDE_WEIGHT = 0.45  # at most, if it is not ahead; and then flat bands stay flat
_NOISE_TAKEN_OUT = 0.9  # of both errors before they are compared; not all, since it is only estimated
_FAR_ABOVE_DB = 3.0  # the strongest reading, beyond which a map must say that it is unsure


def _emitters_of(
    settings: Settings, site: Site, readings: Measurements, known: Known | None, built_up: Scalar
) -> tuple[Separation, Field]:
    """Separate these readings into emitters, and map each."""
    found = separate(readings, site.valid.size**0.5, settings.decibels, settings.emitters)

    def mapped(emitter: Array) -> Field:
        return emitter_field(settings, site, readings, found, emitter, known, built_up)

    present = between_stages(found.emitters) > np.arange(len(found.levels))
    return found, map_chosen(present, mapped, constant(Field.blank, site.valid.shape, len(readings.cells)))


def _no_groups(settings: Settings, site: Site, readings: Measurements) -> Shared:
    count, bands = readings.values.shape
    return constant(Shared.nothing, site.valid.shape, count, bands, max(bands, most_emitters(bands, settings.emitters)))


def _share(settings: Settings, site: Site, outline: Outline, groups: Int[Array, " bands"]) -> Shared:
    def add_group(first: Array, shared: Shared) -> Shared:
        readings = only_bands(outline.readings, members := groups == first)
        found, emitters = _emitters_of(settings, site, readings, outline.known, outline.built_up)
        return with_group(shared, members, found, emitters, settings.decibels)

    return fold_chosen(groups == np.arange(len(groups)), add_group, _no_groups(settings, site, outline.readings))


def _least_variance(estimate: Estimate, readings: Measurements, shared: Bool[Array, " bands"], decibels: bool) -> Array:
    """No map may be sure of a level far above any that was read."""
    strongest = jnp.where(readings.sensed, readings.values, -jnp.inf).max(0)
    strongest = jnp.where(shared | ~readings.sensed.any(0), strongest.max(), strongest)
    highest = strongest + _FAR_ABOVE_DB if decibels else FAR_ABOVE_FACTOR * jnp.maximum(strongest, 0)
    excess = jnp.where(readings.sensed.any(), estimate.mean - along_bands(highest, estimate.mean), 0)
    return (jnp.maximum(excess, 0) / Z90) ** 2


def _wide_lead(readings: Measurements, grouped: Estimate, wide: Estimate) -> Float[Array, ""]:
    """One if it is far ahead, down to zero if it is level or behind."""
    noise = _NOISE_TAKEN_OUT * jnp.minimum(grouped.noise, wide.noise) @ readings.counts
    ours, theirs = (
        jnp.maximum(left_out_error(readings, each.left_out).sum() - noise, 1e-9) for each in (wide, grouped)
    )
    return jnp.clip((1 - ours / theirs) / (1 - _FAR_AHEAD), 0, 1)


@stage("decibels", "given")
def _conclude(
    site: Site,
    outline: Outline,
    own: Own,
    shared: Shared,
    wide: Shared | None,
    unit: Float[Array, ""] | float,
    decibels: bool,
    given: int | None,
) -> Analysis:
    """Blend the bands' own maps, their groups', and ``wide``, which takes all bands as one group."""
    readings, screening, groups = outline.readings, outline.screening, outline.groups
    apart, weights = weigh(outline, own, shared)
    estimate, together = mixed(apart, shared.estimate, weights), same_group(groups)
    from_shared = together @ (weights * screening.varied) > together @ screening.varied / 2
    if wide is not None:
        weights = outline.maybe_wide * best_weights(readings, 0 * groups, estimate, wide.estimate)
        ahead = _wide_lead(readings, estimate, wide.estimate)
        weights *= ahead + (1 - ahead) * _LEVEL_WIDE_WEIGHT * screening.varied
        # Its emitters spill into each other's bands, so they are reported only if the groups need more of them.
        fewer = wide.emitters < shared.emitters + (groups == ALONE) @ screening.varied - 0.5
        leads = fewer & (weights @ screening.varied > screening.varied.sum() / 2)
        estimate = blended(estimate, wide.estimate, weights)
        shared, groups = choose(leads, (wide, 0 * groups), (shared, groups))
        from_shared |= leads

    sources = report(screening, groups, own.fields, shared, from_shared, decibels, given)
    sources = sources._replace(factors=Factors(unit * sources.factors.fields, sources.factors.spectra))
    variance = jnp.maximum(estimate.variance, _least_variance(estimate, readings, from_shared, decibels))
    mean = estimate.mean if decibels else jnp.maximum(estimate.mean, 0)
    mean, variance = fill_bands(mean, variance, screening.readings > 0, site.valid, decibels)
    noise, each = jnp.sqrt(estimate.noise @ screening.readings / (screening.readings.sum() + 1e-9)), jnp.eye(len(mean))
    return Analysis(Factors(unit * mean, each), Factors(unit**2 * variance, each), unit * noise, sources)


def _in_decibels(settings: Settings, site: Site, readings: Measurements) -> Analysis:
    outline = outline_of(site, readings, settings.transmitters, True, settings.emitters is not None)
    nothing, groups = _no_groups(settings, site, readings), between_stages(outline.groups)

    def map_groups() -> tuple[Shared, Shared | None]:
        if len(groups) == 1:
            return nothing, None
        wide = when(outline.maybe_wide, lambda: _share(settings, site, outline, 0 * groups), nothing)
        return _share(settings, site, outline, groups), wide

    fitter = BandFitter.of(outline, site.valid.shape, True)
    of_groups, fit = with_head_start(map_groups, surely_own(outline), fitter.fit)
    shared, wide = of_groups
    own = own_fields(settings, site, outline, shared, fitter._replace(fit=fit))
    return _conclude(site, outline, own, shared, wide, 1.0, True, settings.emitters)


def _in_linear_power(settings: Settings, site: Site, raw: Measurements, compact: bool) -> Analysis:
    readings, unit, known = in_working_unit(raw, settings.transmitters)
    found, emitters = _emitters_of(settings, site, readings, known, 0.0)
    lone, more = lone_analysis(readings, found, emitters, unit, settings.emitters is not None)

    def band_by_band() -> Analysis:
        outline = outline_of(site, readings, settings.transmitters, False, settings.emitters is not None)
        members = between_stages(outline.groups) == 0
        shared = with_group(_no_groups(settings, site, readings), members, found, emitters, False)
        own = own_fields(settings, site, outline, shared, BandFitter.of(outline, site.valid.shape, False), more)
        return _conclude(site, outline, own, shared, None, unit, False, settings.emitters)

    return when(more, band_by_band, lone if compact else as_dense(lone))


def analyse(settings: Settings, site: Site, readings: Measurements, compact: bool) -> Analysis:
    """If ``compact``, the result's shapes may depend on the readings, so it cannot be traced as a whole."""
    if settings.decibels:
        return _in_decibels(settings, site, readings)
    return _in_linear_power(settings, site, readings, compact)
