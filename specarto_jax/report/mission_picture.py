"""A planned flight, and the fall in uncertainty that it is expected to bring."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import shapely
from matplotlib.figure import Figure
from shapely.plotting import patch_from_polygon

from specarto_jax.ground.areas import projected, rings
from specarto_jax.missions.geography import polygons_of
from specarto_jax.missions.mission import Mission
from specarto_jax.report.panels import (
    ERROR_COLOURS,
    PATH_COLOUR,
    TRACK_COLOUR,
    ground_marks,
    mark_emitters,
    on_ground,
    placement,
    show_grid,
    thinned,
)


def draw_mission(mission: Mission, path: Path) -> None:
    grid, summary = mission.grid, mission.summary()
    figure = Figure(figsize=(12, 5.6), dpi=90, layout="constrained")
    panels = figure.subplots(1, 2)
    now = np.where(mission.inside, 1.0 if mission.std is None else mission.std, np.nan)
    unit = "share of the error with no readings" if mission.std is None else "dB, RMS over bands"
    shared = placement(grid.bounds) | {"vmin": 0, "vmax": np.nanmax(now)}
    show_grid(panels[0], now, "Standard error now, and the readings so far", unit, ERROR_COLOURS, **shared)
    title = "Expected after it (H: home; hatched: kept clear; dotted: fences)"
    show_grid(panels[1], now * mission.std_share, title, unit, ERROR_COLOURS, **shared)
    panels[0].plot(*thinned(mission.earlier).T, ".", color=TRACK_COLOUR, markersize=2)
    panels[1].plot(*mission.path.T, color=TRACK_COLOUR, marker=".")
    for axes in panels:
        for obstacle in polygons_of(mission.airspace.obstacles):
            axes.add_patch(
                patch_from_polygon(
                    shapely.orient_polygons(obstacle), facecolor="none", edgecolor=PATH_COLOUR, hatch="//"
                )
            )
        for ring in rings(projected(mission.fences.exclusions, grid.projection)):
            axes.plot(*ring.T, ":", color="0.3", linewidth=1)
        axes.annotate("H", tuple(mission.home), ha="center", va="center", bbox={"boxstyle": "circle", "facecolor": "w"})
        on_ground(axes, grid.bounds, grid.projection.crs.to_string())
        mark_emitters(axes, ground_marks(mission.emitters, grid))
    figure.suptitle(
        f"{summary['legs']} legs, {summary['length_m']:,.0f} m at {summary['height_m']:g} m above home, "
        f"{summary['duration_s'] / 60:.1f} minutes: "
        f"the standard error should fall by {summary['expected_std_fall']:.0%}"
    )
    figure.savefig(path)
