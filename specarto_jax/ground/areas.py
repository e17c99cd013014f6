"""Buildings, no-fly zones and survey areas on the grid."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Float
from rasterio.features import rasterize
from rasterio.transform import Affine

from specarto_jax.ground.area_files import VectorLayer, read_vector_layers
from specarto_jax.ground.grid import Grid
from specarto_jax.ground.projection import Projection
from specarto_jax.logs.columns import FOOT_M
from specarto_jax.logs.delimited import parse_number
from specarto_jax.logs.reading import naming
from specarto_jax.storage.files import Files, paths_of

_EDGE_DEGREES, _STRAIGHT_M = 0.005, 0.01  # an edge of this length bends by under a centimetre
_REGION_DEGREES = 3.0
_NOWHERE_NEAR_M = 1000.0
_HEIGHT_UNITS = {"height": 1.0, "height_m": 1.0, "height_ft": FOOT_M}


class Area(NamedTuple):
    outline: Any  # a Shapely polygon
    height_m: float = np.inf


def _height_m(tags: dict[str, Any]) -> float:
    """Return the greatest height stated. With none above zero it is infinite, so that nothing flies over it."""
    stated = [
        _HEIGHT_UNITS[key.lower()] * parse_number(str(value), ".")
        for key, value in tags.items()
        if key.lower() in _HEIGHT_UNITS
    ]
    return max((height for height in stated if height > 0), default=np.inf)


def _named_layers(files: Files) -> list[VectorLayer]:
    """Read every layer of every file, each named for the user."""
    layers = []
    for path in paths_of(files):
        with naming(path):
            found = read_vector_layers(path)
        layers += [layer._replace(name=f"{path} ({layer.name})" if layer.name else str(path)) for layer in found]
    return layers


def _polygons(layer: VectorLayer) -> list[Area]:
    """Return the layer's polygons. Any other shape is refused, since it may be a zone."""
    areas = []
    for shape, tags in layer.shapes:
        parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(shape)))
        if others := [part.geom_type for part in parts if part.geom_type != "Polygon"]:
            raise ValueError(
                f"{layer.name}: it holds a {others[0]}, which covers no area. Buffer it to a polygon or remove it."
            )
        areas += [Area(part, _height_m(tags)) for part in parts if not part.is_empty]
    return areas


def read_polygons(files: Files) -> list[Area]:
    """Return every polygon in the coordinates of its file."""
    return [area for layer in _named_layers(files) for area in _polygons(layer)]


def _beside(outline: Any, longitude: float) -> Any:
    """In one piece across the date line, and on the same turn of the globe as ``longitude``."""
    west, _, east, _ = outline.bounds
    if west < -90 and east > 90 and np.abs(shapely.get_coordinates(outline)[:, 0]).min() > 90 and east - west < 360:
        outline = shapely.transform(outline, lambda points: points + (points[:, :1] < 0) * np.array([360, 0]))
        west, _, east, _ = outline.bounds
    turns = round((longitude - (west + east) / 2) / 360)
    return shapely.transform(outline, lambda points: points + (360 * turns, 0)) if turns else outline


def projected(outlines: list[Any], projection: Projection, near: np.ndarray | None = None) -> list[Any]:
    """Polygons in degrees, as metres. Their edges are straight in degrees, so they are cut up to bend.

    Given a longitude and latitude ``near`` the site, what lies a few hundred kilometres from it is left out.
    """
    if not outlines:
        return []
    if near is None:
        near = shapely.get_coordinates(outlines[0])[0]
        window = shapely.box(-720, -90, 720, 90)
    else:
        window = shapely.box(*near - _REGION_DEGREES, *near + _REGION_DEGREES)
    whole = shapely.make_valid([_beside(outline, near[0]) for outline in outlines])
    pieces = shapely.segmentize(shapely.intersection(whole, window), _EDGE_DEGREES)
    return list(shapely.make_valid(shapely.simplify(shapely.transform(pieces, projection.from_degrees), _STRAIGHT_M)))


def _in_metres(layer: VectorLayer, projection: Projection, near: np.ndarray | None) -> list[Area]:
    areas = _polygons(layer)
    outlines = [area.outline for area in areas]
    with naming(layer.name):
        if projection.crs is None and layer.in_degrees:
            raise ValueError("it is in degrees, but the readings are in metres. Name their system with --crs.")
        if projection.crs is None:
            return [Area(shapely.make_valid(area.outline), area.height_m) for area in areas]
        if (np.abs(shapely.get_coordinates(np.array(outlines, object))) > (360, 90)).any():
            raise ValueError("its coordinates are not longitude and latitude. Export it in WGS 84, or with its .prj.")
        outlines = projected(outlines, projection, near)
    return [Area(outline, area.height_m) for outline, area in zip(outlines, areas) if not outline.is_empty]


def read_areas(files: Files, projection: Projection, near: np.ndarray | None = None) -> list[Area]:
    """Return every polygon in metres, with its height. ``near`` is as for ``projected``."""
    return [area for layer in _named_layers(files) for area in _in_metres(layer, projection, near)]


def read_obstacles(
    files: Files, projection: Projection, near: np.ndarray | None, site: Any
) -> tuple[list[Area], list[str]]:
    """Return what ``read_areas`` does, and a warning for each layer that is empty or far from the polygon ``site``."""
    areas = []
    warnings = []
    for layer in _named_layers(files):
        found = _in_metres(layer, projection, near)
        areas += found
        if all(shape.is_empty for shape, _ in layer.shapes):
            warnings.append(f"{layer.name} holds no polygon, so it has no effect.")
        elif not any(shapely.dwithin(area.outline, site, _NOWHERE_NEAR_M) for area in found):
            warnings.append(
                f"{layer.name} has no polygon within {_NOWHERE_NEAR_M:,.0f} m of the area, so it has no effect. "
                "Are its latitude and longitude swapped?"
            )
    return areas, warnings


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
