"""What the pictures share."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

POWER_COLOURS, ERROR_COLOURS, UNKNOWN_COLOUR, PATH_COLOUR = "viridis", "magma", "#d4d4d4", "#ff4d4d"


def show_grid(axes: Axes, grid: np.ndarray, title: str, unit: str, colours: str = POWER_COLOURS, **options: Any) -> Any:
    """An image with its colour bar. NaN is grey."""
    image = axes.imshow(
        grid, cmap=colormaps[colours].with_extremes(bad=UNKNOWN_COLOUR), interpolation="nearest", **options
    )
    axes.set_title(title, parse_math=False)
    axes.figure.colorbar(image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=unit)
    return image


def on_ground(axes: Axes, bounds: tuple[float, ...], system: str | None) -> None:
    """Axes in metres, north up."""
    axes.set(xlim=bounds[::2], ylim=bounds[1::2], xlabel="x (m)" + (f", {system}" if system else ""), ylabel="y (m)")
    axes.ticklabel_format(useOffset=False, style="plain")
    axes.locator_params(axis="x", nbins=4)


def thinned(points: np.ndarray, most: int = 3000) -> np.ndarray:
    return points[:: len(points) // most + 1]
