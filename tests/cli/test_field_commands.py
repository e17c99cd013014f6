"""From a log to a map and a mission, read back with each format's own reader."""

import csv
import json
import os
import shutil

import flights
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray
from helpers import AWKWARD, offline_page, run
from pymavlink import mavwp

pytestmark = pytest.mark.slow

HOSTILE = "=1+1</script><img src=x onerror=alert(1)>$\\x$"
HOME = "--home={},{}".format(*flights.HOME)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flight")
    (folder / "sweeps.csv").write_text(flights.sweep_log())
    (folder / "flight.gpx").write_text(flights.gpx())
    (folder / "zone.json").write_text(json.dumps(flights.geojson_box(20, -60, 50, 20)))
    (folder / "block.json").write_text(json.dumps(flights.geojson_box(-60, 32, -30, 48)))
    return folder


def succeed(*arguments, cwd):
    done = run(*arguments, "--json", cwd=cwd)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def mapped(folder):
    extent = "--extent={},{},{},{}".format(*flights.degrees(-105, -85), *flights.degrees(200, 85))
    shutil.copy(folder / "sweeps.csv", folder / "<b>=sweeps.csv")
    options = "--track", "flight.gpx", "--bands", 2, extent, "--buildings", "block.json", "--no-fly", "zone.json"
    return succeed("map", "<b>=sweeps.csv", *options, cwd=folder)


def test_a_known_field_comes_out_in_the_right_place_and_the_right_way_up(folder, mapped):
    with xarray.open_dataset(folder / "out/map.nc") as data, rasterio.open(folder / "out/map.tif") as tiff:
        assert data.power.dims == data["std"].dims == ("band", "y", "x") and data.power.units == "dB"
        assert pyproj.CRS.from_cf(data.crs.attrs).to_epsg() == tiff.crs.to_epsg() in (32755, 32756)
        assert tiff.transform.e < 0 and tiff.count == 2
        project = pyproj.Transformer.from_crs(4326, tiff.crs, always_xy=True).transform

        def at(*place):
            x, y = project(*flights.degrees(*place))
            np.testing.assert_array_equal(
                found := next(tiff.sample([(x, y)])), data.power.sel(x=x, y=y, method="nearest")
            )
            return found

        for layer, source in zip(data.power, flights.SOURCES):
            peak = layer.isel(layer.argmax(...))
            assert np.hypot(*np.subtract((peak.x, peak.y), project(*flights.degrees(*source)))) < 8
        for place in (*flights.SOURCES, (60, 70), (-70, -25), (60, -45), (-80, 60)):
            np.testing.assert_allclose(
                at(*place), [flights.level(*place, source) for source in flights.SOURCES], atol=2.5
            )
        assert np.isnan(at(190, 0)).all() and np.isnan(at(-45, 40)).all()
    found = sorted((e["lon"], e["lat"]) for e in mapped["emitters"])
    np.testing.assert_allclose(found, sorted(flights.degrees(*source) for source in flights.SOURCES), atol=1e-4)
    assert mapped["cv_rmse_db"] < mapped["kriging_cv_rmse_db"] + 0.1 < 1.5


def test_a_named_transmitter_is_reported_where_it_was_named(folder, mapped):
    assert all(0 < each["radius_m"] < 15 and len(each["bands"]) == 1 for each in mapped["emitters"])
    lon, lat = flights.degrees(*flights.SOURCES[0])
    arguments = "map", "sweeps.csv", "--track", "flight.gpx", "--bands", 2, "--out", "named"
    summary = succeed(*arguments, f"--transmitter={lat},{lon},12", cwd=folder)
    (named,) = [each for each in summary["emitters"] if each["radius_m"] == 0]
    assert (named["lat"], named["lon"]) == pytest.approx((lat, lon), abs=2e-6) and "--height" in summary["notes"][-1]
    for text, cause in ((f"{lon},{lat}", "not LAT,LON in degrees"), (f"{-lat},{lon}", "km from"), ("3", "LAT,LON")):
        refused = run(*arguments, f"--transmitter={text}", cwd=folder)
        assert refused.returncode == 2 and cause in refused.stderr


def test_a_failed_run_leaves_earlier_results_and_no_input_is_replaced(folder, mapped):
    before = {path: path.read_bytes() for path in (folder / "out").iterdir()}
    done = run("map", "sweeps.csv", "--track", "flight.gpx", "--cell-size", 0.01, cwd=folder)
    assert done.returncode == 2 and "--cell-size" in done.stderr and "Traceback" not in done.stderr
    assert {path: path.read_bytes() for path in (folder / "out").iterdir()} == before


@pytest.mark.parametrize("encoding", ["ascii", "cp437"])
def test_the_summary_prints_under_any_console_encoding(tmp_path, encoding):
    log = (AWKWARD / "wigle-three-aps.csv").read_text().replace("net1", "咖啡\x1b[2J") + "02:00,x"
    (tmp_path / "wifi.csv").write_text(log, "utf-8")
    console = {"env": os.environ | {"PYTHONIOENCODING": encoding}, "encoding": encoding}
    done = run("map", "wifi.csv", "--no-validate", "--valid-range", "-120:0", cwd=tmp_path, **console)
    assert done.returncode == 0 and "1 x cut last line" in done.stdout and "???[2J 02:00" in done.stdout
    assert "Warning" not in done.stderr


@pytest.fixture(scope="module")
def hostile(folder):
    _, east, north = (column[::4] for column in flights.track())
    rows = [(*flights.degrees(e, n), flights.level(e, n, flights.SOURCES[0])) for e, n in zip(east, north) if n > 0]
    with (folder / "table.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("lon", "lat", HOSTILE), *rows])
    succeed("map", "table.csv", "--power", HOSTILE, "--method", "kriging", "--out", "hostile", cwd=folder)


@pytest.mark.parametrize("width", [1200, 360])
def test_the_report_works_offline_in_a_browser(folder, mapped, hostile, width):
    with offline_page(width, 800) as page:
        trouble = []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url))
        page.goto((folder / "out/report.html").as_uri())
        assert "<b>=sweeps.csv" in page.inner_text("#files") and "kriging" in page.inner_text("#errors")
        page.fill("#band", "0")
        page.evaluate("new Promise(requestAnimationFrame)")
        before = page.evaluate("document.getElementById('power').toDataURL()")
        page.fill("#band", "1")
        page.evaluate("new Promise(requestAnimationFrame)")
        assert page.inner_text("#band-name") == "435–436.5 MHz" and before != page.evaluate(
            "document.getElementById('power').toDataURL()"
        )
        box = page.locator("#power").bounding_box()
        page.click("#power", position={"x": 0.125 * box["width"], "y": 0.78 * box["height"]})  # over the second source
        assert float(page.inner_text("#cell").split(": ")[1].split()[0]) == pytest.approx(
            flights.level(0, 0, (0, 0)), abs=3
        )
        page.click("#std", position={"x": 0.95 * box["width"], "y": 0.5 * box["height"]})
        assert (
            page.inner_text("#cell").endswith("unknown")
            and page.evaluate("document.documentElement.scrollWidth") <= width
        )
        page.goto((folder / "hostile/report.html").as_uri())
        assert page.inner_text("#band-name") == HOSTILE and page.locator("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width and not trouble


@pytest.mark.parametrize("readings", [("table.csv", "--power", HOSTILE), ()])
def test_a_mission_keeps_its_budget_area_and_zones(folder, hostile, readings):
    area = shapely.geometry.shape(flights.geojson_box(-100, -80, 100, 80)["geometry"])
    area -= shapely.geometry.shape(flights.geojson_box(-110, -90, -50, -20)["geometry"])
    (folder / "area.json").write_text(shapely.to_geojson(area))
    options = HOME, "--area", "area.json", "--no-fly", "zone.json", "--battery", 6000, "--height", 40, "--out", "plan"
    summary = succeed("plan", *readings, *options, "--margin", 2, cwd=folder)

    plan, loader = json.loads((folder / "plan/mission.plan").read_text()), mavwp.MAVWPLoader()
    items = plan["mission"]["items"]
    assert loader.load(str(folder / "plan/mission.waypoints")) == len(items) + 1 and plan["fileType"] == "Plan"
    assert [item["command"] for item in items] == [22, 178, *[16] * summary["legs"], 20]
    np.testing.assert_allclose(
        [(w.x, w.y, w.z) for w in loader.wpoints[1:]], [item["params"][4:] for item in items], atol=2e-5
    )
    corners = np.array([item["params"][4:] for item in items if item["command"] in (16, 22)])
    np.testing.assert_allclose(corners[[0, -1]], [(*flights.HOME, 40)] * 2, atol=1e-7)
    bearings, _, lengths = pyproj.Geod(ellps="WGS84").inv(
        corners[:-1, 1], corners[:-1, 0], corners[1:, 1], corners[1:, 0]
    )
    assert 5000 < 6 * lengths.sum() + 5 * summary["readings"] <= 6000 and (np.abs(np.diff(bearings)) > 1).all()
    route = shapely.LineString(corners[:, 1::-1])
    assert area.buffer(1e-8).contains(route) and not route.intersects(
        shapely.from_geojson((folder / "zone.json").read_text())
    )

    with (folder / "plan/mission.csv").open(encoding="utf-8-sig") as file:
        table = list(csv.DictReader(file))
    assert len(table) == summary["readings"] and int(table[-1]["leg"]) == summary["legs"]
    if readings:
        assert table[0]["first_band"] == "'" + HOSTILE
        assert np.mean([float(row["lat"]) < flights.HOME[0] for row in table]) > 0.5


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (("map", "absent.csv"), "no such file"),
        (("map", "sweeps.csv"), "--track"),
        (("map", "flight.gpx"), "None of the files holds power"),
        (("plan", HOME), "--area"),
        (("plan", "--home", "north"), "LATITUDE,LONGITUDE"),
        (("plan", "--home=1,1", "--area", "zone.json"), "no polygon near home"),
        (("plan", "--home=1,1", "--area=1.1,1.1,1.2,1.2"), "outside --area"),
        (("plan", HOME, "--area", "sweeps.csv"), "not valid GeoJSON"),
        (("survey", "--method", "magic"), "Choose one of"),
        (("survey", "--scene", "sweeps.csv"), "not a readable PNG"),
    ],
)
def test_a_mistake_exits_with_status_2_and_one_line(folder, arguments, cause):
    done = run(*arguments, "--out", "failed", cwd=folder)
    assert done.returncode == 2 and cause in done.stderr and len(done.stderr.splitlines()) == 1
