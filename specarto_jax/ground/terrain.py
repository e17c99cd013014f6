"""The ground's elevation, from any rasters that rasterio reads."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyproj
import rasterio
from jaxtyping import Float
from rasterio.enums import ColorInterp
from rasterio.windows import Window
from scipy import ndimage

from specarto_jax.ground.projection import Points
from specarto_jax.logs.columns import FOOT_M
from specarto_jax.logs.positions import METRES_PER_DEGREE
from specarto_jax.logs.reading import naming

_BLOCK_PIXELS = 2048  # on a side, read at once
# No land lies outside this range, so a value there is a code for "no data" that the file does not declare.
_LOWEST_LAND_M = -500.0
_HIGHEST_LAND_M = 9000.0
_PICTURE_BANDS = (ColorInterp.red, ColorInterp.palette)
Bound = Literal["lower", "upper"]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Open a raster, and raise ``ValueError`` with its name if it cannot be one of elevations."""
    with naming(path), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        if not path.exists():
            raise ValueError("there is no such file.")
        try:
            with rasterio.open(path) as raster:
                if not raster.count or raster.crs is None or raster.transform.is_identity:
                    raise ValueError("it does not say where it lies. Export it as a GeoTIFF with its reference system.")
                if raster.colorinterp[0] in _PICTURE_BANDS:
                    raise ValueError("it is a colour picture. Give the elevation model that it was drawn from.")
                yield raster
        except rasterio.errors.RasterioError:
            raise ValueError("it is damaged, or no raster that rasterio reads. Export it as a GeoTIFF.") from None


def _metres_per_unit(raster: Any) -> float:
    """Return the length of the raster's vertical unit, which is the metre unless the file states another."""
    for axis in pyproj.CRS(raster.crs).axis_info:
        if axis.direction == "up":
            return axis.unit_conversion_factor
    unit = (raster.units[0] or "").lower()
    return FOOT_M if any(word in unit for word in ("ft", "foot", "feet")) else 1.0


def _pixel_coordinates(raster: Any, lon_lat: Points) -> Points:
    """Return each place's row and column, counted from the raster's corner."""
    system = pyproj.CRS(raster.crs).to_2d()
    x, y = pyproj.Transformer.from_crs("EPSG:4326", system, always_xy=True).transform(*lon_lat.T)
    if system.is_geographic:
        west = min(raster.bounds.left, raster.bounds.right)
        x = west + (x - west) % 360
    cols, rows, _ = np.reshape(tuple(~raster.transform), (3, 3)) @ np.stack([x, y, np.ones_like(x)])
    return np.stack([rows, cols], 1)


def _filter_radii(raster: Any, lon_lat: Float[np.ndarray, " 2"], radius_m: float) -> tuple[int, int]:
    """Return how many whole rows and columns lie within ``radius_m`` of a place."""
    metre = np.array([1 / math.cos(math.radians(lon_lat[1])), 1]) / METRES_PER_DEGREE
    pixels = _pixel_coordinates(raster, lon_lat - np.vstack([np.zeros(2), np.diag(metre)]))
    per_metre = np.linalg.norm(pixels[1:] - pixels[0], axis=0)
    rows, cols = np.minimum(np.rint(radius_m * per_metre), _BLOCK_PIXELS)
    return int(rows), int(cols)


def _read_metres(raster: Any, window: Window) -> Float[np.ndarray, "rows cols"]:
    """Read elevations in metres, with infinity where there is no data."""
    stored = raster.read(1, window=window, masked=True, out_dtype="float64").filled(np.nan)
    metres = (stored * raster.scales[0] + raster.offsets[0]) * _metres_per_unit(raster)
    return np.where((metres > _LOWEST_LAND_M) & (metres < _HIGHEST_LAND_M), metres, np.inf)


def _sample(raster: Any, lon_lat: Points, radius_m: float, bound: Bound) -> Float[np.ndarray, " places"]:
    """Return ``Terrain.elevations`` for one raster."""
    pixels = _pixel_coordinates(raster, lon_lat)
    elevations = np.full(len(pixels), np.nan)
    covered = np.flatnonzero(((pixels >= 0) & (pixels < raster.shape)).all(1))
    if not len(covered):
        return elevations
    radii = np.array(_filter_radii(raster, lon_lat[covered[len(covered) // 2]], radius_m))
    blocks = (pixels[covered] // _BLOCK_PIXELS) @ (raster.width, 1)
    for block in np.unique(blocks):
        chosen = covered[blocks == block]
        start = np.maximum(pixels[chosen].min(0).astype(int) - radii - 1, 0)
        stop = np.minimum(pixels[chosen].max(0).astype(int) + radii + 2, raster.shape)
        metres = _read_metres(raster, Window.from_slices(*zip(start.tolist(), stop.tolist())))
        highest = ndimage.maximum_filter(metres, 2 * radii + 1, mode="nearest")
        from_centres = (pixels[chosen] - start - 0.5).T
        nearest = ndimage.map_coordinates(highest, from_centres, order=0, mode="nearest")
        bilinear = ndimage.map_coordinates(highest, from_centres, order=1, mode="nearest")
        elevations[chosen] = np.maximum(nearest, bilinear) if bound == "upper" else np.minimum(nearest, bilinear)
    return np.where(np.isfinite(elevations), elevations, np.nan)


class Terrain:
    """One or more elevation rasters, such as the tiles of one model. Where they overlap, the highest counts."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(paths)

    def elevations(
        self, lon_lat: Points, radius_m: float = 0.0, bound: Bound = "upper"
    ) -> Float[np.ndarray, " places"]:
        """Return the highest ground within ``radius_m`` of each place, in metres, or NaN where it is unknown.

        A pixel may stand for its whole square or for its centre. ``bound`` takes the higher or the lower of the two.
        """
        found = []
        for path in self.paths:
            with _opened(path) as raster:
                found.append(_sample(raster, lon_lat, radius_m, bound))
        return np.fmax.reduce(found) if bound == "upper" else np.fmin.reduce(found)

    def home_elevation(self, lon_lat: Sequence[float]) -> float:
        """Return the elevation from which a flight's heights count. It errs low, so clearances err small."""
        elevation = float(self.elevations(np.array([lon_lat], float), bound="lower")[0])
        if math.isnan(elevation):
            raise ValueError(
                f"--terrain {', '.join(map(str, self.paths))} has no elevation at home, from which heights count. "
                f"Give a raster that covers {lon_lat[1]:.5f}, {lon_lat[0]:.5f}."
            )
        return elevation
