"""Checks on what users pass in. Each failure is a ``ValueError`` that names the cause."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from specarto_jax.types import Site

MOST_ENTRIES = 500_000_000  # rows × cols × bands of one map
_FARTHEST_TRANSMITTER = 10_000  # in sides of the map
_MOST_DB = 1e4
# Standard errors by which the median of linear readings must be negative: if it is below −1, or else among so many.
_PLAIN_Z, _SURE_Z, _ENOUGH_TO_BE_SURE = 6, 12, 16


def numbers(name: str, array: Any) -> np.ndarray:
    """``array`` as real floats, with masked entries as NaN."""
    try:
        if not np.iscomplexobj(array):
            found = np.ma.filled(array.astype(float), np.nan) if np.ma.isMaskedArray(array) else np.asarray(array)
            return found if found.dtype == np.float32 else found.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of numbers: {error}") from None
    raise ValueError(f"{name} must be real, not complex. For I/Q samples, pass their squared magnitude.")


def whole_pair(name: str, pair: Any) -> tuple[int, int]:
    found = numbers(name, pair)
    if found.shape != (2,) or not np.isfinite(found).all() or (found % 1).any():
        raise ValueError(f"{name} must be two whole numbers, for rows and columns, not {pair!r}.")
    return int(found[0]), int(found[1])


def grid_shape(shape: Any) -> tuple[int, int]:
    if min(found := whole_pair("shape", shape)) < 1:
        raise ValueError(f"shape must be at least 1 × 1, not {found}.")
    return found


def map_size(shape: tuple[int, int], bands: int) -> None:
    if shape[0] * shape[1] * bands > MOST_ENTRIES:
        raise ValueError(
            f"A map of shape {shape} and {bands} bands is past {MOST_ENTRIES:,} entries. Use larger cells."
        )


def grid(name: str, array: Any, shape: tuple[int, int]) -> Float[np.ndarray, "rows cols"]:
    found = numbers(name, array)
    if found.shape != shape:
        raise ValueError(f"{name} has shape {found.shape}, but the grid's shape is {shape}.")
    if not np.isfinite(found).all():
        raise ValueError(f"{name} holds NaN or infinite entries.")
    return found


def mask(name: str, array: Any, shape: tuple[int, int], default: bool) -> Bool[np.ndarray, "rows cols"]:
    return np.full(shape, default) if array is None else grid(name, array, shape) != 0


def _valid_cells(array: Any, shape: tuple[int, int]) -> Bool[np.ndarray, "rows cols"]:
    if not (valid := mask("valid", array, shape, True)).any():
        raise ValueError("valid marks no cell. It is true where a cell can be sampled, and false on buildings.")
    return valid


def _relative_heights(heights: Any, altitude: float | None, shape: tuple[int, int]) -> np.ndarray | None:
    if heights is None:
        return None
    if altitude is None or not 0 < altitude < np.inf:
        raise ValueError("heights needs altitude: the flight height, above zero and in the same unit.")
    return (np.maximum(grid("heights", heights, shape), 0) / altitude).astype(np.float32)


def site(valid: Any, heights: Any, altitude: float | None, shape: tuple[int, int]) -> Site:
    return Site(_valid_cells(valid, shape), _relative_heights(heights, altitude, shape))  # type: ignore[arg-type]


def transmitters(places: Any, shape: tuple[int, int]) -> Float[np.ndarray, "transmitters 3"] | None:
    """Row, column and height of each; NaN for a height that is not given."""
    if places is None or not (rows := list(places) if np.iterable(places) else [places]):
        return None
    rows = [numbers("transmitters", row) for row in (rows if np.iterable(rows[0]) else [rows])]
    if any(row.shape not in ((2,), (3,)) or not np.isfinite(row[:2]).all() or np.isinf(row).any() for row in rows):
        raise ValueError(f"transmitters must each be a finite (row, column) or (row, column, height), not {places!r}.")
    found = np.array([(*row[:2], abs(row[2]) if len(row) == 3 else np.nan) for row in rows], float)
    if (np.abs(found[:, :2]) > _FARTHEST_TRANSMITTER * max(shape)).any():
        raise ValueError(f"transmitters holds a place over {_FARTHEST_TRANSMITTER:,} maps away. Give them in cells.")
    return found


def is_decibels(scale: Any) -> bool:
    if str(scale).lower() not in ("linear", "db"):
        raise ValueError(f'scale must be "linear" or "db", not {scale!r}.')
    return scale.lower() == "db"


def power(values: np.ndarray, decibels: bool, peak: float = 0.0) -> None:
    """Refuse infinities, and decibels passed as linear power. ``peak`` is the largest reading accepted before.

    Receiver noise does take linear readings below zero, but it scatters about zero and is small beside the peak.
    """
    if infinite := np.isinf(values).sum():
        raise ValueError(f"values holds {infinite} infinite entries. Use NaN for a band that was not sensed.")
    if decibels:
        if np.fmax.reduce(np.abs(values), axis=None, initial=0) > _MOST_DB:
            raise ValueError('values reach past ±10,000, so they are not decibels. Pass scale="linear".')
        return
    sensed = values[~np.isnan(values)]
    if (sensed < 0).sum() * 2 <= sensed.size:
        return
    depth, error = -np.median(sensed), sensed.std() / np.sqrt(sensed.size)
    plainly = depth >= 1 and depth > _PLAIN_Z * error
    surely = sensed.size >= _ENOUGH_TO_BE_SURE and depth > _SURE_Z * error
    if (plainly or surely) and depth > peak / 2:
        raise ValueError(
            f'values are negative (median {-depth:g}), which linear power is not. For decibels, pass scale="db".'
        )


def readings(
    cells: Any, values: Any, shape: tuple[int, int], decibels: bool
) -> tuple[Float[np.ndarray, "readings 2"], Float[np.ndarray, "readings bands"]]:
    """The rows in which something was sensed."""
    cells, values = numbers("cells", cells), numbers("values", values)
    if cells.size == 0 or values.size == 0:
        raise ValueError("There are no readings: cells or values is empty.")
    values = values[:, None] if values.ndim == 1 else values
    if cells.ndim != 2 or cells.shape[1] != 2:
        raise ValueError(f"cells must have shape (readings, 2), for row and column, not {cells.shape}.")
    if values.ndim != 2 or len(values) != len(cells):
        raise ValueError(f"values must have shape ({len(cells)}, bands) to match cells, not {values.shape}.")
    if not np.isfinite(cells).all():
        raise ValueError("cells holds NaN or infinite entries.")
    if (outside := ((cells < -0.5) | (cells > np.array(shape) - 0.5)).any(1)).any():
        first = tuple(cells[outside][0].tolist())
        raise ValueError(
            f"{outside.sum()} of the cells are off the {shape[0]} × {shape[1]} grid; the first is {first}."
        )
    power(values, decibels)
    if not (used := ~np.isnan(values).all(1)).any():
        raise ValueError("All values are NaN, so there are no readings to map.")
    return (cells, values) if used.all() else (cells[used], values[used])
