"""Buildings, no-fly zones and survey areas on the grid."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Float
from rasterio.features import rasterize
from rasterio.transform import Affine

from specarto_jax.ground.area_files import read_shapes
from specarto_jax.ground.grid import Grid
from specarto_jax.ground.projection import Projection
from specarto_jax.logs.columns import FOOT_M
from specarto_jax.logs.delimited import parse_number
from specarto_jax.logs.reading import naming

_HEIGHT_UNITS = {"height": 1.0, "height_m": 1.0, "height_ft": FOOT_M}


class Area(NamedTuple):
    outline: Any  # a Shapely polygon, in metres
    height_m: float = np.inf


def _height_m(tags: dict[str, Any]) -> float:
    """Infinite if it is not known, so that nothing flies over it."""
    for key, value in tags.items():
        if (unit := _HEIGHT_UNITS.get(key.lower())) and (height := parse_number(str(value), ".")) >= 0:
            return unit * height
    return np.inf


def read_areas(path: Path | None, projection: Projection) -> list[Area]:
    """Every polygon, with its ``height`` property if it has one. Any other shape is refused: it may be a zone."""
    if path is None:
        return []
    with naming(path):
        (shapes, in_degrees), areas = read_shapes(Path(path)), []
        for shape, tags in shapes:
            parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(shape)))
            if others := [part.geom_type for part in parts if part.geom_type != "Polygon"]:
                raise ValueError(f"it holds a {others[0]}, which covers no area. Buffer it to a polygon or remove it.")
            areas += [Area(part, _height_m(tags)) for part in parts]
        outlines = np.array([area.outline for area in areas], object)
        if projection.crs is None and in_degrees:
            raise ValueError("it is in degrees, but the readings are in metres. Name their system with --crs.")
        if projection.crs is not None and (np.abs(shapely.get_coordinates(outlines)) > (360, 90)).any():
            raise ValueError("its coordinates are not longitude and latitude. Export it in WGS 84, or with its .prj.")
        outlines = shapely.make_valid(shapely.transform(outlines, projection.from_degrees)) if areas else outlines
        return [Area(outline, area.height_m) for outline, area in zip(outlines, areas)]


def _burn(shapes: list[tuple[Any, float]], grid: Grid, touched: bool) -> Float[np.ndarray, "rows cols"]:
    shapes = [(outline, value) for outline, value in shapes if not outline.is_empty]
    if not shapes:
        return np.zeros(grid.shape, np.float32)
    transform = Affine(grid.cell_m, 0, grid.west, 0, grid.cell_m, grid.south)
    return rasterize(shapes, grid.shape, transform=transform, all_touched=touched, dtype="float32")


def touched_cells(outlines: list[Any], grid: Grid) -> Bool[np.ndarray, "rows cols"]:
    """Cells that any part of an outline lies in."""
    return _burn([(outline, 1.0) for outline in outlines], grid, True) > 0


def building_site(buildings: list[Area], grid: Grid, altitude: float | None) -> dict[str, Any]:
    """``valid``, and ``heights`` with ``altitude`` if any roof is known to lie below the flight."""
    flight = altitude or 1.0
    tops = sorted(
        ((b.outline, min(b.height_m, 2 * flight) if altitude else 2.0) for b in buildings), key=lambda top: top[1]
    )
    heights = _burn(tops, grid, False)
    low_roofs = ((heights > 0) & (heights < flight)).any()
    return {"valid": heights < flight} | ({"heights": heights, "altitude": flight} if low_roofs else {})


def rings(outlines: list[Any]) -> list[Float[np.ndarray, "corners 2"]]:
    """Every boundary, for drawing."""
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(np.array(outlines, object)))]
