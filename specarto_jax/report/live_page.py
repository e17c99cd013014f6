"""A flight as it goes: a page on disk that reloads itself. It has no script, and asks nothing of the network."""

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
from specarto_jax.report.panels import ERROR_COLOURS, PATH_COLOUR, POWER_COLOURS, ground_marks, level_limits
from specarto_jax.storage.files import replacing

RELOAD_S = 2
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

    if (terrain := status.terrain) is not None:
        for kind, shapes in (
            ("area", [terrain.area]),
            ("zone", terrain.zones),
            ("wall", [b.outline for b in terrain.buildings]),
        ):
            for ring in rings(shapes):
                yield f'<polygon class="{kind}" points="{at(*terrain.projection.to_degrees(ring))}"/>'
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


def write_live_page(status: Status, path: Path, finished: bool = False) -> None:
    """Whole or not at all. A ``finished`` page no longer reloads."""
    large, small = _maps(status)
    parts = {
        "reload": "" if finished else f'<meta http-equiv="refresh" content="{RELOAD_S}">',
        "colour": PATH_COLOUR,
        "written": time.strftime("%H:%M:%S") + '. It is over: see <a href="report.html">the report</a>' * finished,
        "status": escape(status.line()),
        "news": "".join(f"<li>{escape(text)}</li>" for text in reversed(status.news)),
        "large": large,
        "small": small,
    }
    with replacing(path) as scratch:
        scratch.write_text(Template(_TEMPLATE.read_text("utf-8")).substitute(parts), "utf-8")
