"""A simulated survey as a picture, and as an animation."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from specarto_jax.report.air_picture import STRONGEST, draw_air
from specarto_jax.report.panels import (
    ERROR_COLOURS,
    PATH_COLOUR,
    cell_marks,
    error_curve,
    level_limits,
    mark_emitters,
    show_grid,
)
from specarto_jax.simulation import Flight, over_bands
from specarto_jax.types import Z90

_POWER = "power, mean over bands"
_FRAME_MS, _LAST_FRAME_MS = 200, 2000


def _outdoors(flight: Flight, grid: np.ndarray) -> np.ndarray:
    return np.where(flight.scene.valid, grid, np.nan)


def _draw_spectrum(axes: Axes, flight: Flight) -> None:
    valid, result = np.asarray(flight.scene.valid), flight.result
    bands = np.arange(flight.truth.shape[-1])
    mean, bar = result.mean[valid].mean(0), Z90 * np.median(result.std[valid], axis=0)
    axes.plot(bands, flight.truth[valid].mean(0), "k", label="true")
    axes.plot(bands, mean, "C0.", label="estimate")
    axes.fill_between(bands, mean - bar, mean + bar, color="C0", alpha=0.25, label="90 % at a typical cell")
    for number, emitter in enumerate(result.emitters if len(result.emitters) > 1 else (), 1):
        axes.plot(bands, emitter.spectrum * emitter.field[valid].mean(), f"C{number}--", label=f"emitter {number}")
    axes.set(title="Spectrum", xlabel="Band", ylabel="Power, mean over cells")
    axes.legend(fontsize="small")


def draw_survey(flight: Flight, title: str) -> Figure:
    """Truth, estimate, uncertainty, exceedance, spectrum and error, and each emitter's field if there are several.

    Args:
        flight: what ``simulate`` gives.
        title: for the picture.

    Returns:
        The figure.
    """
    result, last = flight.result, flight.frames[-1]
    title = f"{title}: {last.error} after {last.slots} slots and {last.energy_j:,.0f} J"
    if flight.decibels:
        return draw_air(flight, title)
    several = result.emitters if len(result.emitters) > 1 else ()
    rows = 2 + -(-len(several) // 3)
    figure = Figure(figsize=(14, 4.1 * rows), dpi=90)
    panels = figure.subplots(
        rows, 3, gridspec_kw={"left": 0.05, "right": 0.93, "wspace": 0.42, "hspace": 0.27, "top": 0.9, "bottom": 0.08}
    ).ravel()
    figure.suptitle(title, fontsize="x-large")

    truth = _outdoors(flight, flight.truth.mean(-1))
    limits = {"vmin": 0, "vmax": np.nanmax(truth)}
    show_grid(panels[0], truth, "True map (grey: buildings)", _POWER, **limits)
    show_grid(panels[1], _outdoors(flight, last.mean), "Estimate, path and emitters", _POWER, **limits)
    panels[1].plot(*flight.path.T[::-1], color=PATH_COLOUR, linewidth=1.2, marker="o", markevery=[0])
    mark_emitters(panels[1], cell_marks(result.emitters))
    show_grid(
        panels[2], _outdoors(flight, last.std), "Uncertainty", "standard error, RMS over bands", ERROR_COLOURS, vmin=0
    )

    band = int(result.mean.mean((0, 1)).argmax())
    level = float(f"{np.median(result.mean[..., band][flight.scene.valid]):.2g}")
    odds = _outdoors(flight, result.exceedance(level)[..., band])
    show_grid(panels[3], odds, f"Band {band} exceeds {level:g}", "probability", "cividis", vmin=0, vmax=1)
    _draw_spectrum(panels[4], flight)
    energies, errors = zip(*((frame.energy_j, frame.nmse_db) for frame in flight.frames))
    error_curve(panels[5], energies, errors, "NMSE (dB)")
    for number, (axes, emitter) in enumerate(zip(panels[6:], several), 1):
        show_grid(axes, _outdoors(flight, emitter.field), f"Field of emitter {number}", _POWER, vmin=0)
        mark_emitters(axes, cell_marks(result.emitters)[number - 1 : number])
    for axes in panels[6 + len(several) :]:
        axes.set_visible(False)
    return figure


def animate_survey(flight: Flight, title: str, path: Path) -> None:
    """A GIF of the estimate and its uncertainty as the drone flies.

    Args:
        flight: what ``simulate`` gives.
        title: for the picture.
        path: of the GIF.
    """
    figure = Figure(figsize=(11, 3.5), dpi=75)
    canvas = FigureCanvasAgg(figure)
    panels = figure.subplots(1, 3, gridspec_kw={"left": 0.04, "right": 0.93, "wspace": 0.45, "top": 0.8})
    truth, first = _outdoors(flight, over_bands(flight.truth, flight.decibels)), flight.frames[0]
    unit, limits = STRONGEST if flight.decibels else "power", {"vmin": 0.0, "vmax": np.nanmax(truth)}
    if flight.decibels:
        limits = level_limits(truth)
    show_grid(panels[0], truth, "True map", unit, **limits)
    estimate = show_grid(panels[1], first.mean, "Estimate", unit, **limits)
    highest = 2 * flight.frames[-1].std.max()
    spread = show_grid(panels[2], first.std, "Uncertainty", "standard error", ERROR_COLOURS, vmin=0, vmax=highest)
    (track,) = panels[1].plot([], [], color=PATH_COLOUR, marker="o", markevery=[-1])
    pictures = []
    for frame in flight.frames:
        estimate.set_data(_outdoors(flight, frame.mean))
        spread.set_data(_outdoors(flight, frame.std))
        track.set_data(*flight.path[: frame.slots + 1].T[::-1])
        figure.suptitle(f"{title}: {frame.energy_j:,.0f} J, {frame.error}")
        marks = mark_emitters(panels[1], cell_marks(frame.emitters))
        canvas.draw()
        for mark in marks:
            mark.remove()
        pictures.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    durations = [_FRAME_MS] * (len(pictures) - 1) + [_LAST_FRAME_MS]
    pictures[0].save(path, save_all=True, append_images=pictures[1:], duration=durations, loop=0)
