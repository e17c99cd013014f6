"""Several settings of one reconstructor, run side by side under ``vmap``."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.numerics.staging import pick, stage
from specarto_jax.types import TINY, Axes, Factors, Measurements, Reconstructor, Scalar, Site


class Ensemble(NamedTuple):
    """Several settings of one method.

    Attributes:
        members: reconstructor states, stacked along a first axis.
        weights: they sum to one.
    """

    members: Any
    weights: Float[Array, " members"]


def init_ensemble(method: Reconstructor, site: Site, bands: int, reach: Scalar = 1.0) -> Ensemble:
    """Begin an ensemble.

    Args:
        method: the reconstructor, whose ``members`` give the reach of each member.
        site: what is known of the place.
        bands: how many the spectrum has.
        reach: scales how far a reading's influence extends.

    Returns:
        The members before any reading, with equal weights.
    """
    reaches = reach * jnp.array(method.members, jnp.float32)
    return Ensemble(jax.vmap(lambda one: method.init(site, bands, one))(reaches), jnp.ones_like(reaches) / len(reaches))


def misfit(estimate: Factors, measurements: Measurements) -> Float[Array, "readings bands"]:
    return measurements.sensed * (estimate.at(measurements.cells) - measurements.values)


@stage()
def _as_members(state: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], state)


def update_ensemble(method: Reconstructor, ensemble: Ensemble, measurements: Measurements) -> Ensemble:
    """Update every member under ``vmap``, and weigh each by ``w_e ∝ 1 / NMSE_e`` at the observed entries.

    Args:
        method: the reconstructor, whose ``members`` give the reach of each member.
        ensemble: from ``init_ensemble`` or ``update_ensemble``.
        measurements: every reading so far.

    Returns:
        The ensemble.

    Example:
        >>> from specarto_jax.td import OnlineTD
        >>> method, ones = OnlineTD(degree=0, closed_form=True, radius=6.0), jnp.ones((2, 1))
        >>> cells, values = jnp.array([[1.0, 1], [6, 6]]), jnp.array([[1.0], [3]])
        >>> readings = Measurements(cells, values, ones > 0, jnp.array([True, True]), ones)
        >>> blank = init_ensemble(method, Site(jnp.ones((8, 8), bool)), bands=1)
        >>> ensemble = jax.jit(update_ensemble)(method, blank, readings)
        >>> ensemble.weights.shape, ensemble_spread(method, ensemble, (jnp.arange(8), jnp.arange(8))).shape
        ((3,), (8, 8, 1))
    """
    if len(method.members) == 1:
        # Without vmap the method keeps its real branches.
        return ensemble._replace(members=_as_members(method.update(pick(ensemble.members, 0), measurements)))
    members = jax.vmap(method.update, (0, None))(ensemble.members, measurements)
    errors = jax.vmap(lambda state: (misfit(method.factors(state), measurements) ** 2).sum())(members)
    merit = 1 / (errors / ((measurements.values**2).sum() + TINY) + 1e-9)
    return Ensemble(members, merit / merit.sum())


def weighted_sum(factors: Factors, weights: Float[Array, " members"]) -> Factors:
    """``Σ_e w_e · factors_e``, as the members' factors laid end to end."""
    fields, spectra = factors.fields, factors.spectra * weights[:, None, None]
    return Factors(fields.reshape(-1, *fields.shape[2:]), spectra.reshape(-1, spectra.shape[-1]))


def ensemble_mean(method: Reconstructor, ensemble: Ensemble) -> Factors:
    """``H̄ = Σ_e w_e Ĥ_e``.

    Args:
        method: the reconstructor, whose ``members`` give the reach of each member.
        ensemble: from ``init_ensemble`` or ``update_ensemble``.

    Returns:
        The members' factors laid end to end.
    """
    return weighted_sum(jax.vmap(method.factors)(ensemble.members), ensemble.weights)


def ensemble_spread(method: Reconstructor, ensemble: Ensemble, axes: Axes) -> Float[Array, "rows cols bands"]:
    """The paper's uncertainty: ``U = Σ_e w_e (Ĥ_e − H̄)²``.

    Args:
        method: the reconstructor, whose ``members`` give the reach of each member.
        ensemble: from ``init_ensemble`` or ``update_ensemble``.
        axes: the rows and the columns at which it is wanted.

    Returns:
        U.
    """
    maps = jax.vmap(lambda state: method.factors(state).on(axes).dense())(ensemble.members)
    mean = sum(weight * one for weight, one in zip(ensemble.weights, maps))
    return jnp.asarray(sum(weight * (one - mean) ** 2 for weight, one in zip(ensemble.weights, maps)))
