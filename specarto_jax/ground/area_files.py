"""Shapes from GeoJSON, KML, KMZ, a Shapefile or a GeoPackage."""

from __future__ import annotations

import json
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from specarto_jax.logs.content import GEOPACKAGE_MARK, SHAPEFILE_MARK, ZIP_MARK, as_text, read_bytes, unzip
from specarto_jax.logs.log import ReadOptions
from specarto_jax.logs.markup import has_root, parse_xml, placemark_fields

_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
_EDGES_A_SIDE = 64  # into which a projected shape is cut, since its straight edges bend in degrees
Shape = tuple[Any, dict[str, Any]]  # a Shapely geometry, and its properties


def _features(node: Any) -> list[tuple[Any, dict[str, Any]]]:
    if node["type"] == "FeatureCollection":
        return [found for feature in node["features"] for found in _features(feature)]
    return [(node["geometry"], node.get("properties") or {})] if node["type"] == "Feature" else [(node, {})]


def _from_geojson(text: bytes) -> list[Shape]:
    try:
        return [(shapely.geometry.shape(geometry), tags) for geometry, tags in _features(json.loads(text))]
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError, shapely.errors.ShapelyError):
        raise ValueError("it is not valid GeoJSON, nor KML, a Shapefile or a GeoPackage. Export it again.") from None


def _corners(element: Element) -> np.ndarray:
    text = " ".join((element.findtext(".//coordinates") or "").split()).replace(", ", ",")
    return np.array([[*map(float, corner.split(",")), 0.0][:3] for corner in text.split()]).reshape(-1, 3)


def _of_placemark(mark: Element) -> Iterator[Shape]:
    tags: dict[str, Any] = dict(placemark_fields(mark))
    for polygon in mark.iter("Polygon"):
        (outer,) = (_corners(boundary) for boundary in polygon.iter("outerBoundaryIs"))
        holes = [_corners(ring)[:, :2] for boundary in polygon.iter("innerBoundaryIs") for ring in boundary]
        extruded = (polygon.findtext("altitudeMode") or "").strip() == "relativeToGround" and outer[:, 2].max() > 0
        yield shapely.Polygon(outer[:, :2], holes), tags | ({"height_m": outer[:, 2].max()} if extruded else {})
    # A pin beside a polygon is only its label.
    if mark.find(".//Polygon") is None:
        for corners in (
            _corners(each)[:, :2] for kind in ("LineString", "LinearRing", "Point") for each in mark.iter(kind)
        ):
            closed = len(corners) > 3 and (corners[0] == corners[-1]).all()
            yield (
                (shapely.Polygon if closed else shapely.LineString if len(corners) > 1 else shapely.Point)(corners),
                tags,
            )


def _from_kml(text: bytes) -> list[Shape]:
    root, cut = parse_xml(text, "KML")
    if cut:
        raise ValueError("its KML is cut short, so some of its polygons may be missing. Export it again.")
    if root.find(".//NetworkLink") is not None:
        raise ValueError("its KML links to other files, which are not followed. Save all the polygons in one.")
    try:
        shapes = [shape for mark in root.iter("Placemark") for shape in _of_placemark(mark)]
    except (ValueError, shapely.errors.ShapelyError):
        raise ValueError("its KML holds a polygon whose corners cannot be read. Export it again.") from None
    if not shapes:
        raise ValueError("it is KML, but holds no polygon.")
    return shapes


def _in_degrees(shapes: np.ndarray, crs: str) -> np.ndarray:
    import pyproj

    west, south, east, north = shapely.bounds(shapes).T
    if pyproj.CRS(crs).is_projected:
        shapes = shapely.segmentize(shapes, np.nan_to_num(np.maximum(east - west, north - south)) / _EDGES_A_SIDE + 1)
    transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    return shapely.transform(shapes, lambda points: np.stack(transformer.transform(*points.T), 1))


def _from_gdal(files: dict[str, bytes], kind: str) -> tuple[list[Shape], bool]:
    """The first of ``files`` is opened. GDAL gets copies under fixed names, so it opens nothing else."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    shapes, located = list[Shape](), False
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for suffix, content in files.items():
            Path(folder, f"areas{suffix}").write_bytes(content)
        try:
            for layer, geometry_kind in pyogrio.list_layers(path := Path(folder, f"areas{next(iter(files))}")):
                if geometry_kind is None:
                    continue
                about, _, geometries, columns = pyogrio.raw.read(path, layer)
                if shapely.is_missing(found := shapely.from_wkb(geometries)).any():
                    raise DataLayerError("a feature has no shape")
                found, located = (
                    _in_degrees(found, about["crs"]) if about["crs"] else found,
                    located or bool(about["crs"]),
                )
                shapes += [(shape, dict(zip(about["fields"], values))) for shape, *values in zip(found, *columns)]
        except (DataSourceError, DataLayerError, shapely.errors.ShapelyError) as error:
            cause = str(error).replace(folder, "").split(";")[0][:120]
            raise ValueError(f"it is {kind} that is damaged or cut short ({cause}). Export it again.") from None
    return shapes, located


def _from_shapefile(main: bytes, beside: dict[str, bytes]) -> tuple[list[Shape], bool]:
    if ".shx" not in beside:
        raise ValueError("it is a Shapefile, but its .shx is not beside it. Copy its .shx, .dbf and .prj too.")
    return _from_gdal({".shp": main} | beside, "a Shapefile")


def _from_archive(members: dict[str, bytes]) -> tuple[list[Shape], bool]:
    by_name = {Path(name.lower()): content for name, content in members.items()}
    if documents := [content for name, content in by_name.items() if name.suffix == ".kml"]:
        return _from_kml(as_text(documents[0], ReadOptions())[0]), True
    mains = [name for name, content in by_name.items() if name.suffix == ".shp" and content.startswith(SHAPEFILE_MARK)]
    if len(mains) != 1:
        raise ValueError(f"it is a zip archive with {len(mains)} Shapefiles and no KML. Unpack it, and name one file.")
    beside = {suffix: by_name[name] for suffix in _SIDECARS if (name := mains[0].with_suffix(suffix)) in by_name}
    return _from_shapefile(by_name[mains[0]], beside)


def read_shapes(path: Path) -> tuple[list[Shape], bool]:
    """The shapes, and whether they are known to be in longitude and latitude. GeoJSON may be in a log's own metres."""
    data, cut = read_bytes(path, options := ReadOptions())
    if cut or not data.strip():
        raise ValueError("it is cut short." if cut else "it is empty.")
    if data.startswith(ZIP_MARK):
        return _from_archive(unzip(data, options))
    if re.match(GEOPACKAGE_MARK, data, re.DOTALL):
        return _from_gdal({".gpkg": data}, "a GeoPackage")
    if data.startswith(SHAPEFILE_MARK):
        names = (path.with_suffix(each) for suffix in _SIDECARS for each in (suffix, suffix.upper()))
        return _from_shapefile(
            data, {name.suffix.lower(): read_bytes(name, options)[0] for name in names if name.is_file()}
        )
    if path.suffix.lower() in _SIDECARS:
        raise ValueError("it is a part of a Shapefile. Name the .shp beside it.")
    text = as_text(data, options)[0]
    return (_from_kml(text), True) if has_root(text, "kml") else (_from_geojson(text), False)
