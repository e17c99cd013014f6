"""Files that are known not to be logs that can be read, and what to do with each."""

from __future__ import annotations

import re

from specarto_jax.logs.content import GEOPACKAGE_MARK, HEAD_BYTES, SHAPEFILE_MARK

_EXPORT = "Export a CSV with latitude, longitude and level from the program that wrote it."
_AREAS = "Give areas to --area, --no-fly or --buildings."
_KINDS = (
    (
        rb"\s*\{.{0,400}\"fileType\"\s*:\s*\"Plan\"|QGC WPL",
        "a mission, which says where to fly",
        "Give the log of the flight.",
    ),
    (
        rb"\s*\{.{0,2000}\"(Feature|FeatureCollection|Polygon|coordinates)\"",
        "GeoJSON",
        f"{_AREAS} Export readings as CSV.",
    ),
    (rb"\s*(\{\s*\"|\[\s*[{\[])", "JSON", _EXPORT),
    (rb"\s*<(!doctype html|html)", "a web page", "If it should be a log, download it again."),
    (rb"\s*<\?xml|\s*<[a-zA-Z][^>]*>\s*<", "XML, but neither GPX nor KML", "Export a GPX track or a CSV."),
    (SHAPEFILE_MARK, "a Shapefile", _AREAS),
    (GEOPACKAGE_MARK, "a GeoPackage", _AREAS),
    (
        rb"SQLite format 3\x00",
        "an SQLite database",
        "Kismet and WiGLE can both export theirs as WiGLE CSV, which is read.",
    ),
    (rb"\xd0\xcf\x11\xe0", "an Office file of the old kind", "Save it as .xlsx or CSV."),
    (rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\x0a\x0d\x0d\x0a", "a packet capture", _EXPORT),
    (rb"#ROSBAG|\x89MCAP", "a ROS recording", "Export the position and the level as CSV."),
    (rb"\x89HDF|CDF[\x01\x02]", "NetCDF or HDF5, as a finished map is", "Give the log that it was made from."),
    (rb"%PDF-", "a PDF document", "Give the log itself."),
    (
        rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd|Rar!|.{257}ustar",
        "an archive other than gzip or zip",
        "Unpack it.",
    ),
    (rb"PK\x03\x04|\x1f\x8b", "an archive inside an archive", "Unpack it."),
    (rb"FMT, *128, *89", "an ArduPilot log turned into text", "Give the .bin or the .tlog of the flight."),
)


def refuse_foreign(data: bytes) -> None:
    for mark, kind, advice in _KINDS:
        if re.match(mark, data[:HEAD_BYTES], re.DOTALL | re.IGNORECASE):
            raise ValueError(f"it is {kind}. {advice}")
