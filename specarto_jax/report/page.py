"""``report.html``: one file that needs no network."""

from __future__ import annotations

import base64
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps

from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.report.panels import ERROR_COLOURS, POWER_COLOURS, thinned

_MOST_ENTRIES = 1_000_000  # of each tensor; a larger map is shown on every few cells
_UNKNOWN = 65535


def _packed(tensor: np.ndarray) -> dict[str, Any]:
    """Band by band and north up, as 16-bit steps between its extremes."""
    low, high = float(np.nanmin(tensor)), float(np.nanmax(tensor))
    step = (high - low) / (_UNKNOWN - 1) or 1.0
    counts = np.nan_to_num(np.rint((np.moveaxis(tensor[::-1], -1, 0) - low) / step), nan=_UNKNOWN)
    return {"low": low, "step": step, "data": base64.b64encode(counts.astype("<u2").tobytes()).decode()}


def write_report(ground: GroundMap, file_names: list[str], path: Path) -> None:
    grid, std = ground.grid, np.where(ground.known[..., None], ground.result.std, np.nan)
    stride = math.ceil(math.sqrt(std.size / _MOST_ENTRIES))
    stride = stride if ground.known[::stride, ::stride].any() else 1
    shown = slice(None, None, stride), slice(None, None, stride)
    content = {
        "summary": ground.summary(),
        "files": file_names,
        "bands": [band.name for band in ground.readings.bands],
        "emitterBands": [emitter.bands for emitter in ground.result.emitters],
        "firstBand": ground.strongest_band,
        "shape": std[shown].shape[:2],
        "origin": [grid.west - (stride - 1) * grid.cell_m / 2, grid.south - (stride - 1) * grid.cell_m / 2],
        "cell": stride * grid.cell_m,
        "power": _packed(ground.power[shown]),
        "std": _packed(std[shown]),
        "track": grid.metres(thinned(ground.cells)).round(2).tolist(),
        "outlines": {kind: [ring.round(2).tolist() for ring in rings] for kind, rings in ground.outlines.items()},
        "colours": {
            name: colormaps[colours](np.arange(256), bytes=True)[:, :3].tolist()
            for name, colours in (("power", POWER_COLOURS), ("std", ERROR_COLOURS))
        },
    }
    # Names come from users' files. With "<" escaped none can end the script, and the page only sets them as text.
    payload = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    folder = Path(__file__).parent
    head, tail = (
        (folder / "page.html")
        .read_text("utf-8")
        .replace("/*SCRIPT*/", (folder / "page.js").read_text("utf-8"))
        .split("/*CONTENT*/")
    )
    path.write_text(head + payload + tail, "utf-8")
