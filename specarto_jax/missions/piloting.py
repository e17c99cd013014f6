"""A ``Pilot``'s settings for a site on the ground."""

from __future__ import annotations

from typing import Any

from specarto_jax.ground.areas import building_site
from specarto_jax.ground.grid import Grid
from specarto_jax.missions.airspace import Airspace
from specarto_jax.missions.ways import Cells


def counting_moves(
    airspace: Airspace, grid: Grid, is_open: Cells, step: int, bands: int, width: int, slots: int, moves: int
) -> dict[str, Any]:
    """Keywords for one that makes ``moves`` and ends at home. It counts in moves, so no battery compiles it anew."""
    site = building_site(airspace.geography.buildings, grid, airspace.height_m)
    if airspace.geography.buildings:
        site = {"heights": 2.0 * ~site["valid"], "altitude": 1.0} | site  # the same arrays at every height
    cells = {"shape": grid.shape, "no_fly": ~is_open, "bands": bands, "scale": "db"}
    rules = {"step": step, "widths": (min(width, bands),), "horizon": slots, "return_home": True}
    energy = {"energy_j": float(slots * step), "spent_j": float((slots - moves) * step)}
    return site | cells | rules | energy | {"fly_j": 1.0, "hover_j": float(step), "sense_j": 0.0}
