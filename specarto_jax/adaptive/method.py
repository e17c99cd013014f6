"""The default reconstructor: ODU-TD's Θ, Φ and S steps, with everything that it fixes found from the readings."""

from __future__ import annotations

from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax.adaptive.analysis import analyse
from specarto_jax.adaptive.estimates import Analysis
from specarto_jax.adaptive.evidence import Evidence, Grids, fit_plain, gather_evidence
from specarto_jax.adaptive.network import FieldNetwork, refine
from specarto_jax.adaptive.outline import Settings
from specarto_jax.adaptive.reporting import no_emitters
from specarto_jax.adaptive.separation import Separation, subset_of
from specarto_jax.storage import archives
from specarto_jax.storage.files import ASSETS
from specarto_jax.types import Factors, Measurements, Reconstructor, Scalar, Site, Sources, static

_KIND = "adaptive-td weights"
_LEAST_SPREAD = {"decibels": 0.05, "linear": 0.02}  # of a field: in nepers; as a share of the readings' level


class AdaptiveState(NamedTuple):
    site: Site
    analysis: Analysis


class AdaptiveTD(Reconstructor):
    """Find which bands hold what, map each field from its emitters' places, and let a network sharpen it.

        level in band k = 10 log₁₀(floor + Σ_r φ_rk · 10^(S_r / 10)),   S_r = path loss + shadowing

    In linear power it is the paper's ``Σ_r S_r φ_rk``. ``reconstruct`` has an example.

    Attributes:
        emitters: how many there are, or ``None`` to find out.
        widths: of the U-Net's levels.
        params: the networks' weights.
        transmitters: known: row, column and height in cells; NaN if not.
        compact: a state keeps only the fields that it needs, so its shapes vary.
    """

    members: tuple[float, ...] = static((1.0,))
    error_weights: tuple[float, ...] = static((1.0,))
    prefers_decibels: bool = static(True)
    capacity: int = static(768)
    emitters: int | None = static(None)
    widths: tuple[int, ...] = static((24, 40, 48))
    params: Any = None
    transmitters: Float[Array, "transmitters 3"] | None = None
    compact: bool = static(False)
    staged: ClassVar[bool] = True

    def for_stages(self) -> AdaptiveTD:
        return self.replace(compact=True)

    def initialised(self, key: PRNGKeyArray) -> AdaptiveTD:
        """Draw untrained weights.

        Args:
            key: of the random draws.

        Returns:
            A method that blends its experts by their errors, with no correction.
        """
        return self.replace(params=FieldNetwork(self.widths).init(key, Grids.blank((16, 16)))["params"])

    def init(self, site: Site, bands: int, reach: Scalar = 1.0) -> AdaptiveState:
        shape = site.valid.shape
        if self.compact and not self.decibels:
            mean, variance = (Factors(jnp.zeros((rank, *shape)), jnp.zeros((rank, bands))) for rank in (1, 2))
            return AdaptiveState(site, Analysis(mean, variance, jnp.zeros(()), no_emitters(shape, bands, 1)))
        blank = Factors(jnp.zeros((bands, *shape)), jnp.eye(bands))
        return AdaptiveState(site, Analysis(blank, blank, jnp.zeros(()), no_emitters(shape, bands)))

    def evidence(
        self, site: Site, separation: Separation, measurements: Measurements, emitter: Array | int
    ) -> Evidence:
        """Fit the experts to one emitter, as training does.

        Args:
            site: what is known of the place.
            separation: the emitters' levels at the readings.
            measurements: every reading so far.
            emitter: which of them.

        Returns:
            What the network is shown.
        """
        least_spread = _LEAST_SPREAD["decibels"] if self.decibels else _LEAST_SPREAD["linear"] * measurements.level
        samples = separation.samples(emitter, measurements)
        subset = subset_of(samples, self.decibels)
        return gather_evidence(site, fit_plain(samples, subset, least_spread, site.valid.size**0.5))

    def refine(self, grids: Grids) -> tuple[Float[Array, "rows cols"], ...]:
        """The first pass of the S step.

        Args:
            grids: those of an ``evidence``.

        Returns:
            A standardised field, its standard deviation, and the field before its last correction.
        """
        return refine(self.params, self.widths, grids)

    def update(self, state: AdaptiveState, measurements: Measurements) -> AdaptiveState:
        settings = Settings(self.decibels, self.emitters, self.widths, self.params, self.transmitters)
        return AdaptiveState(state.site, analyse(settings, state.site, measurements, self.compact))

    def factors(self, state: AdaptiveState) -> Factors:
        return state.analysis.mean

    def variance(self, state: AdaptiveState) -> Factors:
        return state.analysis.variance

    def noise(self, state: AdaptiveState) -> Float[Array, ""]:
        return state.analysis.noise

    def sources(self, state: AdaptiveState) -> Sources:
        return state.analysis.sources

    def save(self, path: Path, **notes: Any) -> None:
        """Write the weights.

        Args:
            path: of an ``.npz`` file.
            **notes: kept in the file's header.
        """
        archives.save(path, _KIND, self.params, widths=self.widths, **notes)

    @classmethod
    def load(cls, path: Path | str = ASSETS / "adaptive-td.npz") -> AdaptiveTD:
        """Read trained weights.

        Args:
            path: what ``save`` or training wrote. The default is those shipped.

        Returns:
            The method.
        """
        arrays, header = archives.load(Path(path), _KIND)
        return cls(params=archives.nested(arrays), widths=tuple(header["widths"]))
