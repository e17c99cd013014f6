"""The ground as an obstacle, judged against the function that each raster was made from."""

import numpy as np
import pytest
import shapely
from helpers import AWKWARD, ROOT
from PIL import Image
from planned import SQUARE_M, Planned
from sites import HOME, elevation_raster, hill, in_degrees, written

import specarto_jax as sj
from specarto_jax.ground.terrain import Terrain
from specarto_jax.missions.battery import Battery

RASTERS = {
    "UTM": (hill, {}),
    "degrees": (hill, {"crs": "EPSG:4326", "pixel": 5e-5}),
    "feet by its unit": (lambda *place: hill(*place) / 0.3048, {"units": ["ft"]}),
    "feet by its system": (lambda *place: hill(*place) / 0.3048, {"crs": "EPSG:32632+8228"}),
    "scaled": (lambda *place: (hill(*place) - 400) * 10, {"scales": [0.1], "offsets": [400]}),
}


@pytest.mark.parametrize("name", RASTERS)
def test_each_kind_of_raster_bounds_the_true_elevation(tmp_path, name):
    function, options = RASTERS[name]
    terrain = Terrain([elevation_raster(tmp_path / "ground.tif", function, **options)])
    places = np.random.default_rng(0).uniform(0, 260, (300, 2))
    lon_lat = shapely.get_coordinates(in_degrees(shapely.multipoints(places)))
    above = terrain.elevations(lon_lat) - hill(*places.T)
    assert above.min() > -1 and above.max() < 4 and terrain.home_elevation(HOME[::-1]) == pytest.approx(420, abs=0.01)


def test_a_hill_is_flown_round_and_fenced_and_the_heights_above_ground_are_stated(tmp_path):
    planned = Planned(tmp_path, terrain=elevation_raster(tmp_path / "ground.tif", hill))
    too_high = shapely.Point(130, 130).buffer(50)
    planned.assert_safe(SQUARE_M, too_high)
    clearances = 470 - hill(*shapely.get_coordinates(planned.route.segmentize(1)).T)
    np.testing.assert_allclose(planned.summary["height_above_ground_m"], (clearances.min(), 50), atol=4)
    assert planned.summary["high_ground_share"] == pytest.approx(too_high.area / SQUARE_M.area, abs=0.025)


@pytest.mark.parametrize("void, options", [(np.nan, {}), (-1, {"nodata": -1}), (-32768, {})])
def test_voids_and_ground_beyond_the_raster_are_kept_clear(tmp_path, void, options):
    def with_a_void(east, north):
        return np.where(np.hypot(east - 80, north - 130) < 30, void, 420)

    raster = elevation_raster(tmp_path / "ground.tif", with_a_void, (-100, -100, 200, 400), **options)
    planned = Planned(tmp_path, terrain=raster)
    planned.assert_safe(SQUARE_M, shapely.Point(80, 130).buffer(27) | shapely.box(206, -20, 280, 280))
    assert planned.summary["unknown_ground_share"] == pytest.approx(0.3, abs=0.03)


def test_tiles_together_cover_the_area(tmp_path):
    boxes = (-100, -100, 130, 400), (130, -100, 400, 400)
    tiles = [elevation_raster(tmp_path / f"{index}.tif", hill, box) for index, box in enumerate(boxes)]
    planned = Planned(tmp_path, terrain=tiles)
    assert planned.summary["unknown_ground_share"] == 0 and planned.route.bounds[2] > 200


def test_a_buildings_height_counts_from_the_ground_that_it_stands_on(tmp_path):
    roof = shapely.box(100, 100, 200, 200)
    plateau = elevation_raster(tmp_path / "ground.tif", lambda east, _: np.where(east > 60, 445, 420))
    planned = Planned(tmp_path, terrain=plateau, buildings=written(tmp_path / "roof.json", roof, heights=[20]))
    planned.assert_safe(SQUARE_M, roof)
    assert planned.summary["buildings"] == 1 and planned.summary["high_ground_share"] == 0


def test_a_raster_that_cannot_be_used_is_refused_by_name(tmp_path):
    Image.new("L", (9, 9)).save(tmp_path / "plain.png")
    whole = elevation_raster(tmp_path / "whole.tif", hill).read_bytes()
    (tmp_path / "cut.tif").write_bytes(whole[: len(whole) // 2])
    elevation_raster(tmp_path / "elsewhere.tif", hill, (900, 900, 1000, 1000))
    causes = {"plain.png": "where it lies", "cut.tif": "damaged", "elsewhere.tif": "at home", "none.tif": "no such"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            Planned(tmp_path, terrain=tmp_path / name)


def test_a_log_that_climbs_a_mountain_stops_a_plan_without_a_raster(tmp_path):
    drive = sj.read(AWKWARD / "drive-from-harbour.csv.gz")
    with pytest.raises(ValueError, match="heights rise .* --terrain"):
        Planned(tmp_path, None, (46.5024, 8.0104), Battery(minutes=20), readings=drive)


@pytest.mark.parametrize("path", [AWKWARD / "two-heights.csv", ROOT / "specarto_jax/assets/example-flight.csv"])
def test_the_levels_of_a_flight_are_not_taken_for_relief(path):
    assert sj.read(path).relief is None
