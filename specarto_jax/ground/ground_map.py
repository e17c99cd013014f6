"""A map on the ground, from readings: the grid, the reconstruction, what is unknown, and the cross-validated error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import distance_transform_edt

from specarto_jax.ground.grid import Bounds, Grid, Projection, bounds_of
from specarto_jax.logs.reading import Readings
from specarto_jax.mapping import Emitter, Result, reconstruct
from specarto_jax.mapping.validation import cross_validate
from specarto_jax.registry import DEFAULT_METHOD, get_method

MOST_ENTRIES = 50_000_000  # cells × bands
_MARGIN = 0.02
_KNOWN_SHARE = 0.15  # of the readings' extent: how far from one the map is still shown
_FARTHEST_TRANSMITTER_M = 200_000  # beyond the radio horizon of any drone
_FEW_BANDS, _MANY_BAND_CAPACITY = 4, 512


@dataclass(frozen=True)
class GroundMap:
    readings: Readings
    grid: Grid
    cells: Float[np.ndarray, "readings 2"]
    result: Result
    known: Bool[np.ndarray, "rows cols"]  # near a reading and not in a building
    method: str
    errors_db: dict[str, float]  # cross-validated RMSE by method; empty if the readings are too few
    outlines: dict[str, list[np.ndarray]] = field(default_factory=dict)  # of buildings and no-fly areas, in metres

    @property
    def power(self) -> Float[np.ndarray, "rows cols bands"]:
        """NaN where the map is not known."""
        return np.where(self.known[..., None], self.result.mean, np.float32("nan"))

    @property
    def strongest_band(self) -> int:
        return int(self.result.mean[self.known].max(0).argmax())

    def emitters(self) -> list[dict[str, Any]]:
        """Strongest first. ``radius_m`` is zero for a named transmitter, and ``None`` if the method gives none."""
        return [self._described(emitter) for emitter in self.result.emitters]

    def _described(self, emitter: Emitter) -> dict[str, Any]:
        place, bands = self.grid.metres(np.array([emitter.position])), self.readings.bands
        entry: dict[str, Any] = {"x_m": round(place[0, 0], 1), "y_m": round(place[0, 1], 1)}
        if self.grid.projection.crs is not None:
            entry["lon"], entry["lat"] = self.grid.projection.to_degrees(place)[0].round(6).tolist()
        strongest = max(emitter.bands or range(len(bands)), key=lambda band: emitter.spectrum[band])
        return entry | {
            "radius_m": math.ceil(10 * emitter.radius * self.grid.cell_m) / 10 if emitter.radius < math.inf else None,
            "bands": [bands[band].name for band in emitter.bands],
            "strongest_band": bands[strongest].name,
            "peak_db": round(float(emitter.field[self.known].max() + emitter.spectrum[strongest]), 1),
        }

    def summary(self) -> dict[str, Any]:
        crs = self.grid.projection.crs
        return {
            "method": self.method,
            "readings": len(self.cells),
            "bands": len(self.readings.bands),
            "unit": self.readings.unit,
            "shape": list(self.grid.shape),
            "cell_m": self.grid.cell_m,
            "crs": None if crs is None else crs.to_string(),
            "cv_rmse_db": self.errors_db.get(self.method),
            "kriging_cv_rmse_db": self.errors_db.get("kriging"),
            "noise_db": round(self.result.noise, 3),
            "emitters": self.emitters(),
            "skipped": self.readings.skipped,
            "notes": list(self.readings.notes),
        }


def on_grid(readings: Readings, metres: np.ndarray, grid: Grid) -> tuple[Readings, Float[np.ndarray, "readings 2"]]:
    """The readings that lie on the grid, with the rest counted, and their cells."""
    if (inside := grid.holds(cells := grid.cells(metres))).all():
        return readings, cells
    skipped = readings.skipped | {"outside the extent": int((~inside).sum())}
    return replace(readings, places=readings.places[inside], values=readings.values[inside], skipped=skipped), cells[
        inside
    ]


def _near_readings(cells: np.ndarray, grid: Grid, reach_m: float | None) -> Bool[np.ndarray, "rows cols"]:
    empty = np.ones(grid.shape, bool)
    empty[tuple(np.clip(np.rint(cells[:, axis]).astype(int), 0, grid.shape[axis] - 1) for axis in (0, 1))] = False
    extent = max(np.ptp(cells[:, 0]), np.ptp(cells[:, 1]))
    return distance_transform_edt(empty) <= (
        max(_KNOWN_SHARE * extent, 3) if reach_m is None else reach_m / grid.cell_m
    )


def _transmitter_cells(
    transmitters: Sequence[Sequence[float]], grid: Grid, height_m: float | None
) -> Float[np.ndarray, "transmitters 3"]:
    """Row, column, and cells above or below the flight; NaN if that is not known."""
    rows, in_degrees = [], grid.projection.crs is not None
    for given in transmitters:
        if np.ndim(given) != 1 or len(given) not in (2, 3) or not np.isfinite(given).all():
            raise ValueError(f"--transmitter takes LAT,LON or LAT,LON,HEIGHT for each, not {given!r}.")
        text, place = ",".join(f"{number:g}" for number in given), np.array([given[:2]], float)
        if in_degrees and not (abs(given[0]) <= 90 and abs(given[1]) <= 180):
            raise ValueError(f"--transmitter {text} is not LAT,LON in degrees.")
        cell = grid.cells(grid.projection.from_degrees(place[:, ::-1]) if in_degrees else place)[0]
        if (away := np.hypot(*(cell - np.array(grid.shape) / 2)) * grid.cell_m) > _FARTHEST_TRANSMITTER_M:
            order = "latitude before longitude" if in_degrees else "x and y in the log's metres"
            raise ValueError(f"--transmitter {text} is {away / 1000:,.0f} km from the readings. Give {order}.")
        apart = math.nan if height_m is None or len(given) < 3 else (given[2] - height_m) / grid.cell_m
        rows.append((*cell, apart))
    return np.array(rows)


def map_readings(
    readings: Readings,
    *,
    method: str | None = None,
    weights: Path | None = None,
    emitters: int | None = None,
    crs: str | None = None,
    extent: Bounds | None = None,
    cell_m: float | None = None,
    reach_m: float | None = None,
    buildings: Path | None = None,
    no_fly: Path | None = None,
    height_m: float | None = None,
    transmitters: Sequence[Sequence[float]] = (),
) -> GroundMap:
    """Map readings as ``specarto map`` does. The arguments are its options.

    Each of ``transmitters`` is a latitude, a longitude and perhaps a height in metres. For readings in metres with no
    ``crs``, it is x and y.
    """
    projection = Projection.choose(readings.places, readings.geographic, crs)
    metres, bands = projection.to_metres(readings.places), len(readings.bands)
    grid = Grid.over(projection, projection.bounds(extent) if extent else bounds_of(metres, _MARGIN), cell_m)
    if grid.shape[0] * grid.shape[1] * bands > MOST_ENTRIES:
        raise ValueError(
            f"{grid.shape} cells of {bands} bands pass {MOST_ENTRIES:,} entries. "
            "Use a larger --cell-size or fewer --bands."
        )
    readings, cells = on_grid(readings, metres, grid)
    if not len(cells):
        raise ValueError("No reading lies within --extent. Give west,south,east,north in the unit of the positions.")

    site: dict[str, Any] = {}
    outlines = {}
    if buildings or no_fly:
        from specarto_jax.ground.areas import building_site, read_areas, rings

        blocks, zones = read_areas(buildings, projection), read_areas(no_fly, projection)
        site = building_site(blocks, grid, height_m)
        outlines = {"buildings": rings([b.outline for b in blocks]), "no_fly": rings([z.outline for z in zones])}
    if not (known := _near_readings(cells, grid, reach_m) & site.get("valid", True)).any():
        raise ValueError(
            "Every reading lies inside a building. For a flight over the roofs, give heights and --height."
        )

    name = method or DEFAULT_METHOD
    methods = {"kriging": get_method("kriging"), name: get_method(name, weights=weights, emitters=emitters)}
    if bands > _FEW_BANDS:
        methods = {key: each.replace(capacity=min(each.capacity, _MANY_BAND_CAPACITY)) for key, each in methods.items()}
    if len(transmitters):
        site["transmitters"] = _transmitter_cells(transmitters, grid, height_m)
        if height_m is None and any(len(each) > 2 for each in transmitters):
            note = "A transmitter's height is of use only beside the flight's, so it was fitted. Give --height."
            readings = replace(readings, notes=(*readings.notes, note))
    result = reconstruct(cells, readings.values, grid.shape, scale="db", method=methods[name], **site)
    errors = cross_validate(cells, readings.values, grid.shape, methods, scale="db", **site)
    return GroundMap(readings, grid, cells, result, known, name, {k: round(e, 3) for k, e in errors.items()}, outlines)
