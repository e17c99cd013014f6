"""Every layer of shapes in GeoJSON, KML, KMZ, a Shapefile, a GeoPackage, or a zip archive of any of these."""

from __future__ import annotations

import json
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from specarto_jax.logs.content import GEOPACKAGE_MARK, SHAPEFILE_MARK, ZIP_MARK, as_text, read_bytes, unzip
from specarto_jax.logs.log import ReadOptions
from specarto_jax.logs.markup import has_root, parse_xml, placemark_fields
from specarto_jax.logs.reading import naming

_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
# Members of an archive that hold no shapes: indexes, styles, metadata, pictures, models and documents.
_WITHOUT_SHAPES = re.compile(
    r"(\.(sb[nx]|qix|qpj|qm[dl]|sld|lyrx?|(shp|aux|iso)\.xml|png|jpe?g|gif|svg|bmp|ico|dae|txt|md|pdf|html?|docx?)"
    r"|\.ds_store|thumbs\.db|desktop\.ini|readme|licen[cs]e)$"
)
_DEEPEST_ARCHIVE = 2  # a KMZ in a zip
_EDGES_A_SIDE = 64  # into which a projected shape is cut, since its straight edges bend in degrees
Shape = tuple[Any, dict[str, Any]]  # a Shapely geometry, and its properties


class VectorLayer(NamedTuple):
    shapes: list[Shape]
    in_degrees: bool  # known to be in longitude and latitude; GeoJSON may be in a log's own metres
    name: str = ""  # within its file, if the file can hold several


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
    # A pin beside a polygon is only its label, and the polygon's own rings have been read.
    kinds = ("LineString", "LinearRing", "Point") if mark.find(".//Polygon") is None else ("LineString",)
    for element in (each for kind in kinds for each in mark.iter(kind)):
        corners = _corners(element)[:, :2]
        if len(corners) > 3 and (corners[0] == corners[-1]).all():
            yield shapely.Polygon(corners), tags
        else:
            yield (shapely.LineString if len(corners) > 1 else shapely.Point)(corners), tags


def _from_kml(text: bytes) -> list[Shape]:
    root, cut = parse_xml(text, "KML")
    if cut:
        raise ValueError("its KML is cut short, so some of its polygons may be missing. Export it again.")
    if root.find(".//NetworkLink") is not None:
        raise ValueError("its KML links to other files, which are not followed. Save all the polygons in one.")
    try:
        return [shape for mark in root.iter("Placemark") for shape in _of_placemark(mark)]
    except (ValueError, shapely.errors.ShapelyError):
        raise ValueError("its KML holds a polygon whose corners cannot be read. Export it again.") from None


def _in_degrees(shapes: np.ndarray, crs: str) -> np.ndarray:
    import pyproj

    west, south, east, north = shapely.bounds(shapes).T
    if pyproj.CRS(crs).is_projected:
        shapes = shapely.segmentize(shapes, np.nan_to_num(np.maximum(east - west, north - south)) / _EDGES_A_SIDE + 1)
    transformer = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    return shapely.transform(shapes, lambda points: np.stack(transformer.transform(*points.T), 1))


def _from_gdal(files: dict[str, bytes], kind: str) -> list[VectorLayer]:
    """The first of ``files`` is opened. GDAL gets copies under fixed names, so it opens nothing else."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    layers = []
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
                found = _in_degrees(found, about["crs"]) if about["crs"] and len(found) else found
                shapes = [(shape, dict(zip(about["fields"], values))) for shape, *values in zip(found, *columns)]
                layers.append(VectorLayer(shapes, bool(about["crs"]), layer))
        except (DataSourceError, DataLayerError, shapely.errors.ShapelyError) as error:
            cause = str(error).replace(folder, "").split(";")[0][:120]
            raise ValueError(f"it is {kind} that is damaged or cut short ({cause}). Export it again.") from None
    return layers


def _from_shapefile(main: bytes, sidecars: dict[str, bytes]) -> list[VectorLayer]:
    if ".shx" not in sidecars:
        raise ValueError("it is a Shapefile, but its .shx is not beside it. Copy its .shx, .dbf and .prj too.")
    return [layer._replace(name="") for layer in _from_gdal({".shp": main} | sidecars, "a Shapefile")]


def _from_archive(members: dict[str, bytes], depth: int) -> list[VectorLayer]:
    """Read every member. One that might hold shapes but cannot be read is an error, since it may be a zone."""
    if depth >= _DEEPEST_ARCHIVE:
        raise ValueError("its archives are nested too deeply. Unpack it, and name the files.")
    by_path = {PurePosixPath(name.lower()): content for name, content in members.items()}
    layers = []
    for name, content in members.items():
        path = PurePosixPath(name.lower())
        if _WITHOUT_SHAPES.search(path.name) or (path.suffix in _SIDECARS and path.with_suffix(".shp") in by_path):
            continue
        sidecars = {
            suffix: by_path[path.with_suffix(suffix)] for suffix in _SIDECARS if path.with_suffix(suffix) in by_path
        }
        with naming(name):
            found = _from_bytes(content, path.suffix, sidecars, depth + 1)
        layers += [layer._replace(name=f"{name} {layer.name}".strip()) for layer in found]
    return layers


def _from_bytes(data: bytes, suffix: str, sidecars: dict[str, bytes], depth: int = 0) -> list[VectorLayer]:
    if not data.strip():
        raise ValueError("it is empty.")
    if suffix in _SIDECARS:
        raise ValueError("it is a part of a Shapefile. Give the .shp that belongs to it.")
    if data.startswith(ZIP_MARK):
        return _from_archive(unzip(data, ReadOptions()), depth)
    if re.match(GEOPACKAGE_MARK, data, re.DOTALL):
        return _from_gdal({".gpkg": data}, "a GeoPackage")
    if data.startswith(SHAPEFILE_MARK):
        return _from_shapefile(data, sidecars)
    text = as_text(data, ReadOptions())[0]
    return [VectorLayer(_from_kml(text), True) if has_root(text, "kml") else VectorLayer(_from_geojson(text), False)]


def read_vector_layers(path: Path) -> list[VectorLayer]:
    """Read all the layers of a file. A file with none gives one empty layer."""
    data, cut = read_bytes(path, ReadOptions())
    if cut:
        raise ValueError("it is cut short.")
    beside = (path.with_suffix(each) for suffix in _SIDECARS for each in (suffix, suffix.upper()))
    sidecars = {name.suffix.lower(): read_bytes(name, ReadOptions())[0] for name in beside if name.is_file()}
    return _from_bytes(data, path.suffix.lower(), sidecars) or [VectorLayer([], False)]
