"""Buildings, no-fly zones and survey areas from GeoJSON."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Bool, Float
from rasterio.features import rasterize
from rasterio.transform import Affine

from specarto_jax.ground.grid import Grid, Projection
from specarto_jax.logs.content import as_text, read_bytes
from specarto_jax.logs.delimited import parse_number
from specarto_jax.logs.log import ReadOptions
from specarto_jax.logs.reading import naming


class Area(NamedTuple):
    outline: Any  # a Shapely polygon, in metres
    height_m: float = np.inf


def _features(node: Any) -> list[tuple[Any, dict[str, Any]]]:
    if node["type"] == "FeatureCollection":
        return [found for feature in node["features"] for found in _features(feature)]
    return [(node["geometry"], node.get("properties") or {})] if node["type"] == "Feature" else [(node, {})]


def read_areas(path: Path | None, projection: Projection) -> list[Area]:
    """Every polygon, with its ``height`` property if it has one. Any other shape is refused: it may be a zone."""
    if path is None:
        return []
    with naming(path):
        text = as_text(read_bytes(path, ReadOptions())[0], ReadOptions())[0]
        try:
            shapes = [(shapely.geometry.shape(geometry), tags) for geometry, tags in _features(json.loads(text))]
        except (KeyError, TypeError, AttributeError, ValueError, RecursionError, shapely.errors.ShapelyError):
            raise ValueError("it is not valid GeoJSON. Export the polygons again.") from None
        areas = []
        for shape, tags in shapes:
            parts = shapely.get_parts(shapely.get_parts(shape))
            if any(part.geom_type != "Polygon" for part in parts):
                raise ValueError(
                    f"it holds a {shape.geom_type}, which covers no area. Buffer it to a polygon or remove it."
                )
            heights = (
                parse_number(str(value), ".") for key, value in tags.items() if key.lower() in ("height", "height_m")
            )
            areas += [Area(part, height if (height := next(heights, np.nan)) >= 0 else np.inf) for part in parts[:1]]
            areas += [Area(part, areas[-1].height_m) for part in parts[1:]]
        outlines = np.array([area.outline for area in areas], object)
        if projection.crs is not None and (np.abs(shapely.get_coordinates(outlines)) > (360, 90)).any():
            raise ValueError("its coordinates are not longitude and latitude. Export it in WGS 84.")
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
