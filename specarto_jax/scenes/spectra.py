"""Emitter spectra: sums of squared sinc lobes."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

_MOST_LOBES = 4
_LOBE_DRAW = 7  # the count is drawn below this and held to the most, so half of the spectra have them all
_WIDTHS = (1.3, 4.5)  # bands, of a spectrum's narrowest possible lobe


def sinc_spectrum(
    centres: Float[Array, " lobes"], widths: Float[Array, " lobes"], powers: Float[Array, " lobes"], bands: int
) -> Float[Array, " bands"]:
    """``φ_k ∝ Σ powers · sinc²((k − centres) / widths)``, normalised so that ``Σφ = bands``.

    Args:
        centres: of the lobes, in bands.
        widths: from each centre to its first null.
        powers: of the lobes.
        bands: how many the spectrum has.

    Returns:
        φ.
    """
    spectrum = (powers * jnp.sinc((jnp.arange(bands)[:, None] - centres) / widths) ** 2).sum(-1)
    return spectrum * bands / spectrum.sum()


def random_spectrum(key: PRNGKeyArray, bands: int = 30) -> Float[Array, " bands"]:
    """One to four lobes, from narrow carriers to ones that span half of thirty bands.

    Args:
        key: of the random draws.
        bands: how many the spectrum has.

    Returns:
        φ, with a mean of one.
    """
    count_key, centre_key, base_key, width_key, power_key = jax.random.split(key, 5)
    lobes = (_MOST_LOBES,)
    present = jnp.arange(_MOST_LOBES) < jnp.minimum(jax.random.randint(count_key, (), 1, _LOBE_DRAW), _MOST_LOBES)
    narrowest = jax.random.uniform(base_key, minval=_WIDTHS[0], maxval=_WIDTHS[1])
    widths = narrowest * jax.random.uniform(width_key, lobes, minval=1, maxval=2)
    powers = present * jax.random.uniform(power_key, lobes, minval=0.5, maxval=2)
    return sinc_spectrum(jax.random.uniform(centre_key, lobes, maxval=bands - 1), widths, powers, bands)
