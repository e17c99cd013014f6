"""The options of the commands that plan or fly."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from specarto_jax.cli.common import OptionGroup, comma_numbers
from specarto_jax.missions.defaults import PAPER_BATTERY_J, PAPER_J_PER_M, PAPER_SENSE_J, RESERVE_PERCENT, SPEED_M_S

if TYPE_CHECKING:
    from specarto_jax.ground.projection import Bounds
    from specarto_jax.missions.battery import Battery


def _battery(text: str, kind: Any = float | None) -> Any:
    return Annotated[kind, typer.Option(help=text, rich_help_panel="The battery")]


# In the order of the fields of ``Battery``.
BATTERY: OptionGroup = {
    "battery": (
        _battery(f"Joules for level flight, after climb, landing and reserve. Default: {PAPER_BATTERY_J:g}."),
        None,
    ),
    "fly_cost": (_battery(f"Joules a metre. Default: the paper's {PAPER_J_PER_M:g}. Measure your drone's."), None),
    "sense_cost": (_battery("Joules a reading.", float), PAPER_SENSE_J),
    "minutes": (_battery("How long a full battery flies."), None),
    "speed": (_battery(f"Metres a second over the ground. Default: {SPEED_M_S:g}."), None),
    "reserve": (
        _battery("Per cent to keep: of --minutes, and in flight of the autopilot's own charge.", float),
        RESERVE_PERCENT,
    ),
}
Margin = Annotated[float, typer.Option(help="Metres to keep from zones, walls, roofs, the ground and the area's edge.")]
Area = Annotated[list[str] | None, typer.Option(help="A file of polygons, or WEST,SOUTH,EAST,NORTH; repeatable.")]
Range = Annotated[str | None, typer.Option("--range", help="LOW:HIGH, such as 432M:438M, to cut into --bands.")]


def regions(areas: list[str] | None) -> list[Path | Bounds]:
    """Return each ``--area`` as a file or a box."""

    def region(area: str) -> Path | Bounds:
        is_box = "," in area and not Path(area).exists()
        return comma_numbers("--area", area, "WEST,SOUTH,EAST,NORTH") if is_box else Path(area)

    return [region(area) for area in areas or ()]


def battery(context: typer.Context) -> Battery:
    from specarto_jax.missions.battery import Battery

    return Battery(*(context.params[name] for name in BATTERY))
