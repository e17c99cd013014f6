"""A simulated survey in decibels, among any number of carriers, as a picture."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from specarto_jax.report.panels import (
    ERROR_COLOURS,
    PATH_COLOUR,
    TRACK_COLOUR,
    cell_marks,
    error_curve,
    level_limits,
    mark_emitters,
    show_grid,
)
from specarto_jax.simulation import Flight, over_bands
from specarto_jax.types import Z90

_BANDS_A_ROW, _MOST_BANDS = 6, 30
STRONGEST = "dBm, strongest band"


def _mark_true_places(axes: Axes, flight: Flight, band: int | None = None) -> None:
    if flight.air is not None:
        places = np.asarray(flight.air.positions)[slice(None) if band is None else flight.air.occupied[:, band]]
        axes.plot(*places.T[::-1], "x", color=PATH_COLOUR, markeredgewidth=2, scalex=False, scaley=False)


def _draw_spectrum(axes: Axes, flight: Flight) -> None:
    valid, result = np.asarray(flight.scene.valid), flight.result
    bands, bar = np.arange(flight.truth.shape[-1]), Z90 * np.median(result.std[valid], axis=0)
    axes.step(bands, np.median(flight.truth[valid], 0), "k", where="mid", linewidth=1, label="true")
    axes.errorbar(bands, np.median(result.mean[valid], 0), bar, fmt="C0.", label="estimate, 90 % at a typical cell")
    axes.set(title="Spectrum", xlabel="Band", ylabel="dBm, median over cells")
    axes.margins(y=0.25)
    axes.legend(fontsize="small", loc="upper right")


def _draw_bands(part: SubFigure, flight: Flight, bands: list[int]) -> None:
    part.suptitle("Each band with an emitter: its estimate, the circle that should hold it, and its true place (×)")
    panels = part.subplots(-(-len(bands) // _BANDS_A_ROW), _BANDS_A_ROW, squeeze=False).ravel()
    levels = np.where(np.asarray(flight.scene.valid)[..., None], flight.result.mean, np.nan)
    limits = level_limits(levels[..., bands])
    for axes, band in zip(panels, bands):
        image = axes.imshow(levels[..., band], **limits)
        axes.set(title=f"Band {band}", xticks=[], yticks=[])
        _mark_true_places(axes, flight, band)
        mark_emitters(axes, cell_marks(flight.result.emitters, band))
    for axes in panels[len(bands) :]:
        axes.set_axis_off()
    part.colorbar(image, ax=panels, label="dBm", aspect=12 * len(panels) // _BANDS_A_ROW, pad=0.01)


def draw_air(flight: Flight, title: str) -> Figure:
    result, last, valid = flight.result, flight.frames[-1], np.asarray(flight.scene.valid)
    bands = sorted({band for emitter in result.emitters for band in emitter.bands})[:_MOST_BANDS]
    heights = [7.8, 0.3 + 2.3 * -(-len(bands) // _BANDS_A_ROW)] if bands else [7.8]
    figure = Figure(figsize=(14, sum(heights)), dpi=90, layout="constrained")
    figure.suptitle(title, fontsize="x-large")
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights).ravel()
    panels = parts[0].subplots(2, 3).ravel()

    truth, mean, std = (np.where(valid, grid, np.nan) for grid in (over_bands(flight.truth, True), last.mean, last.std))
    show_grid(panels[0], truth, "True map and emitters", STRONGEST, **level_limits(truth))
    _mark_true_places(panels[0], flight)
    show_grid(panels[1], mean, f"Estimate and {len(result.emitters)} emitters found", STRONGEST, **level_limits(truth))
    mark_emitters(panels[1], cell_marks(result.emitters))
    show_grid(panels[2], std, "Uncertainty and path", "dB, RMS over bands", ERROR_COLOURS, vmin=0)
    panels[2].plot(*flight.path.T[::-1], color=TRACK_COLOUR, linewidth=1.2, marker="o", markevery=[0])

    _draw_spectrum(panels[3], flight)
    if flight.sensed is not None:
        counts = flight.sensed.sum(0)
        panels[4].bar(
            range(len(counts)), counts, color=["C0" if band in bands else "0.7" for band in range(len(counts))]
        )
    panels[4].set(title="Readings (blue: an emitter was found)", xlabel="Band")
    energies, errors = zip(*((frame.energy_j, frame.rmse_db) for frame in flight.frames))
    error_curve(panels[5], energies, errors, "RMS error (dB)")
    panels[5].set_ylim(bottom=0)
    if bands:
        _draw_bands(parts[1], flight, bands)
    return figure
