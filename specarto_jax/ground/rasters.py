"""A map as NetCDF and as GeoTIFF.

Both are built in memory and written by Python, because HDF5 crashes on a full disk and GDAL may not report one.
"""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np

from specarto_jax import __version__
from specarto_jax.ground.ground_map import GroundMap

FORMAT_VERSION = 1


def write_netcdf(ground: GroundMap, path: Path) -> None:
    """``power`` and ``std`` over ``(band, y, x)`` at the stated height, following the CF conventions.

    A map of several heights has them all beside these.
    """
    import h5netcdf
    import xarray

    bands, crs = ground.readings.bands, ground.grid.projection.crs
    mapping = {} if crs is None else {"grid_mapping": "crs"}

    def layers(tensor: np.ndarray, unit: str, name: str) -> tuple[Any, ...]:
        dimensions = ("height", "band", "y", "x")[-tensor.ndim :]
        return dimensions, np.moveaxis(tensor, -1, -3), {"units": unit, "long_name": name, **mapping}

    def axis(name: str) -> tuple[Any, ...]:
        return (
            name,
            getattr(ground.grid, name),
            {"units": "m", "axis": name.upper(), "standard_name": f"projection_{name}_coordinate"},
        )

    variables = {
        "power": layers(
            ground.power, ground.readings.unit, "received power; missing far from readings and in buildings"
        ),
        "std": layers(ground.result.std, "dB", "standard error of power"),
    }
    coordinates: dict[str, Any] = {
        "x": axis("x"),
        "y": axis("y"),
        "band": np.arange(len(bands)),
        "band_name": ("band", [band.name for band in bands]),
        "frequency": ("band", [band.centre_hz for band in bands], {"units": "Hz"}),
    }
    about = {"Conventions": "CF-1.8", "source": f"specarto_jax {__version__}", "format_version": FORMAT_VERSION}
    about |= {
        "method": ground.method,
        "noise_db": ground.result.noise,
        "crs": "local metres" if crs is None else crs.to_string(),
    }
    about |= {} if ground.height_m is None else {"height_m": ground.height_m}
    if len(ground.layers) > 1:
        powers, stds = (
            np.stack([each.power for each in ground.layers]),
            np.stack([each.result.std for each in ground.layers]),
        )
        variables["power_by_height"] = layers(powers, ground.readings.unit, "received power at each height")
        variables["std_by_height"] = layers(stds, "dB", "standard error of power at each height")
        meaning = "height above take-off" if ground.readings.above_ground else "height as logged"
        heights = [each.height_m for each in ground.layers]
        coordinates["height"] = "height", heights, {"units": "m", "axis": "Z", "positive": "up", "long_name": meaning}
    if crs is not None:
        variables["crs"] = (), 0, crs.to_cf() | {"spatial_ref": crs.to_wkt()}
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        xarray.Dataset(variables, coordinates, about).dump_to_store(xarray.backends.H5NetCDFStore(file))
    path.write_bytes(content.getbuffer())


def write_geotiff(ground: GroundMap, tensor: np.ndarray, unit: str, path: Path) -> None:
    """North up, with a layer for each band."""
    import rasterio

    grid, bands = ground.grid, ground.readings.bands
    transform = rasterio.Affine(grid.cell_m, 0, grid.west, 0, -grid.cell_m, grid.bounds[3])
    size = {"height": grid.shape[0], "width": grid.shape[1], "count": len(bands)}
    georeference = {"crs": grid.projection.crs.to_wkt(), "transform": transform}
    with rasterio.MemoryFile() as content:
        with content.open("GTiff", **size, **georeference, dtype="float32", nodata=np.nan) as file:
            file.write(np.moveaxis(tensor[::-1], -1, 0).astype(np.float32))
            file.descriptions = [band.name for band in bands]
            file.units = [unit] * len(bands)
            file.update_tags(format_version=FORMAT_VERSION, method=ground.method)
            file.update_tags(**{} if ground.height_m is None else {"height_m": ground.height_m})
        path.write_bytes(content.getbuffer())
