"""The default reconstructor: ODU-TD's Θ, Φ and S steps, with everything that it fixes found from the readings."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from specarto_jax import storage
from specarto_jax.adaptive.evidence import Evidence, Grids, gather_evidence
from specarto_jax.adaptive.network import FieldNetwork
from specarto_jax.adaptive.separation import NEPER_DB, Separation, most_emitters, search_subset, separate
from specarto_jax.files import ASSETS
from specarto_jax.types import Factors, Measurements, Reconstructor, Scalar, Site, Sources, static

_KIND = "adaptive-td weights"
_OVERLAP = 0.8  # the two variances partly count the same error; set for 90 % coverage on validation scenes
_ABSENT = -1e3  # nepers


class AdaptiveState(NamedTuple):
    """Per emitter; in decibels, fields are in nepers."""

    site: Site
    present: Float[Array, " emitters"]
    fields: Float[Array, "emitters rows cols"]
    field_variance: Float[Array, "emitters rows cols"]
    positions: Float[Array, "emitters 2"]
    log_spectra: Float[Array, "emitters bands"]
    spectrum_variance: Float[Array, "emitters bands"]
    floor: Float[Array, ""]
    noise: Float[Array, ""]


class AdaptiveTD(Reconstructor):
    """Separate the emitters, krige each one's field with and without its geometry, and let a network settle it."""

    members: tuple[float, ...] = static((1.0,))
    error_weights: tuple[float, ...] = static((1.0, 0, 0, 0, 0, 0, 0, 0.3, 0))
    prefers_decibels: bool = static(True)
    capacity: int = static(1024)
    emitters: int | None = static(None)
    widths: tuple[int, ...] = static((24, 40, 48))
    params: Any = None

    def initialised(self, key: PRNGKeyArray) -> AdaptiveTD:
        return self.replace(params=FieldNetwork(self.widths).init(key, Grids.blank((16, 16)))["params"])

    def init(self, site: Site, bands: int, reach: Scalar = 1.0) -> AdaptiveState:
        count = most_emitters(bands, self.emitters)
        grids, rows, zero = jnp.zeros((count, *site.valid.shape)), jnp.zeros((count, bands)), jnp.zeros(())
        return AdaptiveState(site, jnp.zeros(count), grids, grids, jnp.zeros((count, 2)), rows, rows, zero, zero)

    def evidence(
        self, site: Site, separation: Separation, measurements: Measurements, emitter: Array | int
    ) -> Evidence:
        least_spread = 0.05 if self.decibels else 0.02 * measurements.level
        return gather_evidence(
            site, separation.samples(emitter, measurements), search_subset(measurements), least_spread
        )

    def refine(self, grids: Grids) -> tuple[Float[Array, "rows cols"], ...]:
        """The S step: a standardised field, its standard deviation, and the field before its last correction."""
        return FieldNetwork(self.widths).apply({"params": self.params}, grids)  # type: ignore[return-value]

    def update(self, state: AdaptiveState, measurements: Measurements) -> AdaptiveState:
        site, count = state.site, len(state.present)
        found = separate(measurements, site.valid.size**0.5, self.decibels, self.emitters)
        # A few readings that happen to agree say little about how much the field varies elsewhere.
        doubt = (2.0 if self.decibels else 0.5 * measurements.level) ** 2 / (1 + (measurements.used.sum() / 8) ** 2)

        def map_emitter(emitter: Array, state: AdaptiveState) -> AdaptiveState:
            evidence = self.evidence(site, found, measurements, emitter)
            grids, (field, std, _) = evidence.grids, self.refine(evidence.grids)
            # The network learned on readings that are more field than noise. On others, kriging stands.
            trust = 1 / (1 + (evidence.noise / 0.3) ** 4)
            field, std = (
                plain + trust * (learned - plain) for plain, learned in ((grids.untrained, field), (grids.std, std))
            )
            field, variance = evidence.centre + evidence.spread * field, (evidence.spread * std) ** 2
            variance += doubt * (grids.std / (grids.std.max() + 1e-9)) ** 2
            return state._replace(
                fields=state.fields.at[emitter].set(field if self.decibels else jnp.maximum(field, 0)),
                field_variance=state.field_variance.at[emitter].set(variance),
                positions=state.positions.at[emitter].set(evidence.source[:2]),
                noise=state.noise + evidence.noise * evidence.spread**2 / found.emitters,
            )

        blank = self.init(site, measurements.values.shape[1])._replace(
            present=(jnp.arange(count) < found.emitters) * 1.0,
            log_spectra=found.log_spectra,
            spectrum_variance=found.spectrum_variance,
            floor=found.floor,
        )
        state = jax.lax.fori_loop(0, found.emitters, map_emitter, blank)
        return state._replace(noise=jnp.sqrt(found.noise + state.noise * (NEPER_DB**2 if self.decibels else 1)))

    def factors(self, state: AdaptiveState) -> Factors:
        if not self.decibels:
            return Factors(state.fields, jnp.exp(state.log_spectra) * state.present[:, None])
        peak, parts, total = self._powers(state)
        return Factors(NEPER_DB * (peak + jnp.log(total)), jnp.eye(len(peak)))

    def variance(self, state: AdaptiveState) -> Factors:
        if not self.decibels:
            power = self.factors(state).spectra ** 2
            fields = jnp.concatenate([state.field_variance, state.fields**2 + state.field_variance])
            return Factors(fields, _OVERLAP * jnp.concatenate([power, power * jnp.minimum(state.spectrum_variance, 2)]))
        _, parts, total = self._powers(state)
        each = zip(parts, state.field_variance, state.spectrum_variance)
        # Shares are not squared: an emitter that is drowned out in the estimate may not be in truth.
        variance = sum(part / total * (field + spectrum[:, None, None]) for part, field, spectrum in each)
        return Factors(jnp.asarray(NEPER_DB**2 * variance), jnp.eye(len(total)))

    def noise(self, state: AdaptiveState) -> Float[Array, ""]:
        return state.noise

    def sources(self, state: AdaptiveState) -> Sources:
        factors = (
            Factors(NEPER_DB * state.fields, NEPER_DB * state.log_spectra) if self.decibels else self.factors(state)
        )
        return Sources(factors, state.positions, state.present > 0)

    def _powers(self, state: AdaptiveState) -> tuple[Float[Array, "bands rows cols"], list[Array], Array]:
        """In decibels: a reference level, each emitter's power relative to it, and their sum with the floor."""
        spectra = state.log_spectra + _ABSENT * (1 - state.present[:, None])
        logs = [field + spectrum[:, None, None] for field, spectrum in zip(state.fields, spectra)]
        peak = state.floor
        for log in logs:
            peak = jnp.maximum(peak, log)
        parts = [jnp.exp(jnp.maximum(log - peak, -40)) for log in logs]
        return peak, parts, sum(parts, jnp.exp(jnp.maximum(state.floor - peak, -40)))

    def save(self, path: Path, **notes: Any) -> None:
        storage.save(path, _KIND, self.params, widths=self.widths, **notes)

    @classmethod
    def load(cls, path: Path | str = ASSETS / "adaptive-td.npz") -> AdaptiveTD:
        """Trained weights: the shipped ones by default."""
        arrays, header = storage.load(Path(path), _KIND)
        return cls(params=storage.nested(arrays), widths=tuple(header["widths"]))
