"""What every later step of the default method starts from: its settings, and a first look at the readings."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from specarto_jax.adaptive.grouping import ALONE, group_bands, same_group
from specarto_jax.adaptive.propagation.position import Known
from specarto_jax.adaptive.screening import Screening, screen
from specarto_jax.numerics.staging import stage
from specarto_jax.types import Measurements, Scalar, Site

_LINEAR_LEVEL = 40.0  # linear power is scaled to this root mean square, at which it varies about as decibels do
_SUREST_OF_KNOWN = 0.98  # that a field comes from a named transmitter


class Settings(NamedTuple):
    """The method's choices, and its network."""

    decibels: bool
    emitters: int | None
    widths: tuple[int, ...]
    params: Any
    transmitters: Float[Array, "transmitters 3"] | None


class Outline(NamedTuple):
    readings: Measurements  # in working units
    screening: Screening
    groups: Int[Array, " bands"]
    maybe_wide: Bool[Array, ""]  # all bands may be one group after all
    known: Known | None
    built_up: Float[Array, ""]  # the share of the map that is buildings


def known_among(transmitters: Float[Array, "transmitters 3"] | None, fields: Scalar) -> Known | None:
    if transmitters is None:
        return None
    return Known(transmitters, jnp.minimum(jnp.isfinite(transmitters[:, 0]).sum() / (fields + 1e-3), _SUREST_OF_KNOWN))


@stage()
def in_working_unit(readings: Measurements, transmitters: Array | None) -> tuple[Measurements, Array, Known | None]:
    """Readings of linear power, their unit, and the named transmitters as they stand to a single field."""
    unit = readings.level / _LINEAR_LEVEL
    return readings._replace(values=readings.values / unit), unit, known_among(transmitters, 1.0)


@stage("decibels", "counted")
def outline_of(
    site: Site, readings: Measurements, transmitters: Array | None, decibels: bool, counted: bool
) -> Outline:
    """If the emitters are ``counted``, the count is of all bands, so these make one group or none."""
    screening = screen(readings, max(site.valid.shape), decibels)
    groups, maybe_wide = group_bands(readings, screening)
    fields = screening.varied @ (1 / jnp.maximum(same_group(groups) @ screening.varied, 1))
    if counted or not decibels:
        groups, maybe_wide = jnp.where((groups != ALONE).any() | (not decibels), 0 * groups, ALONE), jnp.bool_(False)
    built_up = (~site.valid).mean() if site.heights is None else (site.heights > 0).mean()
    return Outline(readings, screening, groups, maybe_wide, known_among(transmitters, fields), built_up)
