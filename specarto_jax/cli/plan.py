"""``specarto plan``."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from specarto_jax.cli import file_options as opt
from specarto_jax.cli import flight_options as flight
from specarto_jax.cli.common import Json, Out, ProgressBar, also_takes, comma_numbers, finish
from specarto_jax.cli.compiling import compile_once
from specarto_jax.missions.defaults import MARGIN_M, WIDTH
from specarto_jax.storage.files import destinations
from specarto_jax.storage.outputs import OutputFolder

_FILES = ("mission.plan", "mission.waypoints", "fence.waypoints", "mission.csv", "mission.png")


@also_takes(flight.BATTERY, opt.ALL_FILES, opt.EACH_FILE)
def plan(
    context: typer.Context,
    home: Annotated[str, typer.Option(help="LATITUDE,LONGITUDE of take-off and landing.")],
    files: Annotated[list[Path] | None, typer.Argument(help="The readings so far, if any.")] = None,
    height: Annotated[float, typer.Option(help="Metres above home.")] = 50.0,
    area: flight.Area = None,
    width: Annotated[int, typer.Option(min=1, help="Consecutive bands that one reading covers.")] = WIDTH,
    buildings: opt.Buildings = None,
    no_fly: opt.NoFly = None,
    cell_size: opt.CellSize = None,
    crs: opt.Crs = None,
    out: Out = Path("out"),
    as_json: Json = False,
    margin: flight.Margin = MARGIN_M,
    span: flight.Range = None,
    terrain: opt.Terrain = None,
) -> None:
    """Plan the next flight, within --area or else around the readings. Review the mission before flying it."""
    from specarto_jax.logs.bands import default_bands, even_bands
    from specarto_jax.logs.log import describe_skipped
    from specarto_jax.logs.reading import read

    start, options = comma_numbers("--home", home, "LATITUDE,LONGITUDE"), opt.reading_options(context)
    regions = flight.regions(area)
    budget = flight.battery(context)
    if span and (context.params["band"] or files):
        raise ValueError("--range names the bands of a first flight. With logs or --band, leave it out.")
    named = () if files else even_bands(span, options["bands"]) if span else default_bands(options["bands"])
    folder = OutputFolder(out, "plan", opt.inputs(context))
    folder.check(_FILES)
    readings = read(*files, **options) if files else None

    from specarto_jax.missions.mission_files import write_fences, write_plan, write_sensing_table, write_waypoints
    from specarto_jax.missions.planning import plan_mission
    from specarto_jax.report.mission_picture import draw_mission

    with ProgressBar("plan", 1) as show:
        compile_once(show.compiling)
        mission = plan_mission(
            readings,
            start,
            height,
            budget,
            area=regions,
            no_fly=no_fly,
            buildings=buildings,
            terrain=terrain,
            margin_m=margin,
            bands=named,
            width=width,
            cell_m=cell_size,
            crs=crs,
        )
        with folder.writing() as scratch:
            write_plan(mission, scratch / "mission.plan")
            write_waypoints(mission, scratch / "mission.waypoints")
            write_fences(mission, scratch / "fence.waypoints")
            write_sensing_table(mission, scratch / "mission.csv")
            draw_mission(mission, scratch / "mission.png")
            summary: dict[str, Any] = mission.summary() | {"files": destinations(scratch)}
            show(1, "done")
    finish(
        summary,
        as_json,
        "{legs} legs, {turns} turns, {length_m:,.0f} m, {readings} readings".format(**summary)
        + f", {summary['energy_j']:,.0f} J of {budget.limit_j:,.0f} J" * (budget.limit_j < math.inf),
        f"About {summary['duration_s'] / 60:.1f} minutes at {budget.speed:g} m/s, with climb, turns and landing",
        mission.airspace.description(),
        "The route is {:g} to {:g} m above the ground.".format(*summary["height_above_ground_m"]) if terrain else "",
        f"Expected fall in the standard error: {summary['expected_std_fall']:.0%}",
        f"Skipped: {describe_skipped(summary['skipped'])}" if summary["skipped"] else "",
        *(f"Warning: {warning}" for warning in summary["warnings"]),
        f"Wrote {', '.join(summary['files'])}",
        "A pilot must review this mission before it is flown: it knows nothing of wind, wires, trees or airspace.",
    )
