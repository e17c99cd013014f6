"""The paper's own case, one emitter in linear power. Its map stays a field times a spectrum, which is quicker."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from specarto_jax.adaptive.estimates import Analysis, Field
from specarto_jax.adaptive.reporting import no_emitters
from specarto_jax.adaptive.separation import Separation
from specarto_jax.adaptive.shared import MOST_SPECTRUM_VARIANCE, OVERLAP
from specarto_jax.adaptive.unsensed import fill_bands
from specarto_jax.numerics.staging import stage
from specarto_jax.types import Z90, Factors, Measurements, Sources

FAR_ABOVE_FACTOR = 1.5  # on the strongest reading, beyond which a map must say that it is unsure
PLAIN_PATTERN_Z = 4.0  # in what the emitters leave unexplained
_PLAIN_GAIN = 12.0  # in −2 log likelihood of left-out readings over a flat field, that shows an emitter


@stage("counted")
def lone_analysis(
    readings: Measurements, found: Separation, emitters: Field, unit: Float[Array, ""], counted: bool
) -> tuple[Analysis, Bool[Array, ""]]:
    """The map of the first emitter alone, and whether the readings need more than that."""
    (field, variance, left_out, nugget), finds, _ = jax.tree.map(lambda leaf: leaf[0], emitters)
    samples, sensed, field = found.samples(0, readings), readings.sensed.any(0), jnp.maximum(field, 0)
    strongest = jnp.where(samples.used, samples.values, 0).max()
    variance *= OVERLAP if len(sensed) > 1 else 1.0
    variance = jnp.maximum(variance, (jnp.maximum(field - FAR_ABOVE_FACTOR * strongest, 0) / Z90) ** 2)

    spectrum = jnp.exp(found.log_spectra[0])[:, None, None]
    unsure = OVERLAP * spectrum**2 * jnp.minimum(found.spectrum_variance[0], MOST_SPECTRUM_VARIANCE)[:, None, None]
    spectrum, unsure = (each.ravel() for each in fill_bands(spectrum, unsure, sensed, jnp.ones((1, 1), bool), False))
    mean = Factors(unit * field[None], spectrum[None])
    spread = Factors(unit**2 * jnp.stack([variance, field**2 + variance]), jnp.stack([spectrum**2, unsure]))

    weights = samples.used / (samples.variance + field.var() + 1e-9)
    flat = weights @ (samples.values - weights @ samples.values / (weights.sum() + 1e-20)) ** 2
    gain = samples.used.sum() * jnp.log((flat + 1e-9) / (weights @ (samples.values - left_out) ** 2 + 1e-9))
    shown = (gain > _PLAIN_GAIN) & (finds.chances[0] > 0.5) | counted
    noise = found.noise + nugget
    heard = sensed & ((field.max() * spectrum) ** 2 > noise)
    sources = Sources(mean, finds.positions[:1], shown[None], finds.radii[:1], heard[None])
    needs_more = (found.emitters > 1) | (found.pattern > PLAIN_PATTERN_Z)
    return Analysis(mean, spread, unit * jnp.sqrt(noise), sources), needs_more


def as_dense(analysis: Analysis) -> Analysis:
    """The same, in the shapes of a map with a field for each band."""
    mean, variance = (Factors.from_dense(factors.dense()) for factors in (analysis.mean, analysis.variance))
    blank = no_emitters(mean.fields.shape[1:], len(mean.fields))
    sources = jax.tree.map(lambda table, first: table.at[:1].set(first), blank, analysis.sources)
    return Analysis(mean, variance, analysis.noise, sources)
