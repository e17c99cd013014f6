"""A map from logs as one picture."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.report.panels import (
    ERROR_COLOURS,
    PATH_COLOUR,
    ground_marks,
    level_limits,
    mark_emitters,
    on_ground,
    show_grid,
    thinned,
)

_WIDTH, _PANEL_WIDTH, _PANEL_HEIGHTS, _RIM = 12.0, 4.2, (1.2, 5.6), 1.2  # inches
_MOST_HEIGHTS, _LONGEST_NAME = 6, 48


def _placement(ground: GroundMap) -> dict[str, Any]:
    return {"origin": "lower", "extent": (*ground.grid.bounds[::2], *ground.grid.bounds[1::2])}


def _annotate(axes: Axes, ground: GroundMap, band: int | None) -> None:
    for kind, rings in ground.outlines.items():
        for ring in rings:
            axes.plot(*ring.T, color=PATH_COLOUR if kind == "no_fly" else "0.3", linewidth=1)
    crs = ground.grid.projection.crs
    on_ground(axes, ground.grid.bounds, None if crs is None else crs.to_string())
    mark_emitters(axes, ground_marks(ground.result.emitters, ground.grid, band))


def _draw_band(part: SubFigure, ground: GroundMap, band: int) -> None:
    (left, right), layer = part.subplots(1, 2), ground.stated
    name = ground.readings.bands[band].name[:_LONGEST_NAME] + (
        "" if layer.height_m is None else f" at {layer.height_m:g} m"
    )
    power = layer.power[..., band]
    show_grid(
        left, power, f"{name}\n(grey: unknown)", ground.readings.unit, **level_limits(power), **_placement(ground)
    )
    show_grid(
        right,
        layer.std[..., band],
        "Standard error,\nand the readings",
        "dB",
        ERROR_COLOURS,
        vmin=0,
        **_placement(ground),
    )
    read = thinned(np.flatnonzero(~np.isnan(ground.readings.values[:, band])))
    right.plot(*ground.grid.metres(ground.cells[read]).T, ".", color="#7fdbff", markersize=1.5)
    for axes in (left, right):
        _annotate(axes, ground, band)


def _draw_all_bands(part: SubFigure, ground: GroundMap) -> None:
    (left, right), readings, power = part.subplots(1, 2), ground.readings, ground.power
    kind, strongest = "transmitter" if readings.by_transmitter else "band", np.fmax.reduce(power, axis=-1)
    title = f"Strongest {kind} at each place,\nand every emitter"
    show_grid(left, strongest, title, readings.unit, **level_limits(strongest), **_placement(ground))
    _annotate(left, ground, None)
    megahertz = readings.megahertz()
    known = [cells[~np.isnan(cells)] for cells in power.reshape(-1, len(readings.bands)).T]
    for label, summed_up in (("strongest cell", np.max), ("median cell", np.median)):
        levels = [summed_up(cells) if len(cells) else np.nan for cells in known]
        right.plot(megahertz or range(1, len(levels) + 1), levels, ".-" if megahertz else "o", label=label)
    right.set(title="Each transmitter" if readings.by_transmitter else "Spectrum", ylabel=readings.unit)
    right.set_xlabel("MHz" if megahertz else kind.capitalize())
    right.locator_params(axis="x", nbins=5, integer=not megahertz)
    right.legend()


def _draw_heights(part: SubFigure, ground: GroundMap, band: int) -> None:
    layers = [
        ground.layers[index]
        for index in np.unique(np.linspace(0, len(ground.layers) - 1, _MOST_HEIGHTS).round().astype(int))
    ]
    panels, powers = part.subplots(1, len(layers)), np.stack([layer.power[..., band] for layer in layers])
    for axes, layer, power in zip(panels, layers, powers):
        show_grid(
            axes,
            power,
            f"{layer.height_m:g} m",
            ground.readings.unit if axes is panels[-1] else None,
            **level_limits(powers),
            **_placement(ground),
        )
        _annotate(axes, ground, band)
        axes.set(xticks=[], yticks=[], xlabel="", ylabel="")


def draw_map(ground: GroundMap, path: Path) -> None:
    """The strongest band's power and standard error, then all bands and all heights if there are several."""
    band, tallness = ground.strongest_band, ground.grid.shape[0] / ground.grid.shape[1]
    row = float(np.clip(_PANEL_WIDTH * tallness, *_PANEL_HEIGHTS)) + _RIM
    across = min(len(ground.layers), _MOST_HEIGHTS)
    heights = [row, *[max(row, 3.5)] * (len(ground.readings.bands) > 1)]
    heights += [float(np.clip(0.85 * _WIDTH / across * tallness, 1, 3.2)) + _RIM / 2] * (across > 1)
    figure = Figure(figsize=(_WIDTH, sum(heights) + _RIM / 3), dpi=90, layout="constrained")
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).ravel()
    _draw_band(parts[0], ground, band)
    if len(ground.readings.bands) > 1:
        _draw_all_bands(parts[1], ground)
    if across > 1:
        _draw_heights(parts[-1], ground, band)
    if ground.errors_db:
        errors = ground.errors_db[ground.method], ground.errors_db["kriging"]
        figure.suptitle("Cross-validated error {:.2f} dB RMS; kriging {:.2f} dB".format(*errors))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a network's name may be in any script
        figure.savefig(path)
