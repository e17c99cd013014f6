"""What a spectrum is expected to look like, before any reading."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from specarto_jax.types import EXACT

_GAUGE = 1e3  # weight that holds the mean of φ at one
_BAND_STEP = 0.8  # prior standard deviation of log φ from one band to the next
_STUDENT = 4.0  # degrees of freedom
# Strong lobes are round, while weak ones may be ragged: the second difference of φ to this power is about this size.
_BEND_POWER, _USUAL_BEND = 0.75, 0.5
Spectra = Float[Array, "emitters bands"]


class Penalty(NamedTuple):
    """−2 log prior, less a constant, with half its slope and half its Gauss–Newton curvature in log φ."""

    value: Float[Array, ""]
    slope: Spectra
    curvature: Float[Array, "emitters bands bands"]


def _penalty(
    terms: Float[Array, "emitters terms"], slopes: Float[Array, "#emitters terms bands"], heavy: bool
) -> Penalty:
    """For terms of unit variance: Gaussian, or with Student's tails if they are ``heavy``."""
    value = _STUDENT * jnp.log1p(terms**2 / _STUDENT) if heavy else terms**2
    weighted = slopes / (1 + heavy * terms[..., None] ** 2 / _STUDENT)
    return Penalty(value.sum(), (weighted * terms[..., None]).sum(1), jnp.matmul(weighted.mT, slopes, precision=EXACT))


def is_lone(log_spectra: Spectra, decibels: bool) -> bool:
    """One emitter in linear power. Only its fit has no false minima into which a finer model could lead it."""
    return not decibels and len(log_spectra) == 1


def log_mean(log_spectra: Spectra, seen: Bool[Array, " bands"]) -> Float[Array, " emitters"]:
    """The logarithm of the mean of φ over the bands that were ``seen``."""
    return jax.nn.logsumexp(log_spectra, -1, where=seen) - jnp.log(seen.sum())


def spectrum_penalty(log_spectra: Spectra, seen: Bool[Array, " bands"], decibels: bool) -> Penalty:
    """A random walk of log φ, and the gauge that settles how power is divided between field and spectrum.

    In decibels the steps have heavy tails: there a carrier's edge is seen, and must not leak into the next band.
    """
    eye, shares = np.eye(log_spectra.shape[1], dtype=np.float32), jax.nn.softmax(log_spectra, where=seen)
    parts = [
        _penalty(jnp.diff(log_spectra) / _BAND_STEP, jnp.diff(eye, axis=0)[None] / _BAND_STEP, decibels),
        _penalty(_GAUGE**0.5 * log_mean(log_spectra, seen)[:, None], _GAUGE**0.5 * shares[:, None], False),
    ]
    if is_lone(log_spectra, decibels):
        within = jnp.cumsum(seen[::-1])[::-1][2:] > 0  # the bands past the last one seen may only be padding
        raised, bends = jnp.exp(_BEND_POWER * log_spectra), jnp.diff(eye, 2, axis=0) * within[:, None] / _USUAL_BEND
        parts.append(
            _penalty(jnp.matmul(raised, bends.T, precision=EXACT), _BEND_POWER * bends * raised[:, None], True)
        )
    return jax.tree.map(lambda *each: sum(each), *parts)


def log_normaliser(log_spectra: Spectra, seen: Bool[Array, " bands"], decibels: bool) -> Float[Array, ""]:
    """The log determinant of the prior's precision, which the evidence needs."""
    emitters, bands = log_spectra.shape
    if not is_lone(log_spectra, decibels):
        return emitters * (jnp.log(_GAUGE) - 2 * (bands - 1) * jnp.log(_BAND_STEP))
    return jnp.linalg.slogdet(spectrum_penalty(log_spectra, seen, decibels).curvature)[1].sum()
