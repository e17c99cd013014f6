"""One field, of a band or of an emitter that several bands share: by the textbook model, and by the network."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from specarto_jax.adaptive.estimates import Estimate, Field, Finds
from specarto_jax.adaptive.evidence import gather_evidence
from specarto_jax.adaptive.floor import NO_FLOOR_DB, less_floor
from specarto_jax.adaptive.network import refine
from specarto_jax.adaptive.outline import Settings
from specarto_jax.adaptive.path_loss import Expectation, find_emitter, fit_path_loss, map_path_loss
from specarto_jax.adaptive.screening import Screening
from specarto_jax.adaptive.separation import Separation, search_subset
from specarto_jax.adaptive.shadowing import Shadowing
from specarto_jax.adaptive.whereabouts import Known
from specarto_jax.gaussian_process import Samples, standardise
from specarto_jax.staging import stage
from specarto_jax.types import NEPER_DB, Measurements, Scalar, Site

_USUAL_LENGTH = 0.18  # of shadowing, in sides of the map
_USUAL_SHADOWING_DB = 5.5
_SLOPE_DB = (11.5, 3.5)  # for each e-fold of distance: a path-loss exponent of 2.6 ± 0.8
_SLOPE_SPREADS = (1.3, 0.7)  # the same for linear power, in standard deviations of the field
_ROUGHNESS_DOUBT, _LENGTH_DOUBT = 1.0, 0.55
_EMITTER_DOUBT = 2.0  # of the roughness and the nugget of a field that has no others to go by
_NOISE_DOUBT = {"seen": 0.4, "guessed": 1.2}
_LEAST_SPREAD_DB = 0.2
_FAMILIAR_NOISE = 0.3  # share of the readings' variance at which the network is half trusted
# The network adds nothing on Gaussian shadowing. Trust in it grows over this range of edginess, and with buildings.
_GAUSSIAN, _EDGY, _BUILT_UP = 0.03, 0.14, 0.2
_SHARED_TRUST = 0.4  # an emitter's levels have been smoothed, which hides their edges
_TOO_BOLD, _SURER = 1.2, 1.3
_UNSEEN_DB, _FEW_READINGS = 12.0, 10


@stage("side", "decibels")
def band_samples(
    readings: Measurements, screening: Screening, band: Int[Array, ""], side: int, decibels: bool
) -> tuple[Samples, Expectation]:
    """One band's readings. What is expected of it draws on all the bands, since they share a landscape."""
    values, count = readings.values[:, band], readings.sensed.sum(0)
    share = 1 / jnp.maximum(readings.repeats[:, band], 1)
    samples = Samples(readings.cells, values, 0 * values, share, readings.sensed[:, band])
    length, spread = jnp.float32(_USUAL_LENGTH * side), jnp.sqrt(screening.scatter[band] + screening.noise)
    unexplained = jnp.maximum(screening.miss - screening.noise, screening.miss / 5 + 1e-3)
    roughness, say = jnp.log(unexplained / (1.5 * screening.gap + 1e-3)), jnp.maximum(count - 2, 0) / (count + 10)
    weights = screening.varied * say
    pooled = (weights @ roughness + 0.3 * jnp.log(_USUAL_SHADOWING_DB**2 / length)) / (weights.sum() + 0.3)
    pooled = (
        pooled
        if decibels
        else jnp.log((spread**2 + (screening.level[band] / 3) ** 2 / (1 + count[band] / 4)) / (2 * length))
    )
    start = Shadowing(jnp.exp(pooled + say[band] * (roughness[band] - pooled)), length, screening.noise)
    noise_doubt = jnp.where(screening.floor_seen & decibels, _NOISE_DOUBT["seen"], _NOISE_DOUBT["guessed"])
    floor = screening.floor[band]
    signal = (
        jnp.maximum(less_floor(screening.predicted[:, band], floor), floor - 8),
        0 * values + screening.miss[band] + 25,
    )
    return samples, Expectation(
        start=start,
        usual=start._replace(roughness=jnp.exp(pooled)),
        doubt=jnp.stack([_ROUGHNESS_DOUBT, _LENGTH_DOUBT, noise_doubt]),
        slope=jnp.array(_SLOPE_DB) if decibels else spread * jnp.array(_SLOPE_SPREADS),
        floor=floor,
        floor_noise=screening.noise,
        signal=signal,
    )


@stage("side", "decibels")
def _emitter_samples(
    readings: Measurements, found: Separation, emitter: Int[Array, ""], side: int, decibels: bool
) -> tuple[Samples, Expectation]:
    """One emitter's levels, which come with their own noise and no floor."""
    samples, unit = found.samples(emitter, readings), NEPER_DB if decibels else 1.0
    samples = samples._replace(values=unit * samples.values, variance=unit**2 * samples.variance)
    _, centre, spread = standardise(samples, _LEAST_SPREAD_DB)
    length, say = jnp.float32(_USUAL_LENGTH * side), samples.used.sum() / (samples.used.sum() + 10)
    sill = say * spread**2 / 2 + (1 - say) * (_USUAL_SHADOWING_DB if decibels else centre / 3) ** 2
    start, zeros = Shadowing(sill / length, length, sill / 100), 0 * samples.values
    slope = jnp.array(_SLOPE_DB) if decibels else spread * jnp.array(_SLOPE_SPREADS)
    doubt = jnp.array([_EMITTER_DOUBT, _LENGTH_DOUBT, _EMITTER_DOUBT])
    return samples, Expectation(
        start, start, doubt, slope, jnp.float32(NO_FLOOR_DB), jnp.float32(1), (zeros, zeros + 1)
    )


@stage("shape")
def textbook_field(samples: Samples, expectation: Expectation, known: Known | None, shape: tuple[int, ...]) -> Field:
    return map_path_loss(fit_path_loss(samples, expectation, shape, known), expectation.floor, shape)


@stage("shape")
def _emitter_alone(samples: Samples, expectation: Expectation, known: Known | None, shape: tuple[int, ...]) -> Finds:
    return find_emitter(samples.take(search_subset(samples.used[:, None])), expectation, shape, known)


@stage("widths")
def learned_field(
    params: Any, site: Site, samples: Samples, finds: Finds, widths: tuple[int, ...]
) -> tuple[Estimate, Float[Array, ""]]:
    """The network's map, and how like what it learned on the readings are, from 0 to 1."""
    named = jnp.where((finds.radii[0] == 0) & (finds.chances[0] > 0.5), finds.positions[0], jnp.nan)
    evidence = gather_evidence(site, samples, search_subset(samples.used[:, None]), _LEAST_SPREAD_DB, named)
    grids, centre, spread = evidence.grids, evidence.centre, evidence.spread
    field, std, _ = refine(params, widths, grids)
    # It learned on readings that are more field than noise. On others, kriging stands.
    familiar = 1 / (1 + (evidence.noise / _FAMILIAR_NOISE) ** 4)
    # A correction as large as the error that it corrects is the mark of input unlike any that it has seen.
    boldness = jnp.sqrt(((field - grids.untrained) ** 2).mean(where=site.valid) / (grids.std**2).mean(where=site.valid))
    familiar /= 1 + (boldness / _TOO_BOLD) ** 8
    field = grids.untrained + familiar * (field - grids.untrained)
    std = grids.std + familiar * (std - grids.std)
    # A few readings that happen to agree say little about how much the field varies elsewhere.
    remoteness = grids.std / (grids.std.max() + 1e-9)
    doubt = (_UNSEEN_DB * remoteness) ** 2 / (1 + (samples.used.sum() / _FEW_READINGS) ** 3)
    variance, noise = (spread * std) ** 2 + doubt, evidence.noise * spread**2
    return Estimate(centre + spread * field, variance, centre + spread * evidence.left_out, noise), familiar


@stage()
def _towards(textbook: Field, learned: Estimate, familiar: Float[Array, ""], trust: Float[Array, ""]) -> Field:
    """The textbook's field, moved towards the network's."""
    plain = textbook.estimate
    # Where the textbook is far surer than the network, the field is smoother than any that the network has seen.
    weight = trust * familiar * jnp.minimum(_SURER * plain.variance.mean() / (learned.variance.mean() + 1e-9), 1) ** 2
    mean = plain.mean + weight * (learned.mean - plain.mean)
    variance = plain.variance + weight * (learned.variance - plain.variance)
    return textbook._replace(estimate=plain._replace(mean=mean, variance=variance))


@stage("shared")
def network_trust(edginess: Array, built_up: Scalar, shared: bool) -> Array:
    by_edges = jnp.maximum(edginess - _GAUSSIAN, 0) / (_EDGY - _GAUSSIAN)
    return jnp.clip(by_edges + built_up / _BUILT_UP + _SHARED_TRUST * shared, 0, 1)


def sharpened(settings: Settings, site: Site, samples: Samples, textbook: Field, trust: Float[Array, ""]) -> Field:
    return _towards(textbook, *learned_field(settings.params, site, samples, textbook.finds, settings.widths), trust)


def emitter_field(
    settings: Settings,
    site: Site,
    readings: Measurements,
    found: Separation,
    emitter: Int[Array, ""],
    known: Known | None,
    built_up: Scalar,
) -> Field:
    """The map of one emitter that several bands share."""
    shape = site.valid.shape
    samples, expectation = _emitter_samples(readings, found, emitter, max(shape), settings.decibels)
    if settings.decibels:
        textbook = textbook_field(samples, expectation, known, shape)
        return sharpened(settings, site, samples, textbook, network_trust(textbook.edginess, built_up, True))
    # Linear power that does not span decades is a grey level, which is the network's own ground.
    finds = _emitter_alone(samples, expectation, known, shape)
    return Field(learned_field(settings.params, site, samples, finds, settings.widths)[0], finds, np.float32(0))  # type: ignore[arg-type]
