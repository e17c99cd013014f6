"""A map from logs as one picture."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.report.panels import (
    ERROR_COLOURS,
    PATH_COLOUR,
    ground_marks,
    mark_emitters,
    on_ground,
    show_grid,
    thinned,
)


def draw_map(ground: GroundMap, path: Path) -> None:
    """The strongest band's power and standard error; if there are several, also all emitters and the spectrum."""
    grid, bands, unit, power = ground.grid, ground.readings.bands, ground.readings.unit, ground.power
    band, summary = ground.strongest_band, ground.summary()
    rows = 1 if len(bands) == 1 else 2
    figure = Figure(figsize=(12, 5.4 * rows), dpi=90, layout="constrained")
    panels = figure.subplots(rows, 2).ravel()
    placed: dict[str, Any] = {"origin": "lower", "extent": (*grid.bounds[::2], *grid.bounds[1::2])}
    show_grid(panels[0], power[..., band], f"Power: {bands[band].name[:40]} (grey: unknown)", unit, **placed)
    std = np.where(ground.known, ground.result.std[..., band], np.nan)
    show_grid(panels[1], std, "Standard error, and the readings", "dB", ERROR_COLOURS, vmin=0, **placed)
    panels[1].plot(*grid.metres(thinned(ground.cells)).T, ".", color="#7fdbff", markersize=1.5)
    if len(bands) > 1:
        show_grid(panels[2], power.max(-1), "Strongest band at each place, and every emitter", unit, **placed)
    for axes, of_band in zip(panels, (band, band, None)):
        for kind, rings in ground.outlines.items():
            for ring in rings:
                axes.plot(*ring.T, color=PATH_COLOUR if kind == "no_fly" else "0.3", linewidth=1)
        on_ground(axes, grid.bounds, summary["crs"])
        mark_emitters(axes, ground_marks(ground.result.emitters, grid, of_band))
    if len(bands) > 1:
        tuned = all(np.isfinite(each.centre_hz) for each in bands)
        places = [each.centre_hz / 1e6 for each in bands] if tuned else range(len(bands))
        for label, levels in (
            ("strongest cell", power[ground.known].max(0)),
            ("median cell", np.median(power[ground.known], 0)),
        ):
            panels[3].plot(places, levels, marker=".", label=label)
        panels[3].set(title="Spectrum", xlabel="MHz" if tuned else "Band", ylabel=unit)
        panels[3].locator_params(axis="x", nbins=5)
        panels[3].legend()
    if ground.errors_db:
        figure.suptitle(
            "Cross-validated error {cv_rmse_db:.2f} dB RMS; kriging {kriging_cv_rmse_db:.2f} dB".format(**summary)
        )
    figure.savefig(path)
