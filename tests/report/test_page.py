"""The report of the example log in a real browser, and its KMZ."""

import io
import json
import re
import zipfile
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import offline_page
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image

import specarto_jax as sj
from specarto_jax.logs.bands import Band
from specarto_jax.report.kmz import write_kmz
from specarto_jax.report.map_picture import draw_map
from specarto_jax.report.page import write_report
from specarto_jax.storage.files import ASSETS

HOSTILE = "<img src=x onerror=alert(1)>]]>&amp;\x07"
KML = {"": "http://www.opengis.net/kml/2.2", "gx": "http://www.google.com/kml/ext/2.2"}


@pytest.fixture(scope="module")
def ground():
    readings = sj.read(ASSETS / "example-flight.csv")
    return sj.map_readings(replace(readings, bands=(Band(HOSTILE),)), validate=False)


@pytest.fixture(params=[1200, 360])
def page(ground, tmp_path, request):
    write_report(ground, ["example"], tmp_path / "report.html")
    with offline_page(request.param, 900) as page:
        page.asked, errors = [], []
        Image.new("RGB", (256, 256), "red").save(tile := io.BytesIO(), "png")

        def answer(route):
            page.asked.append(route.request.url)
            route.fulfill(body=tile.getvalue(), content_type="image/png")

        page.route(re.compile("^http"), answer)
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "report.html").as_uri())
        yield page
        assert not errors and page.evaluate("document.documentElement.scrollWidth") <= request.param


def picture(page):
    page.evaluate("new Promise(requestAnimationFrame)")
    return np.asarray(Image.open(io.BytesIO(page.locator("#power").screenshot())).convert("RGB"))


def chosen(page, across=0.5, down=0.5):
    """The longitude, latitude and level that a click there shows."""
    box = page.locator("#power").bounding_box()
    page.click("#power", position={"x": across * box["width"], "y": down * box["height"]})
    place, level = page.inner_text("#cell").split(": ")
    return *map(float, place.split(", ")[::-1]), float(level.split()[0])


@pytest.mark.slow
def test_a_click_shows_the_maps_own_value_at_each_height_however_the_view_is_moved(page, ground):
    first = chosen(page)
    page.click("#zoom-in")
    page.mouse.move(*(middle := [page.locator("#power").bounding_box()[axis] + 100 for axis in "xy"]))
    page.mouse.down()
    page.mouse.move(middle[0] + 60, middle[1] + 40)
    page.mouse.up()
    page.mouse.wheel(0, -200)
    for index, height in enumerate((30, 60)):
        page.fill("#height", str(index))
        *place, level = chosen(page)
        assert level == pytest.approx(ground.at([place], height)[0].item(), abs=0.3)
        assert page.inner_text("#height-name") == f"{height} m"
    assert place[0] < first[0] and place[1] > first[1]
    page.click("#zoom-fit")
    assert chosen(page)[:2] == first[:2] and not page.asked


def test_a_threshold_shows_where_coverage_is_likely(page, ground):
    page.fill("#threshold", "-72")
    likely = (ground.result.exceedance(-72)[ground.known] >= 0.9).mean()
    assert 0.1 < likely < 0.9 and page.inner_text("#power-title") == "Coverage"
    assert float(page.inner_text("#coverage").split()[1]) == pytest.approx(100 * likely, abs=1)


@pytest.mark.slow
def test_readings_and_what_was_set_aside_can_be_hidden_and_names_stay_text(page):
    assert "on the ground" in page.inner_text("#skipped") and page.locator("img").count() == 0
    assert page.text_content("#band-name") == HOSTILE
    for switch in ("#show-aside", "#show-readings"):
        before = picture(page)
        page.uncheck(switch)
        assert (picture(page) != before).any()


def test_the_street_map_is_fetched_only_once_it_is_asked_for_and_is_of_this_place(page, ground):
    assert not page.asked and not page.is_checked("#show-streets")
    with page.expect_response(re.compile("^https://tile")):
        page.check("#show-streets")
    zoom, column, row = map(int, page.asked[0].removesuffix(".png").split("/")[-3:])
    longitude, latitude = np.radians(ground.readings.places.mean(0))
    here = 2**zoom * (0.5 + np.array([longitude, -np.log(np.tan(np.pi / 4 + latitude / 2))]) / (2 * np.pi))
    assert np.abs(here - (column, row)).max() < 4 and page.is_visible("#credit")


def test_the_kmz_lies_on_the_ground_the_right_way_up_and_holds_no_markup(ground, tmp_path):
    write_kmz(ground, tmp_path / "map.kmz")
    with zipfile.ZipFile(tmp_path / "map.kmz") as archive:
        root = ElementTree.fromstring(archive.read(archive.namelist()[0]))
        overlays = root.findall(".//GroundOverlay", KML)
        (shown,) = (each for each in overlays if each.findtext("visibility", None, KML) == "1")
        pixels = np.asarray(Image.open(io.BytesIO(archive.read(shown.findtext("Icon/href", None, KML)))))
    assert len(overlays) == 2 and not any("<" in name.text for name in root.iterfind(".//name", KML))
    south_west, south_east, _, north_west = np.array(
        json.loads("[[" + shown.findtext("gx:LatLonQuad/coordinates", None, KML).replace(" ", "],[") + "]]")
    )
    colours, shares = (
        colormaps["viridis"](np.arange(256), bytes=True),
        np.random.default_rng(0).uniform(0.05, 0.95, (40, 2)),
    )
    drawn = [
        np.abs(colours - pixels[int((1 - up) * len(pixels)), int(right * pixels.shape[1])].astype(int)).sum(1).argmin()
        for right, up in shares
    ]
    levels = ground.at(south_west + shares @ [south_east - south_west, north_west - south_west])[0][:, 0]
    assert np.corrcoef(drawn, levels)[0, 1] > 0.99


@pytest.fixture
def figures(monkeypatch):
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: drawn.append(figure) or figure.draw_without_rendering())
    return drawn


def test_the_spectrum_has_no_line_across_frequencies_that_were_not_swept(ground, tmp_path, figures):
    hertz = np.array([144, 145, 146, 432, 433, 434, 900, 901]) * 1e6
    values = np.repeat(ground.readings.values, len(hertz), 1)
    readings = replace(ground.readings, values=values, bands=tuple(map(Band.spanning, hertz, hertz)), heights=None)
    draw_map(sj.map_readings(readings, method="kriging", validate=False), tmp_path / "map.png")
    (spectrum,) = (axes for axes in figures[0].axes if axes.get_title() == "Spectrum")
    assert len(spectrum.lines) == 2
    for line in spectrum.lines:
        np.testing.assert_array_equal(line.get_xdata(), [144, 145, 146, np.nan, 432, 433, 434, np.nan, 900, 901])
        np.testing.assert_array_equal(np.isnan(line.get_ydata()), np.isnan(line.get_xdata()))


@pytest.mark.parametrize("across", [0.0002, 0.0006, 0.0015, 0.03])
def test_no_tick_labels_collide_on_a_tall_or_a_wide_site(ground, tmp_path, figures, across):
    draw_map(
        sj.map_readings(ground.readings, extent=(8.0, 46.498, 8.0 + across, 46.502), validate=False),
        tmp_path / "map.png",
    )
    for axis in (each for axes in figures[0].axes[:2] for each in (axes.xaxis, axes.yaxis)):
        low, high = axis.get_view_interval()
        boxes = [
            label.get_window_extent()
            for at, label in zip(axis.get_ticklocs(), axis.get_ticklabels())
            if low <= at <= high
        ]
        assert boxes and not any(first.overlaps(second) for first, second in zip(boxes, boxes[1:]))
