"""Every file and layer of zones counts, and one that can have no effect is named."""

import json

import numpy as np
import pyogrio.raw
import pytest
import shapely
from helpers import AWKWARD, run
from planned import SQUARE_M, Planned
from sites import in_degrees, in_metres, written
from track_files import zipped

from specarto_jax.ground.areas import read_polygons

SCHOOL_HOME = 46.5002, 8.0003
SCHOOL_AREA = 8, 46.5, 8.004, 46.5027
SCHOOL, MAST = AWKWARD / "school.geojson", AWKWARD / "mast.geojson"
BOTH = in_metres(shapely.union_all([shapely.from_geojson(path.read_text()) for path in (SCHOOL, MAST)]), SCHOOL_HOME)


@pytest.mark.parametrize("no_fly", [[SCHOOL, str(MAST)], AWKWARD / "school-and-mast.zip"], ids=["two files", "a zip"])
def test_both_zones_are_kept_clear(tmp_path, no_fly):
    planned = Planned(tmp_path, SCHOOL_AREA, SCHOOL_HOME, no_fly=no_fly)
    assert planned.route.length > 500 and planned.route.distance(BOTH) >= 10 and planned.summary["zones"] == 2


@pytest.mark.slow
def test_the_command_keeps_every_no_fly_file_and_says_what_it_kept_clear(tmp_path):
    zones = [part for path in (SCHOOL, MAST, AWKWARD / "no-zones.geojson") for part in ("--no-fly", path)]
    done = run("plan", "--home=46.5002,8.0003", "--area=8,46.5,8.004,46.5027", "--height", 45, *zones, cwd=tmp_path)
    said = " ".join(done.stdout.split())
    assert "At 45 m above home, clear of 2 no-fly zone(s) and 0 building(s)" in said, done.stderr
    assert "no-zones.geojson holds no polygon" in said
    items = json.loads((tmp_path / "out/mission.plan").read_text())["mission"]["items"]
    route = shapely.LineString([item["params"][5:3:-1] for item in items if item["command"] == 16])
    assert in_metres(route, SCHOOL_HOME).distance(BOTH) >= 10


def test_a_file_with_latitude_and_longitude_swapped_is_named(tmp_path):
    planned = Planned(tmp_path, SCHOOL_AREA, SCHOOL_HOME, no_fly=[MAST, AWKWARD / "school-swapped.geojson"])
    assert "school-swapped.geojson has no polygon within 1,000 m" in planned.warnings
    assert "mast.geojson" not in planned.warnings and planned.summary["zones"] == 1


def test_every_layer_of_a_geopackage_and_every_member_of_a_zip_is_read(tmp_path):
    boxes = [in_degrees(shapely.box(20 * index, 0, 20 * index + 5, 5)) for index in range(3)]
    for index, box in enumerate(boxes[:2]):
        settings = {"layer": f"layer{index}", "crs": "EPSG:4326", "geometry_type": "Polygon"}
        pyogrio.raw.write(tmp_path / "zones.gpkg", shapely.to_wkb([box]), [], [], **settings)
    members = {"zones.gpkg": (tmp_path / "zones.gpkg").read_bytes(), "more/one.geojson": shapely.to_geojson(boxes[2])}
    (tmp_path / "zones.zip").write_bytes(zipped(members))
    for name, count in (("zones.gpkg", 2), ("zones.zip", 3)):
        found = sorted(area.outline.bounds for area in read_polygons(tmp_path / name))
        np.testing.assert_allclose(found, shapely.bounds(boxes[:count]), rtol=0, atol=1e-8)


def test_a_zip_member_that_may_hold_zones_but_cannot_be_read_is_refused(tmp_path):
    (tmp_path / "zones.zip").write_bytes(zipped({"school.geojson": SCHOOL.read_text(), "masts.dxf": "0\nSECTION"}))
    with pytest.raises(ValueError, match=r"masts\.dxf"):
        read_polygons(tmp_path / "zones.zip")


def test_a_building_of_height_zero_is_not_overflown(tmp_path):
    roof = shapely.box(50, 50, 210, 210)
    planned = Planned(tmp_path, buildings=written(tmp_path / "roof.json", roof, heights=[0]))
    planned.assert_safe(SQUARE_M, roof)
    assert (planned.summary["buildings"], planned.summary["height_m"]) == (1, 50)
