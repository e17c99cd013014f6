"""What is known of a site, in metres: its area, no-fly zones, buildings and ground."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Float

from specarto_jax.ground.areas import Area, projected, read_areas, read_obstacles
from specarto_jax.ground.projection import Bounds, Projection
from specarto_jax.ground.terrain import Terrain
from specarto_jax.storage.files import Files, paths_of

ON_THE_EDGE_M = 0.05
Point = Float[np.ndarray, " 2"]  # metres east and north
Way = Float[np.ndarray, "_corners 2"]
Region = Path | Bounds  # a file of polygons, or a box in degrees


def polygons_of(shape: Any) -> list[Any]:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]


def _regions_of(area: Any) -> list[Region]:
    """Return a file, a box, or any number of either, as a list."""
    if area is None:
        return []
    if isinstance(area, str | PathLike):
        return [Path(area)]
    parts = list(area)
    if parts and isinstance(parts[0], Real):
        return [tuple(parts)]
    return [region for part in parts for region in _regions_of(part)]


class SiteFiles(NamedTuple):
    """Everything that a user has given to describe a site."""

    area: list[Region]
    no_fly: list[Path]
    buildings: list[Path]
    terrain: list[Path]

    @classmethod
    def of(cls, area: Any, no_fly: Files = None, buildings: Files = None, terrain: Files = None) -> SiteFiles:
        """Take each as one value, several or none."""
        return cls(_regions_of(area), paths_of(no_fly), paths_of(buildings), paths_of(terrain))


def read_outline(regions: list[Region], projection: Projection, near: Point | None = None) -> Any:
    """Return the union of the regions in metres."""
    parts = []
    for region in regions:
        if isinstance(region, Path):
            found = [part.outline for part in read_areas(region, projection, near)]
        else:
            projection.bounds(region)
            found = projected([shapely.box(*region)], projection, near)
        if all(part.is_empty for part in found):
            raise ValueError(
                f"--area {region} holds no polygon near home. It takes longitude first, and --home latitude."
            )
        parts += found
    return shapely.union_all([polygon for part in parts for polygon in polygons_of(part)])


@dataclass(frozen=True)
class Geography:
    """``warnings`` name the files and layers that can have no effect, which is usually a mistake."""

    projection: Projection
    area: Any
    zones: list[Any]
    buildings: list[Area]
    terrain: Terrain | None
    warnings: list[str]

    @classmethod
    def read(cls, projection: Projection, near: Point, area: Any, files: SiteFiles) -> Geography:
        """``area`` is in metres already, and ``near`` is a longitude and a latitude at the site."""
        zones, zone_warnings = read_obstacles(files.no_fly, projection, near, area)
        buildings, building_warnings = read_obstacles(files.buildings, projection, near, area)
        terrain = Terrain(files.terrain) if files.terrain else None
        outlines = [zone.outline for zone in zones]
        return cls(projection, area, outlines, buildings, terrain, zone_warnings + building_warnings)

    @cached_property
    def radius_m(self) -> float:
        """The radius of the largest circle in the area."""
        return float(shapely.maximum_inscribed_circle(self.area).length)

    @cached_property
    def with_its_edge(self) -> Any:
        return self.area.buffer(ON_THE_EDGE_M)
