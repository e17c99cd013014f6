"""One field, of a band or of an emitter that several bands share: by the textbook model, and by the network."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.adaptive.estimates import Estimate, Field, Finds
from specarto_jax.adaptive.evidence import Evidence, Plain, fit_plain, gather_evidence
from specarto_jax.adaptive.expectations import LEAST_SPREAD_DB, emitter_samples
from specarto_jax.adaptive.network import refine_twice
from specarto_jax.adaptive.outline import Settings
from specarto_jax.adaptive.path_loss import Expectation, find_emitter, fit_path_loss, map_path_loss
from specarto_jax.adaptive.propagation.position import Known
from specarto_jax.adaptive.separation import Separation, subset_of
from specarto_jax.numerics.gaussian_process import Samples
from specarto_jax.numerics.staging import between_stages, side_by_side, stage, when
from specarto_jax.types import Measurements, Scalar, Site

_FAMILIAR_NOISE = 0.3  # share of the readings' variance at which the network is half trusted
# The network adds nothing on Gaussian shadowing. Trust in it grows over this range of edginess, and with buildings.
_GAUSSIAN, _EDGY, _BUILT_UP = 0.03, 0.14, 0.2
_SHARED_TRUST = 0.4  # an emitter's levels have been smoothed, which hides their edges
_SURE_DB = 0.5  # a field whose error is smaller leaves the network nothing to gain
_TOO_BOLD = 1.2  # the network's correction over kriging's error; it seldom passes 1 on what it learned on
_SURER = 1.3  # the network's variance may exceed the textbook's by this factor before it loses any weight
_UNSEEN_DB, _FEW_READINGS = 12.0, 10  # how much a field may vary far from so few readings
_NOISE_STEEPNESS, _BOLDNESS_STEEPNESS, _READINGS_STEEPNESS = 4, 8, 3  # powers: how abruptly each of those sets in


@stage("shape", heavy=True)
def textbook_field(samples: Samples, expectation: Expectation, known: Known | None, shape: tuple[int, ...]) -> Field:
    return map_path_loss(fit_path_loss(samples, expectation, shape, known), expectation.floor, shape)


@stage("shape")
def _emitter_alone(samples: Samples, expectation: Expectation, known: Known | None, shape: tuple[int, ...]) -> Finds:
    return find_emitter(samples.take(subset_of(samples, False)), expectation, shape, known)


@stage("cells", "decibels", heavy=True)
def _plain(samples: Samples, cells: int, decibels: bool) -> Plain:
    return fit_plain(samples, subset_of(samples, decibels), LEAST_SPREAD_DB, cells**0.5)


@stage()
def _named_place(finds: Finds) -> Float[Array, " 2"]:
    """NaN unless the field's first emitter is a transmitter that the user named."""
    return jnp.where((finds.radii[0] == 0) & (finds.chances[0] > 0.5), finds.positions[0], jnp.nan)


@stage("widths", heavy=True)
def _refined(params: Any, site: Site, evidence: Evidence, widths: tuple[int, ...]) -> tuple[Estimate, Float[Array, ""]]:
    grids, centre, spread = evidence.grids, evidence.centre, evidence.spread
    field, std = refine_twice(params, widths, evidence)
    # It learned on readings that are more field than noise. On others, kriging stands.
    familiar = 1 / (1 + (evidence.noise / _FAMILIAR_NOISE) ** _NOISE_STEEPNESS)
    # A correction as large as the error that it corrects is the mark of input unlike any that it has seen.
    boldness = jnp.sqrt(((field - grids.untrained) ** 2).mean(where=site.valid) / (grids.std**2).mean(where=site.valid))
    familiar /= 1 + (boldness / _TOO_BOLD) ** _BOLDNESS_STEEPNESS
    field = grids.untrained + familiar * (field - grids.untrained)
    std = grids.std + familiar * (std - grids.std)
    # A few readings that happen to agree say little about how much the field varies elsewhere.
    remoteness = grids.std / (grids.std.max() + 1e-9)
    doubt = (_UNSEEN_DB * remoteness) ** 2 / (1 + (evidence.samples.used.sum() / _FEW_READINGS) ** _READINGS_STEEPNESS)
    variance, noise = (spread * std) ** 2 + doubt, evidence.noise * spread**2
    return Estimate(centre + spread * field, variance, centre + spread * evidence.left_out, noise), familiar


def _learned_field(
    settings: Settings, site: Site, samples: Samples, place: Float[Array, " 2"] | None
) -> tuple[Estimate, Float[Array, ""]]:
    """The network's map, and how like what it learned on the readings are, from 0 to 1."""
    evidence = gather_evidence(site, _plain(samples, site.valid.size, settings.decibels), place)
    return _refined(settings.params, site, evidence, settings.widths)


@stage()
def _towards(textbook: Field, learned: Estimate, familiar: Scalar, trust: Scalar, on_credit: Scalar) -> Field:
    """The textbook's field, moved towards the network's.

    Trust ``on_credit`` moves the mean alone: on Gaussian shadowing the network's own bars are too narrow.
    """
    plain = textbook.estimate
    # Where the textbook is far surer than the network, the field is smoother than any that the network has seen.
    weight = familiar * jnp.minimum(_SURER * plain.variance.mean() / (learned.variance.mean() + 1e-9), 1) ** 2
    say, apart = weight * jnp.minimum(trust + on_credit, 1), learned.mean - plain.mean
    # Where the two differ by more than both their bars allow, one is wrong.
    dissent = say * (1 - say) * jnp.maximum(apart**2 - plain.variance - learned.variance, 0)
    mean = plain.mean + say * apart
    variance = plain.variance + weight * trust * (learned.variance - plain.variance) + dissent
    return textbook._replace(estimate=plain._replace(mean=mean, variance=variance))


def leaves_room(estimate: Estimate) -> Bool[Array, "*fields"]:
    """Whether a map is unsure enough for the network to have anything to gain."""
    return estimate.variance.mean((-2, -1)) > _SURE_DB**2


@stage()
def network_trust(edginess: Array, built_up: Scalar) -> Array:
    by_edges = jnp.maximum(edginess - _GAUSSIAN, 0) / (_EDGY - _GAUSSIAN)
    return jnp.clip(by_edges + built_up / _BUILT_UP, 0, 1)


def sharpened(
    settings: Settings, site: Site, samples: Samples, textbook: Field, trust: Scalar, on_credit: float = 0.0
) -> Field:
    learned, familiar = _learned_field(settings, site, samples, _named_place(textbook.finds))
    return _towards(textbook, learned, familiar, trust, on_credit)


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
    samples, expectation = emitter_samples(readings, found, emitter, max(shape), settings.decibels)
    if settings.decibels:
        textbook = textbook_field(samples, expectation, known, shape)
        trust, unsure = network_trust(textbook.edginess, built_up), leaves_room(between_stages(textbook.estimate))
        return when(unsure, partial(sharpened, settings, site, samples, textbook, trust, _SHARED_TRUST), textbook)

    # Linear power that does not span decades is a grey level, which is the network's own ground.
    def learned(place: Float[Array, " 2"] | None) -> Estimate:
        return _learned_field(settings, site, samples, place)[0]

    locating = partial(_emitter_alone, samples, expectation, known, shape)
    if known is None:
        estimate, finds = side_by_side([partial(learned, None), locating])
    else:
        estimate = learned(_named_place(finds := locating()))
    return Field(estimate, finds, np.float32(0))  # type: ignore[arg-type]
