"""``specarto map``."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from specarto_jax.cli import file_options as opt
from specarto_jax.cli.common import Json, Method, Out, Paper, ProgressBar, Weights, also_takes, comma_numbers, finish
from specarto_jax.cli.compiling import compile_once
from specarto_jax.cli.preloading import Preload
from specarto_jax.report.map_names import map_names
from specarto_jax.storage.outputs import OutputFolder

_LISTED_EMITTERS = 5
_WRITERS = ("specarto_jax.report.map_files", "matplotlib.backends.backend_agg", "xarray", "h5netcdf", "rasterio")
_READ, _STARTED, _MAPPED = 0.1, 0.3, 0.8  # about what share of the time has gone by then


def _emitter_lines(emitters: list[dict[str, Any]]) -> Iterator[str]:
    for number, each in enumerate(emitters[:_LISTED_EMITTERS], 1):
        place = "{lat:.5f}, {lon:.5f}" if "lat" in each else "x {x_m:g} m, y {y_m:g} m"
        radius = each["radius_m"]
        doubt = "" if radius is None else f" ± {math.ceil(radius):,} m" if radius else " (as named)"
        occupancy = ", on {occupancy:.0%} of the time" if each["occupancy"] < 1 else ""
        yield f"Emitter {number}: " + (place + doubt + ", strongest in {strongest_band}" + occupancy).format(**each)
    if len(emitters) > _LISTED_EMITTERS:
        yield f"report.html lists all {len(emitters)} emitters."


def _heights_line(summary: dict[str, Any]) -> str:
    flown = ", ".join(f"{height:g}" for height in summary["heights_m"])
    return "" if summary["height_m"] is None else f"Stated at {summary['height_m']:g} m; flown at {flown} m"


def summary_lines(summary: dict[str, Any], validated: bool) -> Iterator[str]:
    from specarto_jax.logs.log import describe_skipped

    yield "{readings:,} readings, {bands} band(s), {shape[0]} × {shape[1]} cells of {cell_m:g} m, by {method}".format(
        **summary
    )
    yield _heights_line(summary)
    if summary["cv_rmse_db"] is not None:
        yield "Cross-validated error: {cv_rmse_db:.2f} dB RMS (kriging: {kriging_cv_rmse_db:.2f} dB)".format(**summary)
    elif validated:
        yield "Cross-validated error: too few places to measure it"
    yield from _emitter_lines(summary["emitters"])
    yield f"Skipped: {describe_skipped(summary['skipped'])}"
    yield from summary["notes"]
    yield f"Wrote {', '.join(summary['files'])}"


@also_takes(opt.ALL_FILES, opt.EACH_FILE)
def make_map(
    context: typer.Context,
    files: Annotated[list[Path], typer.Argument(help="Tables or sweep logs. Several make one map.")],
    buildings: opt.Buildings = None,
    no_fly: opt.NoFly = None,
    cell_size: opt.CellSize = None,
    crs: opt.Crs = None,
    height: Annotated[
        float | None, typer.Option(help="Metres at which to state the map, or of the flight if the log has no heights.")
    ] = None,
    extent: Annotated[str | None, typer.Option(help="WEST,SOUTH,EAST,NORTH in the unit of the positions.")] = None,
    reach: Annotated[
        float | None, typer.Option(min=0, help="Metres from a reading beyond which the map is unknown.")
    ] = None,
    method: Method = None,
    weights: Weights = None,
    emitters: Annotated[int | None, typer.Option(help="How many there are, if you know.")] = None,
    out: Out = Path("out"),
    as_json: Json = False,
    transmitter: Annotated[
        list[str] | None,
        typer.Option(help="LAT,LON[,HEIGHT] of one that you know; repeatable. X,Y for a log in metres."),
    ] = None,
    validate: Annotated[
        bool, typer.Option(help="Cross-validate the map, which can take longer than making it.")
    ] = True,
    paper: Paper = False,
) -> None:
    """Map logs: map.nc, map.tif, map.kmz, map.png and report.html."""
    box = comma_numbers("--extent", extent, "WEST,SOUTH,EAST,NORTH") if extent else None
    forms = "LAT,LON", "LAT,LON,HEIGHT"
    known = [comma_numbers("--transmitter", text, forms[text.count(",") > 1]) for text in transmitter or ()]
    folder = OutputFolder(out, "map", opt.inputs(context))
    with ProgressBar("map", 1) as show:
        show(0, "reading", logged=False)
        from specarto_jax.logs.reading import read

        readings = read(*files, **opt.reading_options(context))
        folder.check(map_names(georeferenced=readings.geographic or crs is not None))
        show(_READ, "starting JAX", logged=False)
        compile_once(show.compiling, one_map=True)
        from specarto_jax.ground.making import map_readings

        writers = Preload(_WRITERS)

        def report(share: float, text: str) -> None:
            writers.begin()  # not before the mapping, which has imports of its own
            show(_STARTED + share * (_MAPPED - _STARTED), text)

        ground = map_readings(
            readings,
            method=method,
            weights=weights,
            emitters=emitters,
            crs=crs,
            extent=box,
            cell_m=cell_size,
            reach_m=reach,
            buildings=buildings,
            no_fly=no_fly,
            height_m=height,
            transmitters=known,
            validate=validate,
            paper=paper,
            report=report,
        )
        show(_MAPPED, "writing")
        writers.wait()
        from specarto_jax.report.map_files import write_map

        summary = write_map(ground, folder)
        show(1, "done")
    finish(summary, as_json, *summary_lines(summary, validate))
