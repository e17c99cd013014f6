"""The options of the commands that read logs."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer


def _reading(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="Reading the files", **settings)


def _ground(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="The ground", **settings)


Track = Annotated[list[Path] | None, _reading("GPX, .tlog or CSV track to place readings on; repeatable.")]
TimeOffset = Annotated[str, _reading("Added to the logs' times to make them UTC: seconds, -2h or -02:00.")]
MaxGap = Annotated[float | None, _reading("Seconds between track points across which nothing is placed.", min=0)]
Bands = Annotated[int | None, _reading("How many bands to merge frequencies into. Default: 30 for sweeps.")]
BandRanges = Annotated[list[str] | None, _reading("One band as LOW:HIGH, such as 2400M:2420M; repeatable.")]
Power = Annotated[list[str] | None, _reading("The column that holds power; repeatable.")]
Scale = Annotated[str | None, _reading("db or linear: what a table's power is.")]
Decimal = Annotated[str | None, _reading("point or comma.")]
DateOrder = Annotated[str | None, _reading("dmy or mdy.")]
Encoding = Annotated[str | None, _reading("Such as cp1251, if it is not UTF-8 or UTF-16.")]
MaxMb = Annotated[float, _reading("Largest file, unpacked.", min=0)]
MaxRows = Annotated[int, _reading("Most rows in a file.", min=1)]

Buildings = Annotated[Path | None, _ground("GeoJSON footprints, with an optional height property in metres.")]
NoFly = Annotated[Path | None, _ground("GeoJSON polygons.")]
CellSize = Annotated[float | None, _ground("Metres. Default: a hundredth of the longer side.")]
Crs = Annotated[str | None, _ground("Reference system in metres, such as EPSG:32633. Default: the UTM zone.")]

_PASSED_ON = (
    "track",
    "time_offset",
    "max_gap",
    "power",
    "scale",
    "decimal",
    "date_order",
    "encoding",
    "max_mb",
    "max_rows",
)


def reading_options(context: typer.Context) -> dict[str, Any]:
    """The keywords of ``read`` among a command's options."""
    given = context.params
    if given.get("band") and given.get("bands"):
        raise ValueError("--band and --bands both choose the bands. Give one of them.")
    return {name: given[name] for name in _PASSED_ON} | {"bands": list(given["band"] or ()) or given["bands"]}


def comma_numbers(option: str, text: str, form: str) -> Any:
    """As many numbers as ``form`` names."""
    try:
        found = tuple(float(part) for part in text.split(","))
    except ValueError:
        found = ()
    if len(found) != len(form.split(",")):
        raise ValueError(f"{option} {text!r} is not {form}.")
    return found
