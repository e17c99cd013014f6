import json

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely
from flights import HOME, degrees
from track_files import zipped

from specarto_jax.ground.areas import read_areas
from specarto_jax.ground.projection import Projection

PROJECTION = Projection.choose(np.array([HOME[::-1]]), True)
YARD = shapely.transform(shapely.box(0, 0, 90, 60) - shapely.box(20, 20, 40, 40), lambda m: np.transpose(degrees(*m.T)))


def kml():
    def ring(line):
        corners = "\n".join(f"{x:.9f},{y:.9f},25" for x, y in line.coords)
        return f"<LinearRing><coordinates>{corners}</coordinates></LinearRing>"

    return (
        '<kml xmlns="http://www.opengis.net/kml/2.2"><Folder><Placemark><MultiGeometry><Point><coordinates>150,-33.9'
        f"</coordinates></Point><Polygon><altitudeMode>relativeToGround</altitudeMode><outerBoundaryIs>{ring(YARD.exterior)}"
        f"</outerBoundaryIs><innerBoundaryIs>{ring(YARD.interiors[0])}</innerBoundaryIs></Polygon></MultiGeometry>"
        "</Placemark></Folder></kml>"
    ).encode()


def by_gdal(path, crs):
    change = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    shape = shapely.to_wkb([shapely.transform(YARD, lambda points: np.transpose(change(*points.T)))])
    pyogrio.raw.write(path, shape, [np.array([25.0])], ["HEIGHT"], crs=f"EPSG:{crs}", geometry_type="Polygon")
    return path


def written(folder, kind):
    if kind in ("shp", "gpkg"):
        return by_gdal(folder / f"yard.{kind}", 3857 if kind == "shp" else 4326)
    by_gdal(folder / "part.shp", 32756)
    content = {
        "geojson": json.dumps(
            {"type": "Feature", "geometry": YARD.__geo_interface__, "properties": {"height": "25 m"}}
        ).encode(),
        "kml": kml(),
        "kmz": zipped({"doc.kml": kml()}),
        "zip": zipped({f"folder/{part.name}": part.read_bytes() for part in folder.glob("part.*")}),
    }
    (folder / "yard").write_bytes(content[kind])
    return folder / "yard"


KINDS = "geojson", "kml", "kmz", "shp", "zip", "gpkg"


@pytest.mark.parametrize("kind", KINDS)
def test_each_format_gives_the_same_building(tmp_path, kind):
    (found,) = read_areas(written(tmp_path, kind), PROJECTION)
    assert found.height_m == 25 and (found.outline ^ shapely.transform(YARD, PROJECTION.from_degrees)).area < 0.5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("share", [0, 0.3, 0.9])
def test_a_file_that_is_cut_short_is_refused_since_a_zone_may_be_missing(tmp_path, kind, share):
    content = (path := written(tmp_path, kind)).read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="empty|cut short|not valid"):
        read_areas(path, PROJECTION)


@pytest.mark.parametrize(
    "content, cause",
    [
        (b'<!DOCTYPE k [<!ENTITY a "b">]>' + kml(), "entities"),
        (b"<kml><Placemark><Point><coordinates>150,-33.9</coordinates></Point></Placemark></kml>", "Point"),
        (b"<kml><NetworkLink/></kml>", "links to other files"),
    ],
    ids=["entities", "a pin", "a link"],
)
def test_what_is_no_polygon_is_refused(tmp_path, content, cause):
    (tmp_path / "zone").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_areas(tmp_path / "zone", PROJECTION)


def test_a_shapefile_needs_its_index_and_degrees_need_a_reference_system(tmp_path):
    with pytest.raises(ValueError, match="--crs"):
        read_areas(path := written(tmp_path, "shp"), Projection())
    path.with_suffix(".shx").unlink()
    with pytest.raises(ValueError, match=r"\.shx"):
        read_areas(path, PROJECTION)
