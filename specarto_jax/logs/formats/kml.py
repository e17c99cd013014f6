"""KML: a ``gx:Track``, or points that each have a time or a level."""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element

from specarto_jax.logs.formats.tables import read_table
from specarto_jax.logs.log import Log, ReadOptions
from specarto_jax.logs.markup import has_root, parse_xml, placemark_fields

Row = dict[str, str]


def _position(numbers: list[str], geometry: Element) -> Row:
    mode = (geometry.findtext("altitudeMode") or "").strip()
    height = {"relativeToGround": "height above ground", "clampToGround": ""}.get(mode, "altitude")
    return {name: number for name, number in zip(("longitude", "latitude", height), numbers) if name}


def _track_rows(root: Element) -> Iterator[Row]:
    for track in root.iter("Track"):
        arrays = {each.get("name", ""): [value.text or "" for value in each] for each in track.iter("SimpleArrayData")}
        for index, (when, place) in enumerate(zip(track.findall("when"), track.findall("coord"))):
            extra = {name: values[index] for name, values in arrays.items() if index < len(values)}
            yield {"time": when.text or ""} | _position((place.text or "").split(), track) | extra


def _point_rows(root: Element) -> Iterator[Row]:
    for mark in root.iter("Placemark"):
        if (point := mark.find("Point")) is not None:
            row = {"time": when} if (when := mark.findtext("*/when") or mark.findtext("TimeSpan/begin")) else {}
            row |= _position((point.findtext("coordinates") or "").split(","), point)
            yield row | {name: value for name, value in placemark_fields(mark).items() if name.lower() not in row}


def read_kml(text: bytes, options: ReadOptions) -> Log | None:
    if not has_root(text, "kml"):
        return None
    options.check_rows(text.count(b"<when"))
    root, cut = parse_xml(text, "KML")
    rows = list(_track_rows(root)) or list(_point_rows(root))
    names = list(dict.fromkeys(name for row in rows for name in row))
    if not set(names) - {"longitude", "latitude", "altitude", "height above ground"}:
        raise ValueError(
            "it is KML, but its places have neither times nor levels, so no reading can be placed on them. "
            "Export the track with its times. Areas go to --area, --no-fly or --buildings."
        )
    writer = csv.DictWriter(table := io.StringIO(), names, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: " ".join(value.split()) for name, value in row.items()} for row in rows)
    try:
        log = read_table(table.getvalue().encode(), options)
    except ValueError as error:
        raise ValueError(f"it is KML with the fields {', '.join(names[:20])}; {error}") from None
    return replace(log, format="kml").counted("cut end of the file", cut)
