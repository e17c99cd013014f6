"""The levels of switching signals against time."""

from __future__ import annotations

import base64
import io

import numpy as np
from matplotlib.figure import Figure

from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.logs.sampling import some_rows

_MOST_SIGNALS = 4
_MOST_POINTS = 5000
_UNITS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1}


def timeline(ground: GroundMap) -> str | None:
    """Return a picture as a data URL, or ``None`` if nothing switches or the readings have no times."""
    if not ground.switching or ground.readings.times is None:
        return None
    readings = ground.readings.rows(some_rows(len(ground.cells), _MOST_POINTS))
    assert readings.times is not None
    seconds = readings.times - np.fmin.reduce(readings.times)
    unit = next((name for name, length in _UNITS.items() if np.fmax.reduce(seconds) > 3 * length), "seconds")
    signals = ground.switching[:_MOST_SIGNALS]
    figure = Figure(figsize=(9, 0.5 + 1.7 * len(signals)), dpi=110, layout="constrained")
    for axes, bands in zip(figure.subplots(len(signals), sharex=True, squeeze=False)[:, 0], signals):
        axes.plot(seconds / _UNITS[unit], readings.values[:, bands], ".", markersize=2.5)
        others = f" and {len(bands) - 1} more" if len(bands) > 1 else ""
        axes.set_title(readings.bands[bands[0]].name + others, loc="left", fontsize="medium", parse_math=False)
        axes.set_ylabel(readings.unit)
    axes.set_xlabel(f"{unit} from the first reading")
    file = io.BytesIO()
    figure.savefig(file, format="png")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
