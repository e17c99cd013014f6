"""``report.html``: one file that needs no network."""

from __future__ import annotations

import base64
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

from specarto_jax.ground.grid import Grid
from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.ground.projection import Quadratic, bounds_of
from specarto_jax.logs.levels import ON_LEVEL_M
from specarto_jax.logs.positions import wrapped
from specarto_jax.logs.sampling import some_rows
from specarto_jax.report.panels import ERROR_COLOURS, LEAST_SPAN_DB, POWER_COLOURS, extremes
from specarto_jax.report.timeline import timeline

_WEB = Path(__file__).parent / "web"
_SCRIPTS = ("content", "view", "streets", "maps", "chart", "page")
_MOST_ENTRIES = 1_500_000  # of each tensor; a larger map is shown on every few cells
_MOST_READINGS, _MOST_READING_VALUES, _MOST_ASIDE = 3000, 300_000, 1500  # that are drawn: at a height, in all, in all
_UNKNOWN = 65535


def _packed(tensor: np.ndarray) -> dict[str, Any]:
    """As 16-bit steps between its extremes."""
    low, high = extremes(tensor)
    step = (high - low) / (_UNKNOWN - 1) or 1.0
    counts = np.nan_to_num(np.rint((tensor - low) / step), nan=_UNKNOWN)
    return {"low": low, "step": step, "data": base64.b64encode(counts.astype("<u2").tobytes()).decode()}


def _readings(ground: GroundMap) -> dict[str, Any]:
    """Some of them, each with the layer that it is drawn on, or −1."""
    most = min(_MOST_READINGS * len(ground.layers), _MOST_READING_VALUES // len(ground.readings.bands))
    readings = ground.readings.rows(some := some_rows(len(ground.cells), most))
    heights = [layer.height_m for layer in ground.layers]
    layers = [0] if ground.height_m is None else [heights.index(level) for level in readings.levels_m]
    return {
        "places": ground.grid.metres(ground.cells[some]).round(2).tolist(),
        "levels": np.append(layers, -1)[readings.level_of()].tolist(),
        "values": _packed(readings.values),
    }


def _aside(ground: GroundMap) -> list[list[float]]:
    """Metres east and north of some rows that were set aside, and the layer that each is drawn on, or −1 for all."""
    if not (aside := ground.readings.aside):
        return []
    places, heights = (np.concatenate([getattr(each, name) for each in aside]) for name in ("places", "heights"))
    west, south, east, north = bounds_of(ground.readings.places[some_rows(len(ground.cells), _MOST_READINGS)], 0.5)
    near = np.flatnonzero((places >= (west, south)).all(1) & (places <= (east, north)).all(1))
    if not len(some := near[some_rows(len(near), _MOST_ASIDE)]):
        return []
    stated = np.array([each.height_m for each in ground.layers], float)
    apart = np.nan_to_num(np.abs(heights[some, None] - stated), nan=np.inf)
    layer = np.where(apart.min(1) <= ON_LEVEL_M, apart.argmin(1), -1)
    return np.column_stack([ground.grid.projection.to_metres(places[some]).round(2), layer]).tolist()


def _degrees(grid: Grid) -> dict[str, Any]:
    """Longitude and latitude from metres and back, over the map and as much again on each side."""
    if grid.projection.crs is None:
        return {}
    box = bounds_of(np.reshape(grid.bounds, (2, 2)), 1.0)
    about = grid.projection.to_degrees(np.reshape(box, (2, 2)).mean(0, keepdims=True))[0, 0]

    def to_degrees(metres: np.ndarray) -> np.ndarray:
        longitude, latitude = grid.projection.to_degrees(metres).T
        return np.stack([wrapped(longitude, about), latitude], 1)

    changes = {
        "toDegrees": Quadratic.fitted(to_degrees, box),
        "fromDegrees": Quadratic.fitted(grid.projection.from_degrees, bounds_of(to_degrees(np.reshape(box, (2, 2))))),
    }
    return {
        name: {"middle": each.middle.tolist(), "coefficients": each.coefficients.tolist()}
        for name, each in changes.items()
    }


def _tensors(ground: GroundMap) -> dict[str, Any]:
    """Height by height, band by band, and north up."""
    grid, stride = ground.grid, math.ceil(math.sqrt(ground.result.std.size * len(ground.layers) / _MOST_ENTRIES))
    stride = stride if ground.known[::stride, ::stride].any() else 1
    power, std = (
        np.stack([np.moveaxis(getattr(layer, name)[::stride, ::stride][::-1], -1, 0) for layer in ground.layers])
        for name in ("power", "std")
    )
    return {
        "shape": power.shape[2:],
        "origin": [grid.west - (stride - 1) * grid.cell_m / 2, grid.south - (stride - 1) * grid.cell_m / 2],
        "cell": stride * grid.cell_m,
        "power": _packed(power),
        "std": _packed(std),
    }


def write_report(ground: GroundMap, file_names: list[str], path: Path) -> None:
    heights = [layer.height_m for layer in ground.layers]
    content = {
        "summary": ground.summary(),
        "files": file_names,
        "bands": [band.name for band in ground.readings.bands],
        "megahertz": ground.readings.megahertz(),
        "byTransmitter": ground.readings.by_transmitter,
        "heights": heights,
        "emitterBands": [emitter.bands for emitter in ground.result.emitters],
        "firstBand": ground.strongest_band,
        "firstLevel": heights.index(ground.height_m),
        "leastSpan": LEAST_SPAN_DB,
        "readings": _readings(ground),
        "aside": _aside(ground),
        "timeline": timeline(ground),
        "outlines": {kind: [ring.round(2).tolist() for ring in rings] for kind, rings in ground.outlines.items()},
        "colours": {
            name: colormaps[colours](np.arange(256), bytes=True)[:, :3].tolist()
            for name, colours in (("power", POWER_COLOURS), ("std", ERROR_COLOURS))
        },
    }
    content |= _tensors(ground) | _degrees(ground.grid)
    # Names come from users' files. With "<" escaped none can end the script, and the page only sets them as text.
    payload = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    script = "\n".join((_WEB / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
    head, tail = (_WEB / "page.html").read_text("utf-8").replace("/*SCRIPT*/", script).split("/*CONTENT*/")
    path.write_text(head + payload + tail, "utf-8")
