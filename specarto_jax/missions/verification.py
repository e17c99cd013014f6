"""The last test of a mission, against the user's files as they were given and not as the planner saw them."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float

from specarto_jax.ground.areas import read_polygons
from specarto_jax.missions.geography import SiteFiles
from specarto_jax.missions.mission import Mission
from specarto_jax.missions.safety import Hazard, route_faults

_SAMPLE_M = 1.0  # along the route, at which the ground is looked up


def _rings(polygon: Any) -> list[np.ndarray]:
    return [np.array(ring.coords) for ring in (polygon.exterior, *polygon.interiors)]


def _rise(mission: Mission, lon_lat: Float[np.ndarray, "places 2"]) -> Float[np.ndarray, " places"]:
    """Return how far the ground lies above home: NaN where the rasters do not say, and zero without any."""
    terrain = mission.airspace.geography.terrain
    if terrain is None:
        return np.zeros(len(lon_lat))
    return terrain.elevations(lon_lat) - mission.airspace.home_elevation_m


def _hazards(mission: Mission, files: SiteFiles) -> list[Hazard]:
    zones = [Hazard("a no-fly zone", _rings(zone.outline)) for zone in read_polygons(files.no_fly)]
    buildings = read_polygons(files.buildings)
    corners = np.reshape([each.outline.exterior.coords[0] for each in buildings], (-1, 2))
    rises = np.nan_to_num(_rise(mission, corners))
    return zones + [
        Hazard("a building", _rings(each.outline), each.height_m + rise) for each, rise in zip(buildings, rises)
    ]


def _area(files: SiteFiles) -> list[list[np.ndarray]] | None:
    boxes = [shapely.box(*region) for region in files.area if not isinstance(region, Path)]
    polygons = [part.outline for part in read_polygons(region for region in files.area if isinstance(region, Path))]
    return [_rings(each) for each in boxes + polygons] or None


def verified(mission: Mission, lane_legs: int, files: SiteFiles) -> Mission:
    """Return the mission with its height above the ground, or raise ``ValueError`` if it is not safe."""
    airspace = mission.airspace
    route = mission.lat_lon(mission.path)[:, ::-1]
    faults = route_faults(
        route, airspace.height_m, airspace.margin_m, _area(files), _hazards(mission, files), lane_legs
    )
    fenced = [Hazard("a fence", _rings(fence)) for fence in mission.fences.exclusions]
    faults += route_faults(route, airspace.height_m, 0.0, [_rings(mission.fences.inclusion)], fenced)
    if files.terrain:
        samples = shapely.get_coordinates(shapely.LineString(mission.path).segmentize(_SAMPLE_M))
        clearances = airspace.height_m - _rise(mission, mission.grid.projection.to_degrees(samples))
        if not clearances.min() >= airspace.margin_m:
            faults.append("it passes over ground that is too high or unknown")
        mission = replace(mission, height_above_ground_m=(round(clearances.min(), 1), round(clearances.max(), 1)))
    if faults:
        raise ValueError(
            f"The planned route failed its safety check: {'; '.join(faults[:3])}. Nothing was written. "
            "Try another --home, --margin or --cell-size, and please report this."
        )
    return mission
