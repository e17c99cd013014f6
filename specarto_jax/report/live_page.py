"""A flight as it goes: a page on disk that reloads itself. It asks nothing of the network."""

from __future__ import annotations

import base64
import io
import time
from collections.abc import Iterator
from html import escape
from pathlib import Path
from string import Template

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from PIL import Image

from specarto_jax.ground.areas import rings
from specarto_jax.ground.grid import Grid
from specarto_jax.live.news import Status
from specarto_jax.logs.sampling import strided
from specarto_jax.mapping import Result
from specarto_jax.missions.geography import polygons_of
from specarto_jax.report.panels import ERROR_COLOURS, PATH_COLOUR, POWER_COLOURS, ground_marks, level_limits
from specarto_jax.storage.files import replacing
from specarto_jax.storage.outputs import not_ours

RELOAD_S = 2
_STALE_AFTER_S = 8
_MARK = b"<title>Live survey</title>"
_MARK_WITHIN_BYTES = 1000
_MOST_TRACK_POINTS, _MOST_BANDS = 800, 12
_TEMPLATE = Path(__file__).parent / "web" / "live.html"


def _image(colours: np.ndarray) -> str:
    Image.fromarray(colours).save(file := io.BytesIO(), "PNG", compress_level=1)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _points(metres: Float[np.ndarray, "points 2"], grid: Grid) -> str:
    """In cells from the north-west corner."""
    cells = grid.cells(metres) + 0.5
    return " ".join(f"{col:.1f},{grid.shape[0] - row:.1f}" for row, col in cells.tolist())


def _flight(status: Status, grid: Grid) -> Iterator[str]:
    def at(*degrees: tuple[float, ...]) -> str:
        return _points(grid.projection.from_degrees(np.array(degrees)), grid)

    if (airspace := status.airspace) is not None:
        geography = airspace.geography
        outlines = {
            "area": [geography.area],
            "wall": [building.outline for building in geography.buildings],
            "zone": list(airspace.each_obstacle),
        }
        for kind, shapes in outlines.items():
            for polygon in (part for shape in shapes for part in polygons_of(shape)):
                loops = (at(*geography.projection.to_degrees(ring)) for ring in rings([polygon]))
                yield f'<path class="{kind}" d="{"".join(f"M{loop}Z" for loop in loops)}"/>'
    if some := strided(status.readings, _MOST_TRACK_POINTS):
        yield f'<polyline class="track" points="{at(*(each.fix.lon_lat for each in some))}"/>'
    if (fix := status.telemetry.fix) is not None:
        if status.target is not None:
            yield f'<polyline class="aim" points="{at(fix.lon_lat, (status.target.lon, status.target.lat))}"/>'
        yield f'<polyline class="drone" points="{at(fix.lon_lat, fix.lon_lat)}"/>'


def _circles(result: Result, grid: Grid, band: int | None) -> Iterator[str]:
    for x, y, radius, _ in ground_marks(result.emitters, grid, band):
        right, down = _points(np.array([(x, y)]), grid).split(",")
        yield f'<circle cx="{right}" cy="{down}" r="{min(radius / grid.cell_m, 1e4):.1f}"/>'


def _panel(
    title: str, values: Float[np.ndarray, "rows cols"], colours: str, limits: tuple[float, float], marks: str
) -> str:
    (low, high), (rows, cols), palette = limits, values.shape, colormaps[colours]
    picture = _image(palette((values[::-1] - low) / (high - low + 1e-9), bytes=True))
    ramp = _image(palette(np.linspace(0, 1, 64)[None], bytes=True))
    return (
        f'<figure><figcaption>{escape(title)}</figcaption><svg viewBox="0 0 {cols} {rows}" role="img">'
        f'<image href="{picture}" width="{cols}" height="{rows}"/>{marks}</svg>'
        f'<p class="scale">{low:.0f}<img src="{ramp}" alt="to">{high:.0f} dB</p></figure>'
    )


def _levels(values: np.ndarray) -> tuple[float, float]:
    limits = level_limits(values)
    return limits["vmin"], limits["vmax"]


def _maps(status: Status) -> tuple[str, str]:
    """The two large panels, and a small one for each of the bands that vary most."""
    if status.map is None:
        return "<p>The map appears once there are readings from the air.</p>", ""
    grid, result = status.map
    strongest, error = result.mean.max(-1), np.sqrt((result.std**2).mean(-1))
    flight, circles = "".join(_flight(status, grid)), "".join(_circles(result, grid, None))
    across = f"{grid.shape[1] * grid.cell_m:,.0f} m across, north up"
    large = _panel(
        f"Strongest band, and emitters ({across})", strongest, POWER_COLOURS, _levels(strongest), flight + circles
    )
    large += _panel("Standard error, RMS over bands", error, ERROR_COLOURS, (0, np.ceil(error.max())), flight)
    small = []
    for band in np.sort(np.argsort(-np.ptp(result.mean, (0, 1)))[:_MOST_BANDS]).tolist():
        values, marks = result.mean[..., band], "".join(_circles(result, grid, band))
        small.append(_panel(status.bands[band].name, values, POWER_COLOURS, _levels(values), marks))
    return large, "".join(small)


def check_live_page(path: Path) -> None:
    """Raise ``ValueError`` if a file of this name is there that is not a live page."""
    if path.exists():
        with path.open("rb") as file:
            if _MARK not in file.read(_MARK_WITHIN_BYTES):
                raise not_ours(path)


def write_live_page(status: Status, path: Path, finished: bool = False, has_report: bool = False) -> None:
    """Write the page whole or not at all. A ``finished`` page no longer reloads, and does not go stale."""
    large, small = _maps(status)
    ending = '. It is over: see <a href="report.html">the report</a>' if has_report else ". It is over"
    parts = {
        "reload": "" if finished else f'<meta http-equiv="refresh" content="{RELOAD_S}">',
        "stale_after_s": "Infinity" if finished else _STALE_AFTER_S,
        "written_s": time.time(),
        "colour": PATH_COLOUR,
        "urgency": "urgent" if status.urgent else "routine",
        "action": escape(status.action()),
        "written": time.strftime("%H:%M:%S") + (ending if finished else ""),
        "status": escape(status.line()),
        "latest": escape(status.news[-1]) if status.news else "",
        "news": "".join(f"<li>{escape(text)}</li>" for text in reversed(status.news[:-1])),
        "large": large,
        "small": small,
    }
    with replacing(path) as scratch:
        scratch.write_text(Template(_TEMPLATE.read_text("utf-8")).substitute(parts), "utf-8")
