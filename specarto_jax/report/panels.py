"""What the pictures share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.patheffects import withStroke

from specarto_jax.logs.sampling import strided

POWER_COLOURS, ERROR_COLOURS, UNKNOWN_COLOUR, PATH_COLOUR = "viridis", "magma", "#d4d4d4", "#ff4d4d"
TRACK_COLOUR = "#7fdbff"  # of readings and paths, on the colours of errors
LEAST_SPAN_DB = 10.0  # so that noise on empty air is not stretched over the whole colour scale
_TICKS_ON_A_SQUARE, NARROWEST = 4, 0.45  # along x; the width over the height below which its labels are turned
_ARROW_SHARE = 0.09  # of the picture's longer side
_ARROW_INSET = 0.03  # of each side, that its label keeps from the edge
_MOST_DOTS = 3000


def extremes(values: np.ndarray) -> tuple[float, float]:
    """The least and the greatest that are known; zeros if none is."""
    low, high = np.nan_to_num([np.fmin.reduce(values, None), np.fmax.reduce(values, None)]).tolist()
    return low, high


def level_limits(levels: np.ndarray) -> dict[str, Any]:
    low, high = extremes(levels)
    spare = max(LEAST_SPAN_DB - (high - low), 0) / 2
    return {"vmin": low - spare, "vmax": high + spare}


def show_grid(
    axes: Axes, grid: np.ndarray, title: str, unit: str | None, colours: str = POWER_COLOURS, **options: Any
) -> Any:
    """An image, with its colour bar if it has a unit. NaN is grey."""
    image = axes.imshow(
        grid, cmap=colormaps[colours].with_extremes(bad=UNKNOWN_COLOUR), interpolation="nearest", **options
    )
    axes.set_title(title, parse_math=False, y=1)  # given, so that the labels are not measured to place it
    if unit is not None:
        widen = max(grid.shape[0] / grid.shape[1], 1)  # so that the bar of a narrow map is not a line
        axes.figure.colorbar(image, cax=axes.inset_axes((1 + 0.03 * widen, 0, 0.04 * widen, 1)), label=unit)
    return image


def error_curve(axes: Axes, energies_j: Sequence[float], errors_db: Sequence[float], label: str) -> None:
    axes.plot(energies_j, errors_db, marker=".")
    axes.set(title="Error against energy", xlabel="Energy spent (J)", ylabel=label)
    axes.grid(alpha=0.3)


def on_ground(axes: Axes, bounds: tuple[float, ...], system: str | None) -> None:
    """Axes in metres, north up."""
    axes.set(xlim=bounds[::2], ylim=bounds[1::2], xlabel="x (m)" + (f", {system}" if system else ""), ylabel="y (m)")
    axes.ticklabel_format(useOffset=False, style="plain")
    width = (bounds[2] - bounds[0]) / (bounds[3] - bounds[1])
    across = int(np.clip(_TICKS_ON_A_SQUARE * width, 2, _TICKS_ON_A_SQUARE))
    up = int(np.clip(2 * _TICKS_ON_A_SQUARE / width, 1, 2 * _TICKS_ON_A_SQUARE))
    ticks: dict[Literal["x", "y"], int] = {"x": across, "y": up}
    for axis, steps in ticks.items():
        # It takes two labels to show a scale, but a narrow side has room for one.
        axes.locator_params(axis=axis, nbins=steps, min_n_ticks=2 if steps >= _TICKS_ON_A_SQUARE else 1)
    axes.tick_params(axis="x", labelrotation=90 * (width < NARROWEST))


class Mark(NamedTuple):
    """An emitter in the units of a picture's axes."""

    x: float
    y: float
    radius: float
    label: str


def mark_emitters(axes: Axes, marks: Iterable[Mark]) -> list[Any]:
    """Each one's label at its place, inside the circle that holds it. One off the map is an arrow at the edge.

    A circle too wide to be seen leaves a question mark.
    """
    low, high = np.sort([axes.get_xlim(), axes.get_ylim()]).T
    outlined, drawn = [withStroke(linewidth=2.5, foreground="k")], list[Any]()
    text: dict[str, Any] = {"ha": "center", "va": "center", "color": "w", "weight": "bold", "path_effects": outlined}
    for x, y, radius, label in marks:
        if 0 < radius < np.inf:
            circle = Circle((x, y), radius, fill=False, color="w", linewidth=1, path_effects=outlined)
            drawn.append(axes.add_artist(circle))
            label += "?" * bool(radius > np.hypot(*np.maximum((x, y) - low, high - (x, y))))
        if ((edge := np.clip((x, y), low, high)) == (x, y)).all():
            drawn.append(axes.annotate(label, (x, y), fontsize="small", **text))
            continue
        outward = (x, y) - edge
        tail = edge - _ARROW_SHARE * (high - low).max() * outward / np.hypot(*outward)
        tail = np.clip(tail, low + _ARROW_INSET * (high - low), high - _ARROW_INSET * (high - low))
        arrow = {"arrowstyle": "->", "color": "w", "path_effects": outlined}
        drawn.append(
            axes.annotate(
                label, tuple(edge), tuple(tail), arrowprops=arrow, annotation_clip=False, fontsize="small", **text
            )
        )
    return drawn


def cell_marks(emitters: Iterable[Any], band: int | None = None) -> list[Mark]:
    """For a picture in cells: all the emitters, or those of one band, numbered from the strongest."""
    marks = [
        (each, Mark(each.position[1], each.position[0], each.radius, str(number)))
        for number, each in enumerate(emitters, 1)
    ]
    return [mark for each, mark in marks if band is None or band in each.bands]


def ground_marks(emitters: Iterable[Any], grid: Any, band: int | None = None) -> list[Mark]:
    """The same for a picture in metres."""
    marks = []
    for col, row, radius, label in cell_marks(emitters, band):
        x, y = grid.metres(np.array([(row, col)]))[0]
        marks.append(Mark(x, y, radius * grid.cell_m, label))
    return marks


def thinned(points: np.ndarray) -> np.ndarray:
    return strided(points, _MOST_DOTS)


def placement(bounds: tuple[float, ...]) -> dict[str, Any]:
    """The keywords that lay an image on the ground."""
    west, south, east, north = bounds
    return {"origin": "lower", "extent": (west, east, south, north)}
