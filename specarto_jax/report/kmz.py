"""``map.kmz``: the map laid on the ground in Google Earth, with a picture for each band and height."""

from __future__ import annotations

import io
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from PIL import Image

from specarto_jax.ground.ground_map import GroundMap
from specarto_jax.report.panels import POWER_COLOURS, extremes

_NAMESPACES = {"xmlns": "http://www.opengis.net/kml/2.2", "xmlns:gx": "http://www.google.com/kml/ext/2.2"}
_SEE_THROUGH = "c8ffffff"  # alpha, blue, green, red
_LEAST_PIXELS, _MOST_PIXELS = 400, 2000  # on a side; Google Earth blurs a small picture
_CIRCLE_CORNERS = 73


def _add(parent: Element, tag: str, **children: Any) -> Element:
    element = ElementTree.SubElement(parent, tag)
    for name, text in children.items():
        ElementTree.SubElement(element, name).text = str(text)
    return element


def _as_text(name: str) -> str:
    """Google Earth takes a name for HTML once the XML is undone, and XML can hold no control character."""
    return re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", name).translate({ord("<"): "‹", ord(">"): "›"})


def _coordinates(ground: GroundMap, metres: Any) -> str:
    degrees = ground.grid.projection.to_degrees(np.array(metres, float))
    return " ".join(f"{longitude:.7f},{latitude:.7f}" for longitude, latitude in degrees)


def _picture(power: np.ndarray, scale: Normalize) -> bytes:
    """North up, and clear where the map is unknown."""
    image = Image.fromarray(colormaps[POWER_COLOURS](scale(np.ma.masked_invalid(power[::-1])), bytes=True))
    factor = min(-(-_LEAST_PIXELS // max(image.size)), _MOST_PIXELS / max(image.size))
    size = max(round(image.width * factor), 1), max(round(image.height * factor), 1)
    image.resize(size, Image.Resampling.NEAREST).save(file := io.BytesIO(), "png", compress_level=1)
    return file.getvalue()


def _legend(scale: Normalize, unit: str) -> bytes:
    figure = Figure(figsize=(3.2, 0.7), dpi=90)
    figure.colorbar(
        ScalarMappable(scale, POWER_COLOURS),
        figure.add_axes((0.06, 0.62, 0.88, 0.28)),
        orientation="horizontal",
        label=unit,
    )
    figure.savefig(file := io.BytesIO(), format="png")
    return file.getvalue()


def _add_maps(document: Element, ground: GroundMap) -> dict[str, bytes]:
    """One shows at a time. All have one scale of colours, since one legend shows."""
    powers, (west, south, east, north) = [layer.power for layer in ground.layers], ground.grid.bounds
    scale = Normalize(*extremes(np.stack(powers)))
    corners = _coordinates(ground, [(west, south), (east, south), (east, north), (west, north)])
    folder, files, first = _add(document, "Folder", name="Power", open=1), {}, ground.strongest_band
    _add(_add(folder, "Style"), "ListStyle", listItemType="radioFolder")
    for level, (layer, power) in enumerate(zip(ground.layers, powers)):
        for index, band in enumerate(ground.readings.bands):
            name = _as_text(band.name) + ("" if layer.height_m is None else f" at {layer.height_m:g} m")
            shown = layer.height_m == ground.height_m and index == first
            overlay = _add(folder, "GroundOverlay", name=name, visibility=int(shown), color=_SEE_THROUGH)
            _add(overlay, "Icon", href=(file := f"files/power-{level}-{index}.png"))
            _add(overlay, "gx:LatLonQuad", coordinates=corners)
            files[file] = _picture(power[..., index], scale)
    legend = _add(document, "ScreenOverlay", name="Legend")
    _add(legend, "Icon", href="files/legend.png")
    for tag, height in (("overlayXY", "0"), ("screenXY", "0.06")):
        ElementTree.SubElement(legend, tag, x="0", y=height, xunits="fraction", yunits="fraction")
    return files | {"files/legend.png": _legend(scale, ground.readings.unit)}


def _add_emitters(document: Element, ground: GroundMap) -> None:
    folder, turn = _add(document, "Folder", name="Emitters"), np.linspace(0, 2 * np.pi, _CIRCLE_CORNERS)
    for number, emitter in enumerate(ground.emitters(), 1):
        centre, radius = np.array([emitter["x_m"], emitter["y_m"]]), emitter["radius_m"]
        mark = _add(folder, "Placemark", name=f"{number}: {_as_text(emitter['strongest_band'])}")
        _add(mark, "Point", coordinates=_coordinates(ground, [centre]))
        if radius:
            circle = _add(folder, "Placemark", name=f"{number}: within {radius:,.0f} m nine times in ten")
            ring = centre + radius * np.stack([np.cos(turn), np.sin(turn)], 1)
            _add(circle, "LineString", tessellate=1, coordinates=_coordinates(ground, ring))


def write_kmz(ground: GroundMap, path: Path) -> None:
    """For a map that has a reference system."""
    document = _add(root := Element("kml", _NAMESPACES), "Document", name="Radio map")
    files = _add_maps(document, ground)
    _add_emitters(document, ground)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("doc.kml", ElementTree.tostring(root, "utf-8", xml_declaration=True), zipfile.ZIP_DEFLATED)
        for name, content in files.items():
            archive.writestr(name, content)
