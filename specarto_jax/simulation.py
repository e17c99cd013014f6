"""One simulated survey to watch: a ``Pilot`` flown over a known scene, with the map kept as it goes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import label

from specarto_jax.mapping import Result
from specarto_jax.pilot import Pilot
from specarto_jax.scenes import Scene, crop, list_fields, sense, with_spectra
from specarto_jax.scenes.bank import worth_mapping
from specarto_jax.scenes.datasets import BUILT_IN_TILES
from specarto_jax.survey import Planner
from specarto_jax.types import Reconstructor

_SLOTS_BETWEEN_FRAMES = 6
_sense = jax.jit(lambda seed, slot, *rest: sense(jax.random.fold_in(jax.random.key(seed), slot), *rest).values)


@dataclass(frozen=True)
class Frame:
    slots: int
    energy_j: float
    nmse_db: float
    mean: Float[np.ndarray, "rows cols"]  # over the bands
    std: Float[np.ndarray, "rows cols"]


@dataclass(frozen=True)
class Flight:
    scene: Scene
    truth: Float[np.ndarray, "rows cols bands"]
    path: Int[np.ndarray, "stops 2"]  # from the start
    frames: list[Frame]
    result: Result

    def summary(self) -> dict[str, Any]:
        inside, last = np.abs(self.result.mean - self.truth) <= 1.645 * self.result.std, self.frames[-1]
        figures = {"nmse_db": last.nmse_db, "energy_j": last.energy_j, "coverage": inside[self.scene.valid].mean()}
        return {"slots": last.slots, **{name: round(float(figure), 3) for name, figure in figures.items()}}


def load_scene(path: Path | str | None = None, index: int = 0, seed: int = 0) -> Scene:
    """A crop of field ``index`` of a file or data set, or of a built-in ray-traced tile, with a random spectrum."""
    entries = list_fields(path or BUILT_IN_TILES)
    if index >= len(entries):
        raise ValueError(f"--index {index} is past the last field; there are {len(entries)}.")
    whole = entries[index].read()
    rng = np.random.default_rng(seed)
    layouts = [crop(whole, rng) for _ in range(10)]
    layout = next((layout for layout in layouts if worth_mapping(layout)), layouts[0])
    if not (layout.fields * layout.valid).any():
        raise ValueError(f"{path} holds no signal to map. Choose another file or --index.")
    return jax.device_get(jax.jit(with_spectra)(jax.random.key(seed), layout))


def _corner_start(no_fly: np.ndarray) -> tuple[int, int]:
    """The cell nearest the top left corner in the largest open region."""
    regions = label(~no_fly)[0]
    cells = np.argwhere(regions == np.bincount(regions.ravel())[1:].argmax() + 1)
    row, col = cells[np.abs(cells - 2).sum(1).argmin()].tolist()
    return row, col


def simulate(
    scene: Scene,
    method: str | Reconstructor | None = None,
    planner: str | Planner | None = None,
    *,
    seed: int = 0,
    report: Callable[[float, str], None] = lambda share, text: None,
    **rules: Any,
) -> Flight:
    """Fly one battery from the top left corner. ``rules`` are ``Pilot``'s."""
    scene = jax.device_get(scene)
    truth, path = np.einsum("rij,rk->ijk", *scene.truth), [_corner_start(np.asarray(scene.no_fly))]
    rows, cols, bands = truth.shape
    pilot = Pilot((rows, cols), bands, path[0], scene.valid, scene.no_fly, seed, method, planner, **rules)
    frames, every_band = list[Frame](), np.ones((1, bands), bool)

    def keep_frame() -> Result:
        result = pilot.map()
        error = 10 * np.log10(((result.mean - truth)[scene.valid] ** 2).sum() / (truth[scene.valid] ** 2).sum())
        frames.append(
            Frame(pilot.slots, pilot.energy_j, error, result.mean.mean(-1), np.sqrt((result.std**2).mean(-1)))
        )
        spent = max(pilot.energy_j / pilot.config.energy_j, pilot.slots / pilot.config.horizon)
        report(1.0 if pilot.ask() is None else spent, f"{pilot.energy_j:,.0f} J, NMSE {error:.1f} dB")
        return result

    while (order := pilot.ask()) is not None:
        values = np.asarray(_sense(seed, pilot.slots, scene, np.array([order.cell]), every_band))[0, order.bands]
        pilot.tell(np.where(scene.valid[order.cell], values, np.nan))
        path.append(order.cell)
        if pilot.slots % _SLOTS_BETWEEN_FRAMES == 0 and len(pilot.readings[0]) and pilot.ask() is not None:
            keep_frame()
    if not len(pilot.readings[0]):
        raise ValueError(f"{pilot.config.energy_j:g} J does not reach a single reading. Give it more --energy.")
    return Flight(scene, truth, np.array(path), frames, keep_frame())
