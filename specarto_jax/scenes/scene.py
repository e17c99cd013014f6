"""The true map, and the receiver that senses a few bands of it."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, Real

from specarto_jax.types import Factors, Measurements, Scalar, Site, sample

NOISE = 0.01


class Scene(NamedTuple):
    """Any number of emitters over one site.

    Attributes:
        truth: the map.
        valid: cells that can be sampled.
        no_fly: cells that no move may cross.
    """

    truth: Factors
    valid: Bool[Array, "rows cols"]
    no_fly: Bool[Array, "rows cols"]

    @property
    def site(self) -> Site:
        """What a reconstructor may know of it."""
        return Site(self.valid)


def window_start(centre: Int[Array, "..."], width: Array | int, bands: int) -> Int[Array, "..."]:
    """First of ``width`` consecutive bands about ``centre``. A window past the edge slides inside."""
    return jnp.clip(centre - width // 2, 0, bands - width)


def band_window(centre: Int[Array, "..."], width: Array | int, bands: int) -> Bool[Array, "... bands"]:
    """The paper's mask ω. A window past the edge slides inside.

    Args:
        centre: its middle band.
        width: its bands.
        bands: how many the spectrum has.

    Returns:
        True in those.

    Example:
        >>> band_window(jnp.array(0), 3, 5).tolist()
        [True, True, True, False, False]
    """
    offset = jnp.arange(bands) - window_start(centre, width, bands)[..., None]
    return (offset >= 0) & (offset < jnp.asarray(width)[..., None])


def sense(
    key: PRNGKeyArray,
    scene: Scene,
    cells: Real[Array, "readings 2"],
    window: Bool[Array, "readings bands"],
    fading: Scalar = NOISE,
    noise: Scalar = NOISE,
) -> Measurements:
    """``y = ω ⊙ (H(u) + Σ_r φ_r η_r + ε)``. Nothing is sensed over a building.

    Args:
        key: of the random draws.
        scene: the true map.
        cells: u.
        window: ω.
        fading: the standard deviation of η.
        noise: that of ε.

    Returns:
        The readings y.
    """
    cells = cells.astype(jnp.float32)
    # The independent Gaussian terms add up to one.
    scatter = jnp.sqrt(fading**2 * (scene.truth.spectra**2).sum(0) + noise**2)
    values = scene.truth.at(cells) + scatter * jax.random.normal(key, window.shape)
    sensed = window & (sample(scene.valid[None].astype(jnp.float32), cells)[0] > 0.5)[:, None]
    return Measurements(cells, jnp.where(sensed, values, 0), sensed, jnp.ones(len(cells), bool), sensed * 1.0)
