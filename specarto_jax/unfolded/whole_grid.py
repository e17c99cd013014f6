"""ODU-TD as shipped: every update redraws the whole field, from coarse to fine, on a lattice of nodes.

An update that refits only the affected cells leaves the rest as an older and poorer spectrum had them. A lattice
makes the whole grid cheaper than a window, so each starts from the last one's spectra and a flat field.
"""

from __future__ import annotations

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from specarto_jax.numerics.layers import fold, rounded_relu, unfold_field
from specarto_jax.td.local_fit import Tally
from specarto_jax.td.spectrum_fit import fill_unsensed, normalise
from specarto_jax.td.start import first_spectra
from specarto_jax.types import TINY, Factors, Measurements, Scalar, Site, static
from specarto_jax.unfolded.caution import belief, credit, read_ground, within_reason
from specarto_jax.unfolded.clues import CLUES, stage_clues
from specarto_jax.unfolded.designs import SETTING_PACE, Unfolded
from specarto_jax.unfolded.grid_steps import LocalFit, Scale, Settings, Spectra, spectrum_step, theta_step
from specarto_jax.unfolded.network import NodeNetwork
from specarto_jax.unfolded.nodes import Levels, NodeFields, NodeGrid, Nodes, Spots

# Of the layers of the network that reads the buildings, and of those of the last stages. Earlier stages have none.
_SITE_DILATIONS, _STAGE_DILATIONS = (1, 2, 4, 1, 2, 4, 1), ((3, 1), (1,))
_USUAL_RADIUS = 20.0  # cells
_CORRECTION = 0.3  # in spreads, for an output of one
_STEADY = 0.01  # of the spectra's energy: a smaller change leaves the trust in each reading about as it was
_LOG_STDS = (-5, 2)  # limits that keep training stable
# Of the first stage and the last, before training. Most end within a factor of two; stiffness and fading go far.
_FIRST = Settings(22.0, 0.04, 0.13, 0.02, 4.0, 0.1, 5.0, 0.25)
_LAST = Settings(6.0, 0.25, 0.1, 0.25, 400.0, 0.06, 0.01, 0.6)
Features = Float[Array, "emitters node_rows node_cols channels"]


class Ground(NamedTuple):
    """What is made of the buildings, once for each site."""

    built: Float[Array, "node_rows node_cols"]  # the share of each patch
    features: Float[Array, "node_rows node_cols channels"]


class GridState(NamedTuple):
    fields: Float[Array, "emitters rows cols"]
    std: NodeFields
    spectra: Spectra
    seen: Bool[Array, " bands"]  # bands that earlier updates had a reading of
    read: Nodes  # how far readings vouched for the ground, when that was last in doubt
    ground: Ground
    reach: Float[Array, ""]


class Draft(NamedTuple):
    """The fields between stages, in spreads from their means: a smooth part, and features that hold the detail."""

    smooth: NodeFields
    features: Features

    @classmethod
    def flat(cls, ground: Ground, emitters: int) -> Draft:
        return cls(jnp.zeros((emitters, *ground.built.shape)), jnp.stack([ground.features] * emitters))


class WholeGridTD(Unfolded):
    """Stages of Θ, S and Φ. Θ fits what the last stage left, and the networks see the buildings:

        Ψ = S + Θ(Γ − S ∘ Φ),   S ← max(Ψ + Prox[Ψ, buildings], 0),   Φ ← least squares at the readings

    ``init`` reads the buildings, so that no update needs to. Only the last stage draws S at every cell.

    Attributes:
        degree: of the first stage's polynomials. Later stages fit constants.
        radius: each stage's own is scaled with it.
        channels: of the networks.
        patch: cells between nodes.
        corrects: without this, the networks only size the error bar.
        cautious: in linear power, hold back what a flight's first readings cannot vouch for.
        params: the networks, and each stage's settings.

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
    channels: int = static(32)
    patch: int = static(4)
    corrects: bool = static(True)
    cautious: bool = static(True)
    params: Any = None

    def initialised(self, key: PRNGKeyArray, stages: int = 3) -> WholeGridTD:
        """Draw untrained weights.

        Args:
            key: of the random draws.
            stages: how many.

        Returns:
            A method whose local fits narrow from stage to stage, with no correction.
        """
        params = {}
        for index, (name, network) in enumerate(self._networks(stages).items()):
            inputs = jnp.zeros((1, 1, 1, self.patch**2 if name == "site" else CLUES))
            params[name] = network.init(jax.random.fold_in(key, index), 0.0, inputs)["params"]
        shares = np.linspace(0, 1, stages) if stages > 1 else np.array([0.5])
        first, last = np.log(np.array([_FIRST, _LAST]))
        logs = first + shares[:, None] * (last - first)
        outputs = {"detail": jnp.zeros((self.channels, self.patch**2)), "error": jnp.zeros(self.channels)}
        return self.replace(params=params | outputs | {"settings": jnp.float32(logs / SETTING_PACE)})

    def settings(self, reach: Scalar = 1.0) -> list[Settings]:
        """What the stages have learned beside their networks.

        Args:
            reach: stretches the radii.

        Returns:
            Each one's settings.
        """
        learned = [Settings(*row) for row in jnp.exp(SETTING_PACE * self.params["settings"])]
        return [each._replace(radius=each.radius * reach) for each in learned]

    def init(self, site: Site, bands: int, reach: Scalar = 1.0) -> GridState:  # type: ignore[override]
        solid = fold(jnp.logical_not(site.valid)[..., None] * 1.0, self.patch, "edge")
        ground = Ground(solid.mean(-1), self._apply("site", 0.0, solid[None])[0])
        blank, std = (jnp.zeros((self.emitters, *shape)) for shape in (site.valid.shape, ground.built.shape))
        stretched = jnp.float32(reach) * (self.radius / _USUAL_RADIUS)
        spectra, seen = jnp.ones((self.emitters, bands)), jnp.zeros(bands, bool)
        return GridState(blank, std, spectra, seen, jnp.zeros_like(ground.built), ground, stretched)

    def factors(self, state: GridState) -> Factors:  # type: ignore[override]
        return Factors(state.fields, state.spectra)

    def variance(self, state: GridState) -> Factors:
        return Factors(self.nodes(state).enlarge(state.std) ** 2, state.spectra**2)

    def update(self, state: GridState, measurements: Measurements) -> GridState:
        unit, seen = measurements.level, measurements.counts > 0
        readings = measurements._replace(values=measurements.values / unit)
        spectra = jax.lax.stop_gradient(self._first_spectra(state, readings))
        nodes, scale = self.nodes(state), Scale.of(Tally.of(readings, spectra))
        spots, draft = nodes.spots(readings.cells), Draft.flat(state.ground, self.emitters)
        levels = jnp.broadcast_to(scale.mean[:, None], (self.emitters, len(readings.cells)))

        for stage, settings in enumerate(self.settings(state.reach)):
            tally = Tally.of(readings, spectra)
            fit = theta_step(readings.cells, tally, levels, nodes, settings, 0 if stage else self.degree)
            draft, levels = self.field_step(stage, state, draft, fit, scale, spots)
            spectra = spectrum_step(readings, tally, levels, spectra, settings)

        # Decibels above a floor are about as high in a band that was never sensed as beside it.
        spectra, gain = normalise(fill_unsensed(spectra, seen) if self.decibels else spectra, state.spectra)
        steady = ((spectra - state.spectra) ** 2).sum() < _STEADY * (spectra**2).sum()
        state = state._replace(spectra=spectra, seen=seen)
        state = self._drawn(state, draft, scale, gain[:, None, None], readings, steady)
        fields = within_reason(readings, self.factors(state)) if self._holds_back else state.fields
        return state._replace(fields=unit * fields, std=unit * state.std)

    def nodes(self, state: GridState) -> NodeGrid:
        """The lattice on which the stages work.

        Args:
            state: for the size of the map.

        Returns:
            A node for each patch.
        """
        return NodeGrid(state.fields.shape[1:], self.patch)

    def field_step(
        self, stage: int, state: GridState, draft: Draft, fit: LocalFit, scale: Scale, spots: Spots
    ) -> tuple[Draft, Levels]:
        """Add a Θ step's change to the fields, and correct them with the stage's network if it has one.

        Args:
            stage: its number.
            state: for the buildings and the reach.
            draft: the fields so far.
            fit: from the Θ step.
            scale: of the fields.
            spots: of the readings.

        Returns:
            The next draft, and S at the readings.
        """
        spread = scale.spread[:, None, None]
        fit = LocalFit(fit.change / spread, fit.scatter / spread, fit.evidence)
        smooth, features = draft.smooth + fit.change, draft.features
        levels = spots.sample(smooth)
        if (name := f"stage_{stage}") in self.params:
            clues = partial(stage_clues, built=state.ground.built, reach=state.reach, decibels=float(self.decibels))
            features = self._apply(name, features, jax.vmap(clues)(smooth, fit, scale))
            at_readings = features.reshape(self.emitters, -1, self.channels)[:, spots.node]
            levels += (at_readings * self._to_detail.T[spots.cell]).sum(-1)
        return Draft(smooth, features), rounded_relu(scale.mean[:, None] + scale.spread[:, None] * levels)

    @property
    def _holds_back(self) -> bool:
        return self.cautious and not self.decibels

    @property
    def _to_detail(self) -> Float[Array, "channels cells"]:
        """From a node's features to the corrections of its patch, in spreads."""
        return self.corrects * _CORRECTION * self.params["detail"]

    def _drawn(
        self, state: GridState, draft: Draft, scale: Scale, gain: Array, readings: Measurements, steady: Array
    ) -> GridState:
        """With the fields and their errors, in the readings' unit. What is held back goes into the error."""
        nodes, built, spread = self.nodes(state), state.ground.built, scale.spread[:, None, None]
        smooth = scale.mean[:, None, None] + spread * draft.smooth
        log_std = jnp.clip(2 * (draft.features @ self.params["error"]) - 1, *_LOG_STDS)
        std = jax.lax.stop_gradient(gain * spread) * jnp.exp(log_std)
        if self._holds_back:
            coarse = gain * jnp.maximum(smooth, 0)
            in_the_open = coarse.sum(0) * (1 - built)
            state = self._with_read_ground(state, readings, in_the_open, steady)
            kept = belief(readings, state.read, in_the_open, built.mean())
            std = jnp.sqrt(std**2 + (coarse * (1 - kept)) ** 2)
            # The rounded floor is above zero, so what all nodes hold back is taken off after it.
            share = kept / (kept.max() + TINY)
            smooth, spread, gain = share * smooth, share * spread, kept.max() * gain
        patches = spread[..., None] * (draft.features @ self._to_detail)
        detail = jax.vmap(lambda field: unfold_field(field, self.patch, nodes.cells))(patches)
        return state._replace(fields=gain * rounded_relu(nodes.enlarge(smooth) + detail), std=std)

    def _with_read_ground(self, state: GridState, readings: Measurements, field: Nodes, steady: Array) -> GridState:
        """More readings only vouch for more ground. So if the earlier ones earn full credit, none need be weighed."""
        settled = steady & (credit(state.read, field, state.ground.built.mean()) == 1)
        anew = partial(read_ground, readings, state.spectra.sum(0), self.nodes(state).axes, state.reach)
        return state._replace(read=jax.lax.cond(settled, lambda: state.read, anew))

    def _networks(self, stages: int) -> dict[str, NodeNetwork]:
        last = zip(reversed(range(stages)), reversed(_STAGE_DILATIONS))
        dilations = {"site": _SITE_DILATIONS} | {f"stage_{stage}": each for stage, each in last}
        return {name: NodeNetwork(self.channels, each) for name, each in dilations.items()}

    def _apply(self, name: str, features: Features | float, inputs: Array) -> Features:
        network = self._networks(len(self.params["settings"]))[name]
        return jnp.asarray(network.apply({"params": self.params[name]}, features, inputs))

    def _first_spectra(self, state: GridState, readings: Measurements) -> Spectra:
        """Scaled so that the bands that were sensed have a power of about one.

        A new band starts them afresh. Joined to the old ones by way of the old field, it can be ten times too strong.
        """
        counts = readings.counts
        afresh = partial(first_spectra, readings, self.emitters, _USUAL_RADIUS * state.reach)
        spectra = jax.lax.cond((~state.seen & (counts > 0)).any(), afresh, lambda: state.spectra)
        return spectra * jax.lax.rsqrt(spectra**2 @ counts / (counts.sum() + TINY) + 1e-9)[:, None]
