"""The options of the commands that read logs."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from specarto_jax.cli.common import OptionGroup, comma_numbers
from specarto_jax.logs.limits import MOST_MB, MOST_ROWS
from specarto_jax.storage.files import paths_of


def _reading(kind: Any, text: str, *flag: str, **settings: Any) -> Any:
    return Annotated[kind, typer.Option(*flag, help=text, rich_help_panel="Reading the files", **settings)]


def _ground(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="The ground")


_Text, _Texts, _Number = str | None, list[str] | None, float | None
EACH_FILE: OptionGroup = {
    "power": (_reading(_Texts, "The column that holds power; repeatable."), None),
    "where": (_reading(_Texts, "COLUMN=VALUE: only these rows. Repeat it for more values or columns."), None),
    "valid_range": (_reading(_Text, "LOW:HIGH in dB. All else means no value, and nothing within it does."), None),
    "scale": (_reading(_Text, "db, linear, or unsigned for decibels that lack their minus sign."), None),
    "positions": (_reading(_Text, "metres or degrees: what x and y are in."), None),
    "height_column": (_reading(_Text, "The column that holds the height, or none to ignore heights."), None),
    "identity_column": (_reading(_Text, "The column that tells transmitters apart, or none."), None),
    "integration": (_reading(_Number, "Seconds that a sweep's row covers, up to its stamp.", min=0), None),
    "decimal": (_reading(_Text, "point or comma."), None),
    "date_order": (_reading(_Text, "dmy or mdy."), None),
    "encoding": (_reading(_Text, "Such as cp1251, if it is not UTF-8 or UTF-16."), None),
    "max_mb": (_reading(float, "Largest file, unpacked.", min=0), MOST_MB),
    "max_rows": (_reading(int, "Most rows in a file.", min=1), MOST_ROWS),
}
PLACING: OptionGroup = {
    "track": (_reading(list[Path] | None, "The flight's track, on which to place readings by time; repeatable."), None),
    "time_offset": (_reading(str, "Added to the logs' times to make them UTC: seconds, -2h or -02:00."), "0"),
}
ALL_FILES: OptionGroup = PLACING | {
    "max_gap": (_reading(_Number, "Seconds between track points across which nothing is placed.", min=0), None),
    "bands": (_reading(int | None, "How many bands to merge a sweep into (30), or transmitters to map (12)."), None),
    "band": (_reading(_Texts, "One band as LOW:HIGH, such as 2400M:2420M; repeatable."), None),
    "serving": (_reading(bool, "One map of the strongest signal, whichever transmitter's it is.", "--serving"), False),
}

Buildings = Annotated[list[Path] | None, _ground("Footprints, each with an optional height in metres; repeatable.")]
NoFly = Annotated[list[Path] | None, _ground("Polygons, as GeoJSON, KML, Shapefile or GeoPackage; repeatable.")]
Terrain = Annotated[list[Path] | None, _ground("An elevation raster, such as a GeoTIFF; repeatable, for tiles.")]
CellSize = Annotated[float | None, _ground("Metres. Default: a hundredth of the longer side.")]
Crs = Annotated[str | None, _ground("Reference system in metres, such as EPSG:32633. Default: the UTM zone.")]


def file_options(context: typer.Context) -> dict[str, Any]:
    """The keywords of ``read`` that ``EACH_FILE`` gives."""
    given = {name: context.params[name] for name in EACH_FILE}
    limits = given["valid_range"] and comma_numbers("--valid-range", given["valid_range"], "LOW:HIGH", ":")
    return given | {"valid_range": limits or None}


def reading_options(context: typer.Context) -> dict[str, Any]:
    """Those that ``EACH_FILE`` and ``ALL_FILES`` give."""
    given = {name: context.params[name] for name in ALL_FILES}
    if (ranges := given.pop("band")) and given["bands"]:
        raise ValueError("--band and --bands both choose the bands. Give one of them.")
    return file_options(context) | given | {"bands": list(ranges or ()) or given["bands"]}


def inputs(context: typer.Context) -> list[Path]:
    """Return the files that the command reads, which no output may replace."""
    names = ("files", "track", "buildings", "no_fly", "terrain", "area", "weights", "mission")
    return [path for name in names for path in paths_of(context.params.get(name)) if os.path.isfile(path)]
