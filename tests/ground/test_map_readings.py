import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray
from flights import START, degrees, track
from helpers import AWKWARD, real_data, rms

import specarto_jax as sj
from specarto_jax.ground.placed import Placed
from specarto_jax.ground.projection import Projection
from specarto_jax.ground.rasters import write_netcdf
from specarto_jax.ground.validation import folds_of

_, EAST, NORTH = track()
MAST = 30.0, 10.0


def level(east, north, height):
    """The shadow is the same at every height."""
    slant = np.sqrt((east - MAST[0]) ** 2 + (north - MAST[1]) ** 2 + (height - 5) ** 2)
    return -25 - 24 * np.log10(slant) + 5 * np.sin(east / 25) * np.cos(north / 30)


def places(east, north):
    return np.transpose(degrees(east, north))


def read(folder, *flights):
    rng, paths = np.random.default_rng(0), [folder / f"{number}.csv" for number in range(len(flights))]
    for path, (east, north, height) in zip(paths, flights):
        columns = dict(zip(("lon", "lat"), degrees(east, north))) | {
            "time": START + np.arange(len(east)),
            "alt": height,
        }
        pd.DataFrame(columns | {"rssi": level(east, north, height) + rng.normal(size=len(east))}).to_csv(
            path, index=False
        )
    return sj.read(*paths)


@pytest.fixture(scope="module")
def readings(tmp_path_factory):
    return read(tmp_path_factory.mktemp("levels"), (EAST, NORTH, 30), (EAST[:130], NORTH[:130], 70))


@pytest.fixture(scope="module")
def ground(readings):
    return sj.map_readings(readings, validate=False)


def test_one_level_helps_another_and_any_height_can_be_asked_for(readings, ground):
    unflown, apart = (EAST[200:], NORTH[200:]), sj.map_readings(readings, method="kriging", validate=False)
    for height, most in ((30, 1.0), (50, 1.5), (70, 2.0)):
        mean, std = ground.at(places(*unflown), altitude_m=height)
        errors = mean[:, 0] - level(*unflown, height)
        assert rms(errors) < most and (np.abs(errors) < 1.645 * std[:, 0]).mean() > 0.8
    assert rms(apart.at(places(*unflown), 70)[0][:, 0] - level(*unflown, 70)) > 2 * rms(errors)
    assert ground.at(places(*unflown), 150)[1].mean() > std.mean() and ground.summary()["cv_rmse_db"] is None


def test_each_place_may_have_its_own_height(ground):
    heights, some = np.linspace(30, 70, 20), places(EAST[:20], NORTH[:20])
    alone = [ground.at(place[None], height)[0][0] for place, height in zip(some[::7], heights[::7])]
    np.testing.assert_allclose(ground.at(some, heights)[0][::7], alone, atol=0.1)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        ((places(EAST, NORTH)[:, ::-1] / 2,), "outside the map|outside the reference"),
        (([150.0, -33.9],), r"shape \(places, 2\)"),
        ((places(EAST, NORTH), [30, 70]), "one for each"),
        ((places(EAST, NORTH), np.nan), "finite"),
    ],
)
def test_a_wrong_question_is_refused(ground, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        ground.at(*arguments)


def test_the_netcdf_states_one_height_and_holds_the_others(readings, tmp_path):
    write_netcdf(ground := sj.map_readings(readings, height_m=45, validate=False), tmp_path / "map.nc")
    with xarray.open_dataset(tmp_path / "map.nc") as data:
        assert (
            data.power.dims == ("band", "y", "x")
            and data.height_m == 45
            and data.height.values.tolist() == [30, 45, 70]
        )
        for name in ("power", "std"):
            np.testing.assert_array_equal(data[name], data[f"{name}_by_height"].sel(height=45))
        x, y = ground.grid.projection.to_metres(places([0.0], [-53.0]))[0]
        found = data.power_by_height.sel(x=x, y=y, method="nearest")[:, 0]
        np.testing.assert_allclose(found, level(0, -53, np.array([30, 45, 70])), atol=1.5)
    with pytest.raises(ValueError, match="gives as 30, 70 m"):
        sj.map_readings(readings, height_m=450)


def test_two_heights_are_never_averaged():
    table, ground = (
        pd.read_csv(AWKWARD / "two-heights.csv"),
        sj.map_readings(sj.read(AWKWARD / "two-heights.csv"), validate=False),
    )
    assert rms(ground.at(table[["lon", "lat"]], table.altitude)[0][:, 0] - table.rsrp) < 1.2
    assert 0.7 < ground.summary()["noise_db"] < 1.4


def test_a_flat_map_owns_up_to_not_knowing_other_heights(tmp_path):
    ground = sj.map_readings(read(tmp_path, (EAST, NORTH, 30)), method="kriging", validate=False)
    (mean, std), (_, higher) = (ground.at(places(EAST, NORTH), height) for height in (30, 90))
    assert (higher > std + 3).all() and (
        np.abs(mean[:, 0] - level(EAST, NORTH, 90)) < 1.645 * higher[:, 0]
    ).mean() > 0.9


def test_a_height_for_a_level_counted_from_an_unknown_zero_is_the_flights_own(tmp_path):
    ground = sj.map_readings(read(tmp_path, (EAST, NORTH, 150)), method="kriging", height_m=50, validate=False)
    assert ground.height_m == 150 and "shows no take-off" in ground.readings.notes[0]


@pytest.mark.slow
def test_home_is_mapped_from_the_air_not_from_the_ground():
    ground = sj.map_readings(sj.read(AWKWARD / "with-ground.csv", track=AWKWARD / "flight.gpx"))
    assert ground.at([(9.0, 48.0)])[0].item() == pytest.approx(-37, abs=2) and ground.summary()["cv_rmse_db"] < 1.5


def test_a_timed_flight_is_validated_on_long_stretches(ground):
    metres = ground.grid.projection.to_metres(ground.readings.places)
    folds = folds_of(Placed.on(ground.grid, ground.readings, metres))
    assert np.count_nonzero(np.diff(folds)) == 24 and np.bincount(folds).min() > len(folds) / 5


@pytest.mark.slow
def test_the_larger_of_two_sites_is_mapped_and_the_note_leads_to_the_other():
    readings = sj.read(AWKWARD / "two-sites.csv")
    ground = sj.map_readings(readings, validate=False)
    assert np.nanmax(ground.power) < -80 and ground.grid.cell_m < 10
    extent = tuple(map(float, ground.readings.notes[0].split("--extent=")[1].rstrip(".").split(",")))
    other = sj.map_readings(readings, extent=extent, validate=False)
    assert len(other.cells) == ground.summary()["skipped"]["at another site"] == 200 - len(ground.cells)


def test_spot_readings_far_apart_are_one_site(tmp_path):
    spots = np.repeat(np.random.default_rng(0).uniform(-4000, 4000, (12, 2)), 8, 0) + np.random.default_rng(1).normal(
        0, 6, (96, 2)
    )
    assert not sj.map_readings(read(tmp_path, (*spots.T, 2)), method="kriging", validate=False).readings.skipped


def test_a_transmitters_layer_is_shown_only_near_where_it_was_heard(tmp_path):
    columns = dict(zip(("lon", "lat"), degrees(EAST, NORTH))) | {
        "pci": np.where(NORTH > 0, 7, 8),
        "rsrp": level(EAST, NORTH, 30),
    }
    pd.DataFrame(columns).to_csv(tmp_path / "cells.csv", index=False)
    ground = sj.map_readings(sj.read(tmp_path / "cells.csv"), method="kriging", validate=False)
    south, north = np.isnan(ground.power[[3, -3], 50]).tolist()
    assert south == [band.name == "pci 7" for band in ground.readings.bands] == [not each for each in north]


def test_each_transmitter_is_mapped_and_located_alone():
    table = pd.read_csv(AWKWARD / "wigle-three-aps.csv", skiprows=1)
    ground = sj.map_readings(sj.read(AWKWARD / "wigle-three-aps.csv"), validate=False)
    alone = sj.map_readings(sj.read(AWKWARD / "wigle-three-aps.csv", where="SSID=net2"), validate=False)
    (band,) = (index for index, each in enumerate(ground.readings.bands) if each.name.startswith("net2"))
    np.testing.assert_allclose(ground.result.mean[..., band], alone.result.mean[..., 0], atol=0.01)
    assert sorted(each["bands"][0][:4] for each in ground.emitters()) == sorted(set(table.SSID))


@pytest.mark.parametrize("in_degrees", [True, False])
def test_a_projection_that_stretches_distances_gives_way_to_one_that_does_not(in_degrees):
    ends = places(np.array([0.0, 1000.0]), np.zeros(2))
    given = (
        ends if in_degrees else np.transpose(pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform(*ends.T))
    )
    projection = Projection.choose(given, in_degrees, "EPSG:3857")
    assert np.linalg.norm(np.diff(projection.to_metres(given), axis=0)) == pytest.approx(1000, abs=1)
    assert "stretches distances here by 20%" in projection.notes[0]


@pytest.mark.parametrize("span", [0.01, 3.0])
def test_many_places_are_projected_as_exactly_as_few(span):
    many = (9, 47) + span * np.random.default_rng(0).random((60_000, 2))
    projection = Projection.choose(many, True)
    np.testing.assert_allclose(projection.to_metres(many)[:100], projection.to_metres(many[:100]), rtol=0, atol=0.011)


def test_five_measured_flights_make_one_map_with_the_mast_in_its_circle():
    summary = sj.map_readings(sj.read(*real_data("aerpaw").glob("tower-*.gz")), validate=False).summary()
    (found,) = summary["emitters"]
    miss = pyproj.Geod(ellps="WGS84").inv(found["lon"], found["lat"], -78.695974, 35.727451)[2]
    assert summary["heights_m"] == [30, 50, 70, 90, 110] and miss < found["radius_m"] < 80


def test_the_papers_switch_reaches_the_method(readings):
    with pytest.raises(ValueError, match="kriging is not in the paper"):
        sj.map_readings(readings, method="kriging", paper=True)
