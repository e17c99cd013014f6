"""One simulated survey to watch: a ``Pilot`` flown over a known scene, with the map kept as it goes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.ndimage import label

from specarto_jax.mapping import Emitter, Result
from specarto_jax.mapping.checks import is_decibels
from specarto_jax.numerics.staging import stage
from specarto_jax.pilot import Pilot
from specarto_jax.scenes import Air, AirConfig, Scene, crop, generate_air, list_fields, sense, with_spectra
from specarto_jax.scenes.bank import worth_mapping
from specarto_jax.scenes.datasets import BUILT_IN_TILES, UNSEEN_TILE
from specarto_jax.scenes.generator import Layout
from specarto_jax.scenes.scene import NOISE
from specarto_jax.survey import Planner
from specarto_jax.types import Z90, Reconstructor

_SLOTS_BETWEEN_FRAMES = 6
_OUTSIDE = 0.05  # sides of the map
_NOISE_DB = 1.5  # of one reading in decibels


@stage()
def _sense(seed: int, slot: int, scene: Scene, cell: Int[Array, " 2"], fading: float, noise: float) -> jax.Array:
    key, every_band = jax.random.fold_in(jax.random.key(seed), slot), jnp.ones((1, scene.truth.spectra.shape[1]), bool)
    return sense(key, scene, cell[None], every_band, fading, noise).values[0]


@stage()
def _with_spectra(seed: int, layout: Layout) -> Scene:
    return with_spectra(jax.random.key(seed), layout)


@stage("config")
def _air(seed: int, config: AirConfig) -> Air:
    return generate_air(jax.random.key(seed), config)


@dataclass(frozen=True)
class Frame:
    slots: int
    energy_j: float
    nmse_db: float  # in decibels, the error is relative to that of the best flat map
    mean: Float[np.ndarray, "rows cols"]  # over the bands; in decibels, their highest
    std: Float[np.ndarray, "rows cols"]
    rmse_db: float | None = None  # for a survey in decibels
    emitters: tuple[Emitter, ...] = ()

    @property
    def error(self) -> str:
        return f"NMSE {self.nmse_db:.1f} dB" if self.rmse_db is None else f"RMS error {self.rmse_db:.2f} dB"


@dataclass(frozen=True)
class Flight:
    scene: Scene
    truth: Float[np.ndarray, "rows cols bands"]
    path: Int[np.ndarray, "stops 2"]  # from the start
    frames: list[Frame]
    result: Result
    air: Air | None = None  # the emitters behind the scene, if they are known
    sensed: Bool[np.ndarray, "readings bands"] | None = None

    @property
    def decibels(self) -> bool:
        return self.frames[-1].rmse_db is not None

    def summary(self) -> dict[str, Any]:
        inside, last = np.abs(self.result.mean - self.truth) <= Z90 * self.result.std, self.frames[-1]
        figures = {"nmse_db": last.nmse_db, "energy_j": last.energy_j, "coverage": inside[self.scene.valid].mean()}
        figures |= {} if last.rmse_db is None else {"rmse_db": last.rmse_db}
        rounded = {name: round(float(figure), 3) for name, figure in figures.items()}
        emitters = [
            {"position": each.position, "radius": each.radius if each.radius < np.inf else None, "bands": each.bands}
            for each in self.result.emitters
        ]
        return {"slots": last.slots, **rounded, "emitters": emitters}


def over_bands(tensor: Float[np.ndarray, "rows cols bands"], decibels: bool) -> Float[np.ndarray, "rows cols"]:
    """One picture of a map: the mean of linear power, or the highest level in decibels."""
    return tensor.max(-1) if decibels else tensor.mean(-1)


def _frame(pilot: Pilot, result: Result, truth: np.ndarray, valid: np.ndarray, decibels: bool) -> Frame:
    error = float(((result.mean - truth)[valid] ** 2).mean())
    # On empty air a flat map is exact, so the noise of a reading stands in for its error.
    scale = max(truth[valid].var(), _NOISE_DB**2) if decibels else (truth[valid] ** 2).mean()
    mean, std = over_bands(result.mean, decibels), np.sqrt((result.std**2).mean(-1))
    nmse_db, rmse_db = 10 * np.log10(error / scale), error**0.5 if decibels else None
    return Frame(pilot.slots, pilot.energy_j, nmse_db, mean, std, rmse_db, result.emitters)


def load_scene(path: Path | str | None = None, index: int = 0, seed: int = 0) -> Scene:
    """A crop of a true field, with a random spectrum.

    Args:
        path: a file or a data set. By default the built-in fields, of which training never saw the first.
        index: which of its fields.
        seed: of the crop and the spectrum.

    Returns:
        The scene.
    """
    entries = list_fields(path) if path else list_fields(UNSEEN_TILE) + list_fields(BUILT_IN_TILES)
    if index >= len(entries):
        raise ValueError(f"--index {index} is past the last field; there are {len(entries)}.")
    whole = entries[index].read()
    rng = np.random.default_rng(seed)
    layouts = [crop(whole, rng) for _ in range(10)]
    layout = next((layout for layout in layouts if worth_mapping(layout)), layouts[0])
    if not (layout.fields * layout.valid).any():
        raise ValueError(f"{path} holds no signal to map. Choose another file or --index.")
    return jax.device_get(_with_spectra(seed, layout))


def crowded_scene(carriers: int, seed: int = 0) -> Air:
    """Open ground with this many narrow carriers, a few of them from just off the map."""
    return _air(seed, AirConfig(carriers, outside=_OUTSIDE))


def _corner_start(no_fly: np.ndarray) -> tuple[int, int]:
    """The cell nearest the top left corner in the largest open region."""
    regions = label(~no_fly)[0]
    cells = np.argwhere(regions == np.bincount(regions.ravel())[1:].argmax() + 1)
    row, col = cells[np.abs(cells - 2).sum(1).argmin()].tolist()
    return row, col


def simulate(
    scene: Scene | Air,
    method: str | Reconstructor | None = None,
    planner: str | Planner | None = None,
    *,
    seed: int = 0,
    report: Callable[[float, str], None] = lambda share, text: None,
    **rules: Any,
) -> Flight:
    """Fly one battery from the top left corner.

    Args:
        scene: the true map. An ``Air`` is flown in decibels.
        method: a method's name or a ``Reconstructor``, if not the default.
        planner: a planner's name or a ``Planner``, if not the default.
        seed: of the noise and the planner's choices.
        report: is told what share of the battery is spent, and the error then.
        **rules: further arguments of ``Pilot``.

    Returns:
        The path, the map as it grew, and the last one.
    """
    air = jax.device_get(scene) if isinstance(scene, Air) else None
    if air is not None:
        rules = {"scale": "db", **rules}
    true_map = jax.device_get(scene.scene if isinstance(scene, Air) else scene)
    truth, path = np.einsum("rij,rk->ijk", *true_map.truth), [_corner_start(np.asarray(true_map.no_fly))]
    rows, cols, bands = truth.shape
    pilot = Pilot((rows, cols), bands, path[0], true_map.valid, true_map.no_fly, seed, method, planner, **rules)
    frames, decibels = list[Frame](), is_decibels(rules.get("scale", "linear"))
    scatter = (0.0, _NOISE_DB) if decibels else (NOISE, NOISE)

    def keep_frame() -> Result:
        frames.append(_frame(pilot, result := pilot.map(), truth, np.asarray(true_map.valid), decibels))
        spent = max(pilot.energy_j / pilot.config.energy_j, pilot.slots / pilot.config.horizon)
        report(1.0 if pilot.ask() is None else spent, f"{pilot.energy_j:,.0f} J, {frames[-1].error}")
        return result

    while (order := pilot.ask()) is not None:
        values = np.asarray(_sense(seed, pilot.slots, true_map, np.array(order.cell), *scatter))[order.bands]
        pilot.tell(np.where(true_map.valid[order.cell], values, np.nan))
        path.append(order.cell)
        if pilot.slots % _SLOTS_BETWEEN_FRAMES == 0 and len(pilot.readings[0]) and pilot.ask() is not None:
            keep_frame()
    if not len(pilot.readings[0]):
        raise ValueError(f"{pilot.config.energy_j:g} J does not reach a single reading. Give it more --energy.")
    return Flight(true_map, truth, np.array(path), frames, keep_frame(), air, ~np.isnan(pilot.readings[1]))
