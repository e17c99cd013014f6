"""Readers for RadioMapSeer, ARM-Omni and ray-traced tile files, and their splits by base scene."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from PIL import Image

from specarto_jax.storage.files import ASSETS

Split = Literal["train", "validation", "test", "unseen", "all"]
BUILT_IN_TILES = ASSETS / "tiles.npz"
UNSEEN_TILE = ASSETS / "unseen-tile.npz"  # for showing: no training saw its city
_TILE_KEYS = ("gain_db", "height_m", "altitude_m", "emitters", "centre_m")
_AERIAL_FLOOR_DB, AERIAL_SPAN_DB = -125.0, 65.0
_ARM_FLOOR = 135


class FieldMap(NamedTuple):
    """One emitter's whole field as a grey level in [0, 1], which the paper treats as linear power."""

    field: Float[np.ndarray, "rows cols"]
    valid: Bool[np.ndarray, "rows cols"]
    no_fly: Bool[np.ndarray, "rows cols"]
    heights: Float[np.ndarray, "rows cols"]  # over flight height
    emitter: tuple[int, int]


@dataclass(frozen=True)
class Entry:
    """A field that is read only when it is needed, since the full data sets hold tens of thousands."""

    kind: Literal["street", "aerial"]
    base_scene: str
    read: Callable[[], FieldMap]


def _peak(field: np.ndarray) -> tuple[int, int]:
    return divmod(int(field.argmax()), field.shape[1])


def _grey(path: Path) -> np.ndarray:
    try:
        with Image.open(path) as image:
            return np.asarray(image.convert("L"))
    except OSError as error:
        raise ValueError(f"{path} is not a readable PNG image.") from error


def read_street_map(path: Path) -> FieldMap:
    """A RadioMapSeer gain image, with its building image if the folder has one."""
    field = _grey(path).astype(np.float32) / 255
    buildings = path.parent.parent.parent / "png" / "buildings_complete" / f"{path.stem.split('_')[0]}.png"
    valid = _grey(buildings) < 128 if buildings.exists() else field > 0
    if valid.shape != field.shape:
        raise ValueError(f"{buildings} and {path} differ in size.")
    return FieldMap(field * valid, valid, np.zeros_like(valid), (~valid).astype(np.float32), _peak(field))


def read_arm_map(path: Path, height_index: int = -1) -> FieldMap:
    """One flight height of an ARM-Omni volume."""
    volume = np.load(path, mmap_mode="r")
    if volume.ndim != 4 or volume.dtype != np.uint8:
        raise ValueError(f"{path} is not an ARM-Omni volume: expected uint8 of shape (1, heights, rows, cols).")
    grey = np.asarray(volume[0, height_index], np.float32)
    field = np.clip((grey - _ARM_FLOOR) / (255 - _ARM_FLOOR), 0, 1)
    return FieldMap(field, grey > 0, grey == 0, (grey == 0).astype(np.float32), _peak(field))


def _tile_field(tiles: dict[str, np.ndarray], tile: int, emitter: int) -> FieldMap:
    heights = tiles["height_m"][tile].astype(np.float32) / tiles["altitude_m"][tile]
    grey = (tiles["gain_db"][tile, emitter].astype(np.float32) - _AERIAL_FLOOR_DB) / AERIAL_SPAN_DB
    row, col = tiles["emitters"][tile, emitter, :2]
    return FieldMap(np.clip(grey, 0, 1) * (heights < 1), heights < 1, heights >= 1, heights, (int(row), int(col)))


def _tile_entries(path: Path) -> list[Entry]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            tiles = {key: archive[key] for key in _TILE_KEYS}
    except (KeyError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is not a tile file: it must hold {', '.join(_TILE_KEYS)}.") from error
    # In order across the city, so that a split is a district and overlaps the rest only along one border.
    order = np.argsort(tiles["centre_m"][:, 0], kind="stable")
    emitters = range(tiles["gain_db"].shape[1])
    return [Entry("aerial", str(t), partial(_tile_field, tiles, t, e)) for t in order for e in emitters]


def _natural(path: Path) -> list[int | str]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def _folder_entries(folder: Path) -> list[Entry]:
    for simulation in ("DPM", "IRT2", "IRT4"):
        if images := sorted((folder / "gain" / simulation).glob("*_*.png"), key=_natural):
            return [Entry("street", image.stem.split("_")[0], partial(read_street_map, image)) for image in images]
    if volumes := sorted(folder.glob("**/freq*/*/tx*.npy"), key=_natural):
        return [Entry("aerial", volume.parents[2].name, partial(read_arm_map, volume)) for volume in volumes]
    raise ValueError(
        f"{folder} is neither a RadioMapSeer folder (gain/DPM/*.png) nor an ARM-Omni one (freq*/*/tx*.npy)."
    )


def list_fields(path: Path | str, split: Split = "all") -> list[Entry]:
    """The fields of a data set folder, a tile file, or one RadioMapSeer or ARM-Omni file.

    A folder's base scenes are split 80/10/10 in order; ``unseen`` is validation and test together. Tiles of one
    city overlap, so a tile file is split 90/10 for training and is ``test`` or ``unseen`` only as a whole.

    Args:
        path: the folder or the file.
        split: ``"train"``, ``"validation"``, ``"test"``, ``"unseen"`` or ``"all"``.

    Returns:
        An entry for each field, with its ``kind``, its ``base_scene`` and a function to ``read`` it.
    """
    path = Path(path)
    if not path.exists():
        raise ValueError(f"{path} does not exist.")
    if path.is_dir():
        entries = _folder_entries(path)
        spans = {"train": (0, 0.8), "validation": (0.8, 0.9), "test": (0.9, 1), "unseen": (0.8, 1)}
    elif path.suffix.lower() == ".npz":
        entries, spans = _tile_entries(path), {"train": (0, 0.9), "validation": (0.9, 1)}
    elif path.suffix.lower() == ".npy":
        return [Entry("aerial", path.stem, partial(read_arm_map, path))]
    else:
        return [Entry("street", path.stem, partial(read_street_map, path))]
    bases = list(dict.fromkeys(entry.base_scene for entry in entries))
    start, stop = (round(share * len(bases)) for share in spans.get(split, (0, 1)))
    chosen = set(bases[start:stop])
    return [entry for entry in entries if entry.base_scene in chosen]
