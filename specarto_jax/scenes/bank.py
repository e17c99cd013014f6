"""Crops stacked into one array, from which jitted code draws scenes."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from specarto_jax.numerics.staging import pick
from specarto_jax.scenes.datasets import BUILT_IN_TILES, Entry, FieldMap, Split, list_fields
from specarto_jax.scenes.generator import Layout, generate_layout, with_spectra
from specarto_jax.scenes.scene import Scene

_LEAST_LIT_SHARE = 0.3
_LEAST_OPEN_SHARE, _EMITTER_MARGIN = 0.2, 1 / 8  # of a crop's cells; of its side
_OTHER_SEEDS = 1_000_003  # added, so that generated scenes of another split are not those of training


def crop(field_map: FieldMap, rng: np.random.Generator, side: int = 100) -> Layout:
    """A random square that holds the emitter away from its edge.

    Args:
        field_map: what an entry of ``list_fields`` reads.
        rng: of the draw.
        side: in cells. A smaller map is taken whole.

    Returns:
        The layout.
    """
    margin = int(_EMITTER_MARGIN * side)
    corner = np.array(field_map.emitter) - rng.integers(margin, side - margin, 2)
    row, col = np.clip(corner, 0, np.maximum(np.array(field_map.field.shape) - side, 0))
    field, valid, no_fly, heights = (grid[row : row + side, col : col + side] for grid in field_map[:4])  # type: ignore[index]
    return Layout(field[None], valid, no_fly, heights)  # type: ignore[arg-type]


def worth_mapping(layout: Layout) -> bool:
    """NMSE means little where nearly nothing is received."""
    lit = (np.asarray(layout.fields).sum(0) > 0)[np.asarray(layout.valid)]
    return bool(lit.size > _LEAST_OPEN_SHARE * layout.valid.size and lit.mean() > _LEAST_LIT_SHARE)


def crops(entries: Sequence[Entry], count: int, seed: int = 0, side: int = 100) -> list[Layout]:
    """``count`` crops that go through the entries in shuffled rounds."""
    rng, found = np.random.default_rng(seed), list[Layout]()
    while len(found) < count:
        before = len(found)
        for index in rng.permutation(len(entries)):
            layout = crop(entries[index].read(), rng, side)
            if layout.valid.shape == (side, side) and worth_mapping(layout):
                found.append(layout)
            if len(found) == count:
                break
        if len(found) == before:
            raise ValueError(f"None of the {len(entries)} fields gives a {side} × {side} crop with signal in it.")
    return found


def generated(count: int, seed: int = 0, side: int = 100) -> list[Layout]:
    """Generated layouts, street and aerial in turn."""
    found: list[Layout] = []
    key = jax.random.key(seed)
    while len(found) < count:
        key, draw = jax.random.split(key)
        layout = jax.device_get(generate_layout(draw, (side, side), aerial=len(found) % 2 == 1))
        if worth_mapping(layout):
            found.append(layout)
    return found


def stack(layouts: Sequence[Layout]) -> Layout:
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *layouts)


def load_bank(sources: Sequence[Path | str], split: Split, size: int, side: int = 100, seed: int = 0) -> Layout:
    """Layouts in equal shares from each source and the generator, stacked.

    Only a training bank, or one whose sources have nothing in this split, holds generated scenes.

    Args:
        sources: data sets or tile files. None means the built-in tiles.
        split: as for ``list_fields``.
        size: how many layouts.
        side: of each, in cells.
        seed: of the crops.

    Returns:
        The bank.
    """
    groups = [entries for source in sources or [BUILT_IN_TILES] if (entries := list_fields(source, split))]
    share = size // (len(groups) + 1) if split == "train" or not groups else -(-size // len(groups))
    layouts = [layout for entries in groups for layout in crops(entries, share, seed, side)][:size]
    return stack(layouts + generated(size - len(layouts), seed + (split != "train") * _OTHER_SEEDS, side))


def turned(key: PRNGKeyArray, grids: Any) -> Any:
    """A pytree of square grids in one of the eight flips and rotations."""
    flips = jax.random.bernoulli(key, shape=(3,))

    def turn(grid: Array) -> Array:
        grid = jnp.where(flips[0], jnp.flip(grid, -1), grid)
        grid = jnp.where(flips[1], jnp.flip(grid, -2), grid)
        return jnp.where(flips[2], jnp.swapaxes(grid, -1, -2), grid)

    return jax.tree.map(turn, grids)


def draw_layout(key: PRNGKeyArray, bank: Layout) -> Layout:
    index_key, flip_key = jax.random.split(key)
    return turned(flip_key, pick(bank, jax.random.randint(index_key, (), 0, len(bank.valid))))


def draw_scene(key: PRNGKeyArray, bank: Layout, bands: int = 30) -> Scene:
    """A random view of a random layout, with new spectra. It is jittable.

    Args:
        key: of the random draws.
        bank: from ``load_bank``.
        bands: how many the spectrum has.

    Returns:
        The scene.
    """
    layout_key, spectrum_key = jax.random.split(key)
    return with_spectra(spectrum_key, draw_layout(layout_key, bank), bands)
