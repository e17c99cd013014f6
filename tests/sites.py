"""Polygons given in metres from a home, and routes judged in a plane that the planner does not use."""

import json

import numpy as np
import pyproj
import rasterio
import shapely

HOME = 48.0, 9.0


def _plane(home):
    return pyproj.Proj(proj="aeqd", lat_0=home[0], lon_0=home[1], ellps="WGS84")


def in_degrees(shape, home=HOME):
    return shapely.transform(shape, lambda points: np.stack(_plane(home)(*points.T, inverse=True), 1))


def in_metres(shape, home=HOME):
    return shapely.transform(shape, lambda points: np.stack(_plane(home)(*points.T), 1))


def written(path, *shapes, home=HOME, heights=()):
    features = [
        {
            "type": "Feature",
            "geometry": shapely.geometry.mapping(in_degrees(shape, home)),
            "properties": {"height": heights[index]} if heights else {},
        }
        for index, shape in enumerate(shapes)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def polygons_in(path):
    """With each edge straight in degrees."""
    return in_metres(shapely.union_all(shapely.get_parts(shapely.from_geojson(path.read_text()))).segmentize(0.001))


AREA, ZONE = shapely.box(-20, -20, 180, 180), shapely.box(50, 40, 100, 110)
# A home in a corner, behind a wall, from which no straight line leads into the open.
CORNER_AREA = shapely.box(-5, -5, 195, 195)
CORNER_WALL = shapely.box(-10, 5, 15, 6) | shapely.box(14, -1, 15, 6)
CARRIER_HZ, TRANSMITTER = 432.75e6, (140, 130)


def level(hertz, place):
    """One carrier, over a floor of −60 dB."""
    away = np.hypot(np.hypot(place[0] - TRANSMITTER[0], place[1] - TRANSMITTER[1]), 20)
    return -10 - 25 * np.log10(away / 20) if abs(hertz - CARRIER_HZ) < 1e5 else -60.0 + 0 * away


def elevation_raster(path, elevation, box=(-100, -100, 400, 400), crs="EPSG:32632", pixel=5.0, **properties):
    """Write ``elevation``, a function of the metres east and north of home, over a box in those metres."""
    to_raster = pyproj.Transformer.from_crs(4326, crs, always_xy=True)
    west, south, east, north = to_raster.transform_bounds(*in_degrees(shapely.box(*box)).bounds)
    x, y = np.meshgrid(np.arange(west, east, pixel) + pixel / 2, np.arange(north, south, -pixel) - pixel / 2)
    values = elevation(*_plane(HOME)(*to_raster.transform(x, y, direction="INVERSE")))
    transform = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
    with rasterio.open(path, "w", "GTiff", *x.shape[::-1], 1, crs, transform, "float32") as raster:
        raster.write(values.astype("float32"), 1)
        for name, value in properties.items():
            setattr(raster, name, value)
    return path


def hill(east, north):
    """A cone of 90 m on a plain at 420 m."""
    return 420 + np.maximum(90 - np.hypot(east - 130, north - 130), 0)
