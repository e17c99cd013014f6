"""BNN-SF: a U-Net from the sparse tensor and its masks to all bands, with Monte Carlo dropout (after URAM)."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax.numerics.grids import bin_readings, coarse_shape, enlarge
from specarto_jax.numerics.unet import UNet
from specarto_jax.storage import archives
from specarto_jax.storage.files import ASSETS
from specarto_jax.td.spectrum_fit import band_means
from specarto_jax.types import Factors, Measurements, Reconstructor, Scalar, Site, static

_KIND = "bnn-sf weights"
_BANDS = 30  # that the network takes; a wider spectrum goes through it in groups
_FAINTEST = 0.01  # of the readings' level: the least that a band is taken relative to
_LARGEST_INPUT, _LOG_VARIANCES = 3, (-12, 4)  # limits that keep training stable
_QUIET = 0.02  # the loudness at which a place's pooled reading counts half
_OWN_SHARE = 0.3  # of a band's own output, beside the one that all share
Maps = Float[Array, "bands rows cols"]


class BayesianState(NamedTuple):
    mean: Maps
    variance: Maps
    reach: Float[Array, ""]  # seeds the dropout, so that members of an ensemble differ


class BayesianUNet(Reconstructor):
    """Each band is taken relative to its mean reading, which spares the network from learning the spectrum's scale.

    The map is the mean over passes, and its variance is their mean variance plus the variance among them.

    Attributes:
        passes: draws of the dropout.
        dropout: its rate.
        widths: of the U-Net's levels.
        params: its weights.
    """

    members: tuple[float, ...] = static((1.0,))
    passes: int = static(10)
    dropout: float = static(0.1)
    widths: tuple[int, ...] = static((48, 64, 64, 64))
    params: Any = None

    @property
    def network(self) -> UNet:
        """The U-Net."""
        return UNet(self.widths, 2 * _BANDS + 1, self.dropout)

    def initialised(self, key: PRNGKeyArray) -> BayesianUNet:
        """Draw untrained weights.

        Args:
            key: of the random draws.

        Returns:
            A method that gives each band its mean reading.
        """
        return self.replace(params=self.network.init(key, jnp.zeros((16, 16, 2 * _BANDS + 2)))["params"])

    def init(self, site: Site, bands: int, reach: Scalar = 1.0) -> BayesianState:
        blank = jnp.zeros((bands, *site.valid.shape))
        return BayesianState(blank, blank, jnp.asarray(reach, jnp.float32))

    def one_pass(self, key: PRNGKeyArray, measurements: Measurements, shape: tuple[int, ...]) -> tuple[Maps, Maps]:
        """The network under one draw of the dropout.

        Args:
            key: of the random draws.
            measurements: every reading so far.
            shape: rows and columns of the map.

        Returns:
            Mean and variance, on every second cell.
        """
        bands = measurements.values.shape[1]
        scale = jnp.maximum(band_means(measurements), _FAINTEST * measurements.level)
        totals, counts = bin_readings(measurements, shape, coarse_shape(shape, 2))
        mask = jnp.minimum(counts, 1)
        relative = jnp.clip(totals / jnp.maximum(counts, 1) / scale - 1, -_LARGEST_INPUT, _LARGEST_INPUT) * mask
        loudness = mask * (scale / measurements.level) ** 2
        # The factors only bring the pooled channels to the range of the rest.
        pooled = jnp.stack([4 * (loudness * relative).sum(-1), loudness.sum(-1)], -1)
        pooled = 8 * (pooled / (loudness.sum(-1)[..., None] + _QUIET))
        means, logs = [], []
        for first in range(0, bands, _BANDS):
            group = [
                jnp.pad(x[..., first : first + _BANDS], ((0, 0), (0, 0), (0, max(first + _BANDS - bands, 0))))
                for x in (relative, mask)
            ]
            inputs = jnp.concatenate([*group, pooled], -1)
            output = jnp.asarray(self.network.apply({"params": self.params}, inputs, rngs={"dropout": key}))
            means.append(1 + output[..., -1:] + _OWN_SHARE * output[..., :_BANDS])
            logs.append(jnp.clip(output[..., _BANDS:-1] - 2, *_LOG_VARIANCES))
        mean, log_variance = (jnp.concatenate(parts, -1)[..., :bands] for parts in (means, logs))
        return jnp.moveaxis(scale * mean, -1, 0), jnp.moveaxis(scale**2 * jnp.exp(log_variance), -1, 0)

    def update(self, state: BayesianState, measurements: Measurements) -> BayesianState:
        shape = state.mean.shape[1:]
        keys = jax.random.split(jax.random.key((1000 * state.reach).astype(jnp.uint32)), self.passes)
        means, variances = jax.lax.map(lambda key: self.one_pass(key, measurements, shape), keys)
        mean, variance = jnp.maximum(means.mean(0), 0), variances.mean(0) + means.var(0)
        return BayesianState(enlarge(mean, shape), enlarge(variance, shape), state.reach)

    def factors(self, state: BayesianState) -> Factors:
        return Factors(state.mean, jnp.eye(len(state.mean)))

    def variance(self, state: BayesianState) -> Factors:
        return Factors(state.variance, jnp.eye(len(state.mean)))

    def save(self, path: Path, **notes: Any) -> None:
        """Write the weights.

        Args:
            path: of an ``.npz`` file.
            **notes: kept in the file's header.
        """
        archives.save(path, _KIND, self.params, widths=self.widths, dropout=self.dropout, **notes)

    @classmethod
    def load(cls, path: Path | str = ASSETS / "bnn-sf.npz") -> BayesianUNet:
        """Read trained weights.

        Args:
            path: what ``save`` or training wrote. The default is those shipped.

        Returns:
            The method.
        """
        arrays, header = archives.load(Path(path), _KIND)
        return cls(params=archives.nested(arrays), widths=tuple(header["widths"]), dropout=header["dropout"])
