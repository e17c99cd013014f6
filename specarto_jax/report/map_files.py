"""Everything that is written of a map, all at once or not at all."""

from __future__ import annotations

from typing import Any

from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.ground.rasters import write_geotiff, write_netcdf
from specarto_jax.report.kmz import write_kmz
from specarto_jax.report.map_names import GEOREFERENCED_FILES
from specarto_jax.report.map_picture import draw_map
from specarto_jax.report.page import write_report
from specarto_jax.storage.files import destinations
from specarto_jax.storage.outputs import OutputFolder


def write_map(ground: GroundMap, out: OutputFolder) -> dict[str, Any]:
    """Write the map's files, and return its summary with their names."""
    # An earlier map's files must not stay beside a new map that has no reference system for them.
    with out.writing(obsolete=GEOREFERENCED_FILES) as scratch:
        write_netcdf(ground, scratch / "map.nc")
        if ground.grid.projection.crs is not None:
            write_geotiff(ground, ground.power, ground.readings.unit, scratch / "map.tif")
            write_geotiff(ground, ground.result.std, "dB", scratch / "std.tif")
            write_kmz(ground, scratch / "map.kmz")
        draw_map(ground, scratch / "map.png")
        write_report(ground, [file.name for file in out.inputs], scratch / "report.html")
        return ground.summary() | {"files": destinations(scratch)}
