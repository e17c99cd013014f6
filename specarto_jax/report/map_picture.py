"""A map from logs as one picture."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.logs.bands import range_starts
from specarto_jax.report.panels import (
    ERROR_COLOURS,
    NARROWEST,
    PATH_COLOUR,
    TRACK_COLOUR,
    ground_marks,
    level_limits,
    mark_emitters,
    on_ground,
    placement,
    show_grid,
    thinned,
)

# In inches. A layout found by Matplotlib would take longer than all the rest of the picture.
_WIDTH, _HEADLINE, _PANEL_HEIGHTS, _STRIP_HEIGHTS, _LEAST_CHART = 12.0, 0.35, (1.2, 5.6), (1.0, 3.2), 2.4
_TURNED_LABELS = 0.45  # that the labels of a narrow map need beyond others
_MOST_HEIGHTS, _LONGEST_NAME = 6, 48


class _Row(NamedTuple):
    """Panels side by side, and the room about them, in inches."""

    panels: int
    height: float
    above: float = 0.65
    below: float = 0.65
    left: float = 1.1
    between: float = 2.0
    right: float = 0.95

    @property
    def panel_width(self) -> float:
        return (_WIDTH - self.left - self.right - (self.panels - 1) * self.between) / self.panels

    def fitting(self, tallness: float, limits: tuple[float, float]) -> _Row:
        return self._replace(height=float(np.clip(self.panel_width * tallness, *limits)))


def _laid_out(rows: list[_Row]) -> tuple[Figure, list[list[Axes]]]:
    total = _HEADLINE + sum(row.above + row.height + row.below for row in rows)
    figure, top, panels = Figure(figsize=(_WIDTH, total), dpi=90), total - _HEADLINE, []
    for row in rows:
        bottom, width = top - row.above - row.height, row.panel_width
        lefts = row.left + (width + row.between) * np.arange(row.panels)
        panels.append(
            [figure.add_axes((left / _WIDTH, bottom / total, width / _WIDTH, row.height / total)) for left in lefts]
        )
        top = bottom - row.below
    return figure, panels


def _annotate(axes: Axes, ground: GroundMap, band: int | None) -> None:
    for kind, rings in ground.outlines.items():
        for ring in rings:
            axes.plot(*ring.T, color=PATH_COLOUR if kind == "no_fly" else "0.3", linewidth=1)
    crs = ground.grid.projection.crs
    on_ground(axes, ground.grid.bounds, None if crs is None else crs.to_string())
    mark_emitters(axes, ground_marks(ground.result.emitters, ground.grid, band))


def _draw_band(panels: list[Axes], ground: GroundMap, band: int) -> None:
    (left, right), layer = panels, ground.stated
    name, placed = ground.readings.bands[band].name[:_LONGEST_NAME], placement(ground.grid.bounds)
    name += "" if layer.height_m is None else f" at {layer.height_m:g} m"
    power, std = layer.power[..., band], layer.std[..., band]
    show_grid(left, power, f"{name}\n(grey: unknown)", ground.readings.unit, **level_limits(power), **placed)
    show_grid(right, std, "Standard error,\nand the readings", "dB", ERROR_COLOURS, vmin=0, **placed)
    read = thinned(np.flatnonzero(~np.isnan(ground.readings.values[:, band])))
    right.plot(*ground.grid.metres(ground.cells[read]).T, ".", color=TRACK_COLOUR, markersize=1.5)
    for axes in (left, right):
        _annotate(axes, ground, band)


def _draw_all_bands(panels: list[Axes], ground: GroundMap) -> None:
    (left, right), readings, power = panels, ground.readings, ground.power
    kind, strongest = "transmitter" if readings.by_transmitter else "band", np.fmax.reduce(power, axis=-1)
    title = f"Strongest {kind} at each place,\nand every emitter"
    show_grid(left, strongest, title, readings.unit, **level_limits(strongest), **placement(ground.grid.bounds))
    _annotate(left, ground, None)
    megahertz = readings.megahertz()
    places = np.array(megahertz or range(1, len(readings.bands) + 1), float)
    breaks = range_starts(places)  # a line across a gap would show a level where nothing was sensed
    known = [cells[~np.isnan(cells)] for cells in power.reshape(-1, len(readings.bands)).T]
    for label, summed_up in (("strongest cell", np.max), ("median cell", np.median)):
        levels = [summed_up(cells) if len(cells) else np.nan for cells in known]
        right.plot(*np.insert([places, levels], breaks, np.nan, axis=1), ".-" if megahertz else "o", label=label)
    right.set(title="Each transmitter" if readings.by_transmitter else "Spectrum", ylabel=readings.unit)
    right.set_xlabel("MHz" if megahertz else kind.capitalize())
    right.locator_params(axis="x", nbins=5, integer=not megahertz)
    right.legend()


def _draw_heights(panels: list[Axes], ground: GroundMap, band: int) -> None:
    shown = np.unique(np.linspace(0, len(ground.layers) - 1, _MOST_HEIGHTS).round().astype(int))
    layers = [ground.layers[index] for index in shown]
    powers = np.stack([layer.power[..., band] for layer in layers])
    for axes, layer, power in zip(panels, layers, powers):
        unit = ground.readings.unit if axes is panels[-1] else None
        show_grid(axes, power, f"{layer.height_m:g} m", unit, **level_limits(powers), **placement(ground.grid.bounds))
        _annotate(axes, ground, band)
        axes.set(xticks=[], yticks=[], xlabel="", ylabel="")


def draw_map(ground: GroundMap, path: Path) -> None:
    """The strongest band's power and standard error, then all bands and all heights if there are several."""
    band, tallness = ground.strongest_band, ground.grid.shape[0] / ground.grid.shape[1]
    several_bands, heights = len(ground.readings.bands) > 1, min(len(ground.layers), _MOST_HEIGHTS)
    pair = _Row(2, 0).fitting(tallness, _PANEL_HEIGHTS)
    pair = pair._replace(below=pair.below + _TURNED_LABELS * (1 / tallness < NARROWEST))
    strip = _Row(heights, 0, above=0.4, below=0.15, left=0.3, between=0.15).fitting(tallness, _STRIP_HEIGHTS)
    rows = [pair, *[pair._replace(height=max(pair.height, _LEAST_CHART))] * several_bands, *[strip] * (heights > 1)]
    figure, panels = _laid_out(rows)
    _draw_band(panels[0], ground, band)
    if several_bands:
        _draw_all_bands(panels[1], ground)
    if heights > 1:
        _draw_heights(panels[-1], ground, band)
    if ground.errors_db:
        errors = ground.errors_db[ground.method], ground.errors_db["kriging"]
        figure.suptitle(
            "Cross-validated error {:.2f} dB RMS; kriging {:.2f} dB".format(*errors),
            y=1 - _HEADLINE / 3 / figure.get_figheight(),
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a network's name may be in any script
        figure.savefig(path)
