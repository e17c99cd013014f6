"""The options of the commands that read logs."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

import typer

_READING = "Reading the files"


def _reading(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel=_READING, **settings)


def _ground(text: str, **settings: Any) -> Any:
    return typer.Option(help=text, rich_help_panel="The ground", **settings)


Track = Annotated[list[Path] | None, _reading("The flight's track, on which to place readings by time; repeatable.")]
TimeOffset = Annotated[str, _reading("Added to the logs' times to make them UTC: seconds, -2h or -02:00.")]
MaxGap = Annotated[float | None, _reading("Seconds between track points across which nothing is placed.", min=0)]
Bands = Annotated[int | None, _reading("How many bands to merge a sweep into (30), or transmitters to map (12).")]
BandRanges = Annotated[list[str] | None, _reading("One band as LOW:HIGH, such as 2400M:2420M; repeatable.")]
Power = Annotated[list[str] | None, _reading("The column that holds power; repeatable.")]
Scale = Annotated[str | None, _reading("db, linear, or unsigned for decibels that lack their minus sign.")]
Decimal = Annotated[str | None, _reading("point or comma.")]
DateOrder = Annotated[str | None, _reading("dmy or mdy.")]
Encoding = Annotated[str | None, _reading("Such as cp1251, if it is not UTF-8 or UTF-16.")]
MaxMb = Annotated[float, _reading("Largest file, unpacked.", min=0)]
MaxRows = Annotated[int, _reading("Most rows in a file.", min=1)]
Where = Annotated[list[str] | None, _reading("COLUMN=VALUE: only these rows. Repeat it for more values or columns.")]
ValidRange = Annotated[str | None, _reading("LOW:HIGH in dB. All else means no value, and nothing within it does.")]
Positions = Annotated[str | None, _reading("metres or degrees: what x and y are in.")]
HeightColumn = Annotated[str | None, _reading("The column that holds the height, or none to ignore heights.")]
IdentityColumn = Annotated[str | None, _reading("The column that tells transmitters apart, or none.")]
Serving = Annotated[
    bool,
    typer.Option(
        "--serving", help="One map of the strongest signal, whichever transmitter it is from.", rich_help_panel=_READING
    ),
]
Integration = Annotated[float | None, _reading("Seconds that a sweep's row covers, up to its stamp.", min=0)]

Buildings = Annotated[Path | None, _ground("Footprints, each with an optional height in metres.")]
NoFly = Annotated[Path | None, _ground("Polygons, as GeoJSON, KML, Shapefile or GeoPackage.")]
CellSize = Annotated[float | None, _ground("Metres. Default: a hundredth of the longer side.")]
Crs = Annotated[str | None, _ground("Reference system in metres, such as EPSG:32633. Default: the UTM zone.")]

_OF_ALL_FILES = ("track", "time_offset", "max_gap", "serving")


def file_options(context: typer.Context) -> dict[str, Any]:
    """The keywords of ``read`` that concern each file alone, among a command's options."""
    from specarto_jax.logs.log import ReadOptions

    given = context.params
    limits = given["valid_range"] and comma_numbers("--valid-range", given["valid_range"], "LOW:HIGH", ":")
    return {each.name: given[each.name] for each in fields(ReadOptions)} | {"valid_range": limits or None}


def reading_options(context: typer.Context) -> dict[str, Any]:
    """All the keywords of ``read`` among a command's options."""
    given = context.params
    if given.get("band") and given.get("bands"):
        raise ValueError("--band and --bands both choose the bands. Give one of them.")
    bands = list(given["band"] or ()) or given["bands"]
    return file_options(context) | {name: given[name] for name in _OF_ALL_FILES} | {"bands": bands}


def comma_numbers(option: str, text: str, form: str, separator: str = ",") -> Any:
    """As many numbers as ``form`` names."""
    try:
        found = tuple(float(part) for part in text.replace(separator, ",").split(","))
    except ValueError:
        found = ()
    if len(found) != len(form.split(separator)):
        raise ValueError(f"{option} {text!r} is not {form}.")
    return found
