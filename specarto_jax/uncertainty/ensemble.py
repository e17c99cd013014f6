"""Several settings of one reconstructor, run side by side under ``vmap``."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from specarto_jax.numerics.staging import pick, stage
from specarto_jax.types import TINY, Axes, Factors, Measurements, Reconstructor, Scalar, Site


class Ensemble(NamedTuple):
    members: Any  # reconstructor states, stacked along a first axis
    weights: Float[Array, " members"]


def init_ensemble(method: Reconstructor, site: Site, bands: int, reach: Scalar = 1.0) -> Ensemble:
    reaches = reach * jnp.array(method.members, jnp.float32)
    return Ensemble(jax.vmap(lambda one: method.init(site, bands, one))(reaches), jnp.ones_like(reaches) / len(reaches))


def misfit(estimate: Factors, measurements: Measurements) -> Float[Array, "readings bands"]:
    return measurements.sensed * (estimate.at(measurements.cells) - measurements.values)


@stage()
def _as_members(state: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], state)


def update_ensemble(method: Reconstructor, ensemble: Ensemble, measurements: Measurements) -> Ensemble:
    """Update every member, and weigh each by the inverse of its NMSE at the observed entries."""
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
    return weighted_sum(jax.vmap(method.factors)(ensemble.members), ensemble.weights)


def ensemble_spread(method: Reconstructor, ensemble: Ensemble, axes: Axes) -> Float[Array, "rows cols bands"]:
    """The paper's uncertainty U, the weighted variance among members, at the rows and columns in ``axes``."""
    maps = jax.vmap(lambda state: method.factors(state).on(axes).dense())(ensemble.members)
    mean = sum(weight * one for weight, one in zip(ensemble.weights, maps))
    return jnp.asarray(sum(weight * (one - mean) ** 2 for weight, one in zip(ensemble.weights, maps)))
