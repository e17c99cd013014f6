"""ODU-TD as shipped: every update redraws the whole field, from coarse to fine, on a lattice of nodes.

An update that refits only the affected cells leaves the rest as an older and poorer spectrum had them. A lattice
makes the whole grid as cheap as a window, so only the spectra are carried from one update to the next.
"""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from specarto_jax.numerics.grids import coarse_shape, linear_weights
from specarto_jax.numerics.layers import fold, sharp_softplus, unfold_field
from specarto_jax.numerics.staging import pick
from specarto_jax.td.kernel import make_kernel
from specarto_jax.td.local_fit import fit_local_models
from specarto_jax.td.spectrum_fit import fill_unsensed, normalise, solve_spectra
from specarto_jax.td.start import first_spectra, spectra_given_levels
from specarto_jax.types import EXACT, TINY, Factors, Measurements, Scalar, Site, sample, static
from specarto_jax.unfolded.caution import NodeAxes, belief
from specarto_jax.unfolded.designs import SETTING_PACE, Unfolded
from specarto_jax.unfolded.network import StageNetwork

_DILATIONS = ((1, 3), (2, 5), (1, 2))  # of each stage's convolutions, the last stage's last
_NODE_INPUTS = 9
_USUAL_RADIUS = 20.0  # cells
_TELLING = 0.3  # a reading's information, in bands of usual power, at which it counts half for the field's level
_IMAGINED_READINGS, _IMAGINED_VARIANCE = 3.0, 0.1  # of the level's square, so that a few readings give a spread
_CORRECTION = 0.3  # in spreads, for an output of one
_LEAST_EVIDENCE = 0.1  # added at every node, so that one far from all readings has finite inputs
_LARGEST_INPUT, _LOG_STDS = 8, (-5, 2)  # limits that keep training stable
Fields = Float[Array, "emitters rows cols"]
Spectra = Float[Array, "emitters bands"]


class GridState(NamedTuple):
    fields: Fields
    variance: Fields
    spectra: Spectra
    seen: Bool[Array, " bands"]  # bands that earlier updates had a reading of
    valid: Bool[Array, "rows cols"]
    reach: Float[Array, ""]


class Settings(NamedTuple):
    """What a stage learns beside its network."""

    radius: Scalar
    coupling: Scalar  # ν
    ridge: Scalar
    saturation: Scalar  # beyond this information a reading errs by the field's roughness, not by its noise
    stiffness: Scalar  # of the field against a reading's own level, in the Φ step
    doubt: Scalar  # a band with less information than this takes after its neighbours
    fading: Scalar  # and one whose neighbours have less than this falls to nothing
    bands_apart: Scalar  # that count as neighbours


_FIRST = Settings(32.0, 0.07, 0.3, 0.02, 3.0, 0.02, 1.0, 0.5)
_LAST = Settings(7.0, 0.09, 0.1, 0.3, 40.0, 0.02, 0.05, 0.8)


class Scale(NamedTuple):
    """Of each emitter's field at the readings."""

    mean: Float[Array, " emitters"]
    spread: Float[Array, " emitters"]
    scarcity: Float[Array, " emitters"]  # one with no reading, and falling to zero

    @classmethod
    def of(cls, readings: Measurements, spectra: Spectra) -> Scale:
        information = readings.sensed @ (spectra * spectra.sum(0)).T
        levels, weights = readings.values @ spectra.T / (information + 1e-9), information / (information + _TELLING)
        mean, count = (weights * levels).sum(0) / (weights.sum(0) + 1e-9), weights.sum(0) + _IMAGINED_READINGS
        squares = (weights * (levels - mean) ** 2).sum(0) + _IMAGINED_READINGS * _IMAGINED_VARIANCE * mean**2
        return cls(mean, jnp.sqrt(squares / count + 1e-6), _IMAGINED_READINGS / count)


def _residuals(readings: Measurements, fields: Fields, spectra: Spectra) -> Float[Array, "readings bands"]:
    return readings.sensed * (readings.values - Factors(fields, spectra).at(readings.cells))


def spectrum_step(readings: Measurements, fields: Fields, spectra: Spectra, settings: Settings) -> Spectra:
    """Least squares at the readings. A band read only where the field is dark, or never, takes after its neighbours.

    Left to itself such a band could be of any size, and copied from the nearest it is far too strong beside a peak.
    """
    information = (readings.sensed @ spectra.T**2).sum(1)
    own = spectra @ _residuals(readings, fields, spectra).T / (information + settings.stiffness)
    levels = sample(fields, readings.cells) + own
    fitted, known = solve_spectra(readings, levels, levels[:, None] * levels, spectra), levels**2 @ readings.sensed
    bands, weights = np.arange(spectra.shape[1]), known / (known + 1)
    nearness = jnp.exp(-np.abs(bands[:, None] - bands) / settings.bands_apart)
    usual = (weights * fitted) @ nearness / (weights @ nearness + settings.fading)
    return (known * fitted + settings.doubt * usual) / (known + settings.doubt)


class WholeGridTD(Unfolded):
    """Stages of Θ, S and Φ. Θ fits planes to what the last stage left, and the network sees the buildings:

        Ψ = S + Θ(Γ − S ∘ Φ),   S ← softplus(Ψ + Prox[Ψ, buildings]),   Φ ← least squares at the readings

    Attributes:
        radius: each stage's own is scaled with it.
        channels: of each stage's network.
        patch: cells between nodes.
        corrects: without this, the network only sizes the error bar.
        cautious: in linear power, hold back what a flight's first readings cannot vouch for.
        params: each stage's network and settings.

    Example:
        >>> import specarto_jax as sj
        >>> from specarto_jax.scenes import generate_scene, scattered_readings
        >>> scene = generate_scene(jax.random.key(0), shape=(48, 48))
        >>> readings = scattered_readings(jax.random.key(1), scene, count=100, width=6)
        >>> method = WholeGridTD.load()
        >>> state = jax.jit(WholeGridTD.update)(method, method.init(scene.site, bands=30), readings)
        >>> bool(sj.nmse(method.factors(state), scene.truth, scene.valid) < 0.05)
        True
    """

    design: ClassVar[str] = "whole-grid"
    shipped: ClassVar[str] = "odu-td.npz"
    architecture: ClassVar = ("degree", "channels", "patch", "corrects")

    members: tuple[float, ...] = static((1.0,))
    degree: int = static(1)
    radius: float = static(_USUAL_RADIUS)
    only_affected: bool = static(False)
    channels: int = static(24)
    patch: int = static(4)
    corrects: bool = static(True)
    cautious: bool = static(True)
    params: Any = None

    def _networks(self, stages: int) -> list[StageNetwork]:
        dilations = [_DILATIONS[(stage - stages) % len(_DILATIONS)] for stage in range(stages)]
        return [StageNetwork(self.channels, self.patch**2 + 1, each) for each in dilations]

    def initialised(self, key: PRNGKeyArray, stages: int = 3) -> WholeGridTD:
        """Draw untrained weights.

        Args:
            key: of the random draws.
            stages: how many.

        Returns:
            A method whose local fits narrow from stage to stage, with no correction.
        """
        blanks = jnp.zeros((1, 1, self.channels)), jnp.zeros((1, 1, 2 * self.patch**2 + _NODE_INPUTS))
        params = {
            f"stage_{index}": network.init(jax.random.fold_in(key, index), *blanks)["params"]
            for index, network in enumerate(self._networks(stages))
        }
        shares = np.linspace(0, 1, stages) if stages > 1 else np.array([0.5])
        logs = {name: np.log(a * (b / a) ** shares) for name, a, b in zip(Settings._fields, _FIRST, _LAST)}
        return self.replace(params=params | {name: jnp.float32(each / SETTING_PACE) for name, each in logs.items()})

    def settings(self, stage: int) -> Settings:
        """What a stage has learned beside its network.

        Args:
            stage: its number.

        Returns:
            Its settings.
        """
        return Settings(*(jnp.exp(SETTING_PACE * self.params[name][stage]) for name in Settings._fields))

    def init(self, site: Site, bands: int, reach: Scalar = 1.0) -> GridState:  # type: ignore[override]
        blank, spectra = jnp.zeros((self.emitters, *site.valid.shape)), jnp.ones((self.emitters, bands))
        stretched = jnp.float32(reach) * (self.radius / _USUAL_RADIUS)
        return GridState(blank, blank, spectra, jnp.zeros(bands, bool), jnp.asarray(site.valid), stretched)

    def factors(self, state: GridState) -> Factors:  # type: ignore[override]
        return Factors(state.fields, state.spectra)

    def variance(self, state: GridState) -> Factors:
        return Factors(state.variance, state.spectra**2)

    def update(self, state: GridState, measurements: Measurements) -> GridState:
        unit, seen = measurements.level, measurements.sensed.any(0)
        readings = measurements._replace(values=measurements.values / unit)
        spectra = jax.lax.stop_gradient(self._first_spectra(state._replace(fields=state.fields / unit), readings))
        scale = Scale.of(readings, spectra)
        fields = jnp.broadcast_to(scale.mean[:, None, None], state.fields.shape)
        hidden = jnp.zeros((self.emitters, *coarse_shape(state.valid.shape, self.patch), self.channels))

        for stage in range(len(self.params["radius"])):
            settings = self.settings(stage)
            local, clues = self.theta_step(readings, fields, spectra, settings, state.reach)
            fields, log_std, hidden = self.field_step(stage, state.valid, local, clues, scale, hidden)
            spectra = spectrum_step(readings, fields, spectra, settings)

        # Decibels above a floor are about as high in a band that was never sensed as beside it.
        spectra, gain = normalise(fill_unsensed(spectra, seen) if self.decibels else spectra, state.spectra)
        size = (gain * unit)[:, None, None]
        std = jax.lax.stop_gradient(size * scale.spread[:, None, None]) * self._enlarged(jnp.exp(log_std), fields.shape)
        state = state._replace(fields=size * fields, variance=std**2, spectra=spectra, seen=seen)
        return self._held_back(state, readings, unit) if self.cautious and not self.decibels else state

    def _held_back(self, state: GridState, readings: Measurements, unit: Scalar) -> GridState:
        """What is held back goes into the error bar."""
        shape = state.fields.shape
        field = fold((state.fields.sum(0) * state.valid / unit)[..., None], self.patch, "edge").mean(-1)
        kept = belief(readings, state.spectra.sum(0), field, self._nodes(shape), 1 - state.valid.mean(), state.reach)
        doubted = state.fields * self._enlarged(1 - kept[None], shape)
        return state._replace(fields=jnp.maximum(state.fields - doubted, 0), variance=state.variance + doubted**2)

    def _nodes(self, shape: tuple[int, ...]) -> NodeAxes:
        down, right = (self.patch * (jnp.arange(count) + 0.5) - 0.5 for count in coarse_shape(shape[1:], self.patch))
        return down, right

    def _first_spectra(self, state: GridState, readings: Measurements) -> Spectra:
        """Scaled so that the bands that were sensed have a power of about one."""

        def warm() -> Spectra:
            guess = spectra_given_levels(readings, sample(state.fields, readings.cells), state.spectra)
            return jnp.where(state.seen, state.spectra, guess)

        spectra = jax.lax.cond(
            state.seen.any(), warm, lambda: first_spectra(readings, self.emitters, _USUAL_RADIUS * state.reach)
        )
        counts = readings.sensed.sum(0)
        return spectra * jax.lax.rsqrt(spectra**2 @ counts / (counts.sum() + TINY) + 1e-9)[:, None]

    def _enlarged(self, nodes: Float[Array, "emitters node_rows node_cols"], shape: tuple[int, ...]) -> Fields:
        places = ((np.arange(cells) + 0.5) / self.patch - 0.5 for cells in shape[1:])
        down, right = map(linear_weights, places, nodes.shape[1:])
        return jnp.einsum("ia,rab,jb->rij", down, nodes, right, precision=EXACT)

    def theta_step(
        self, readings: Measurements, fields: Fields, spectra: Spectra, settings: Settings, reach: Array
    ) -> tuple[Fields, Float[Array, "emitters 6 node_rows node_cols"]]:
        """Fit a plane about each node to what the map leaves of the readings.

        Args:
            readings: in units of their level.
            fields: S.
            spectra: Φ.
            settings: the stage's.
            reach: the state's.

        Returns:
            Ψ, and at each node the plane, the residuals' size, the evidence and the reach.
        """
        nodes, radius = coarse_shape(fields.shape[1:], self.patch), settings.radius * reach
        kernel = make_kernel(readings.cells, self._nodes(fields.shape), radius, radius, self.degree)
        weights = 1 / ((readings.sensed @ spectra.T**2).sum(1, keepdims=True) + settings.saturation)
        pull = weights * _residuals(readings, fields, spectra)
        weighted = readings._replace(values=pull, sensed=weights * readings.sensed)
        nothing = jnp.zeros((len(fields), *nodes))
        planes, evidence = fit_local_models(kernel, weighted, spectra, nothing, settings.coupling, settings.ridge)
        squares = jnp.stack([kernel.spread(miss**2) for miss in spectra @ pull.T]) / (evidence + _LEAST_EVIDENCE)
        clues = jnp.stack(
            [jnp.sqrt(squares + 1e-8), jnp.log(evidence + _LEAST_EVIDENCE) / 2, nothing + jnp.log(reach)], 1
        )
        return fields + self._enlarged(planes[:, 0], fields.shape), jnp.concatenate([planes[:, :3], clues], 1)

    def field_step(
        self, stage: int, valid: Bool[Array, "rows cols"], local: Fields, clues: Array, scale: Scale, hidden: Array
    ) -> tuple[Fields, Float[Array, "emitters node_rows node_cols"], Array]:
        """Correct Ψ with a stage's network.

        Args:
            stage: its number.
            valid: false on buildings.
            local: Ψ.
            clues: the rest of what ``theta_step`` gives.
            scale: of the fields at the readings.
            hidden: the features that the last stage handed on.

        Returns:
            S, the logarithm of its error at each node in spreads, and the features for the next stage.
        """
        network = self._networks(len(self.params["radius"]))[stage]
        apply = partial(network.apply, {"params": self.params[f"stage_{stage}"]})
        solid = fold(~valid[..., None] * 1.0, self.patch, "edge")
        each = [self._refined(apply, solid, *pick((local, clues, scale, hidden), r)) for r in range(self.emitters)]
        fields, log_std, hidden = map(jnp.stack, zip(*each))
        return fields, log_std, hidden

    def _refined(
        self, network: Any, solid: Array, local: Array, clues: Array, scale: Scale, hidden: Array
    ) -> tuple[Array, Array, Array]:
        cells = fold((local[..., None] - scale.mean) / scale.spread, self.patch, "edge")
        level = cells.mean(-1)
        darkness = jnp.exp(-jnp.maximum(level + scale.mean / scale.spread, 0))
        own = [level, darkness, jnp.full_like(level, scale.scarcity), *(2 * clues[:4] / scale.spread), *clues[4:]]
        inputs = jnp.concatenate([3 * (cells - level[..., None]), solid, jnp.stack(own, -1)], -1)
        hidden, output = network(hidden, jnp.clip(inputs, -_LARGEST_INPUT, _LARGEST_INPUT))
        correction = self.corrects * _CORRECTION * unfold_field(output[..., 1:], self.patch, local.shape)
        return sharp_softplus(local + scale.spread * correction), jnp.clip(2 * output[..., 0] - 1, *_LOG_STDS), hidden
