"""The options of the commands that plan or fly."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from specarto_jax.cli.file_options import comma_numbers
from specarto_jax.missions.defaults import PAPER_BATTERY_J, PAPER_J_PER_M, SPEED_M_S

if TYPE_CHECKING:
    from specarto_jax.ground.projection import Bounds
    from specarto_jax.missions.battery import Battery


def _battery(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="The battery")


Minutes = Annotated[float | None, _battery("How long a full battery flies.")]
Speed = Annotated[float | None, _battery(f"Metres a second over the ground. Default: {SPEED_M_S:g}.")]
Reserve = Annotated[float, _battery("Per cent to keep: of --minutes, and in flight of the autopilot's own charge.")]
Joules = Annotated[
    float | None, _battery(f"Joules for level flight, after climb, landing and reserve. Default: {PAPER_BATTERY_J:g}.")
]
FlyCost = Annotated[
    float | None, _battery(f"Joules a metre. Default: the paper's {PAPER_J_PER_M:g}. Measure your drone's.")
]
SenseCost = Annotated[float, _battery("Joules a reading.")]
Margin = Annotated[float, typer.Option(help="Metres to keep from zones, walls, roofs and the edge of the area.")]
Range = Annotated[str | None, typer.Option("--range", help="LOW:HIGH, such as 432M:438M, to cut into --bands.")]


def region(area: str | None) -> Path | Bounds | None:
    if area is None:
        return None
    is_box = "," in area and not Path(area).exists()
    return comma_numbers("--area", area, "WEST,SOUTH,EAST,NORTH") if is_box else Path(area)


def battery(context: typer.Context) -> Battery:
    from specarto_jax.missions.battery import Battery

    return Battery(
        *(context.params[name] for name in ("battery", "fly_cost", "sense_cost", "minutes", "speed", "reserve"))
    )
