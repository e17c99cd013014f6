"""The next flight on the ground: the planner's orders as straight legs, inside an area and around no-fly zones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Float

from specarto_jax.ground.areas import building_site, read_areas, touched_cells
from specarto_jax.ground.grid import Grid
from specarto_jax.ground.placed import Placed
from specarto_jax.ground.projection import Bounds, Projection, bounds_of
from specarto_jax.logs.bands import Band, default_bands
from specarto_jax.logs.readings import Readings
from specarto_jax.mapping import Emitter
from specarto_jax.pilot import Order, Pilot
from specarto_jax.survey import RoutePlanner, SurveyConfig

_USUAL_MOVES, _MOST_MOVES, _LONGEST_STEP = 160, 500, 4
_MOST_CELLS = 250_000
# Nothing is read while planning, so all the search goes into the first route; a turn costs a drone time.
_PLANNER = RoutePlanner(rounds=0, first_rounds=2500, turn_cost=1e-3, hovers=False, heats=(0.0, 0.008))


class Leg(NamedTuple):
    end: Float[np.ndarray, " 2"]  # metres
    length_m: float
    energy_j: float
    windows: list[tuple[int, int]]  # first and last band of each reading along it, evenly spaced up to its end


@dataclass(frozen=True)
class Mission:
    grid: Grid
    home: Float[np.ndarray, " 2"]  # metres
    height_m: float
    legs: list[Leg]
    bands: tuple[Band, ...]
    area: Any
    obstacles: list[Any]
    earlier: Float[np.ndarray, "readings 2"]  # metres
    std: Float[np.ndarray, "rows cols"] | None  # now, in dB, if there are readings
    std_share: Float[np.ndarray, "rows cols"]  # of it that is expected to be left afterwards
    skipped: dict[str, int]
    emitters: tuple[Emitter, ...] = ()  # that the readings so far show

    @property
    def path(self) -> Float[np.ndarray, "corners 2"]:
        return np.array([self.home, *(leg.end for leg in self.legs)])

    @property
    def inside(self) -> np.ndarray:
        return _within(self.area, self.grid)

    def summary(self) -> dict[str, Any]:
        weight = self.inside * (1 if self.std is None else self.std**2)
        left = float(np.sqrt((weight * self.std_share**2).sum() / max(weight.sum(), 1e-30)))
        return {
            "legs": len(self.legs),
            "length_m": round(sum(leg.length_m for leg in self.legs), 1),
            "energy_j": round(sum(leg.energy_j for leg in self.legs), 1),
            "readings": sum(len(leg.windows) for leg in self.legs),
            "expected_std_fall": round(1 - left, 3),
            "skipped": self.skipped,
        }


def _legs(orders: list[Order], home: tuple[int, int], grid: Grid, config: SurveyConfig) -> list[Leg]:
    """Straight runs merged. Hovers are left out: a mission has no use for them."""
    cells = np.array([home, *(order.cell for order in orders)])
    moves = [(tuple(step), order) for step, order in zip(np.diff(cells, axis=0), orders) if step.any()]
    legs = []
    for _, run in groupby(moves, key=lambda move: move[0]):
        along = [order for _, order in run]
        energy = sum(config.move_j + config.sensing_j(len(order.bands)) for order in along)
        windows = [(int(order.bands[0]), int(order.bands[-1])) for order in along]
        legs.append(
            Leg(grid.metres(np.array([along[-1].cell]))[0], len(along) * config.step * grid.cell_m, energy, windows)
        )
    return legs


def _within(area: Any, grid: Grid) -> np.ndarray:
    return shapely.intersects_xy(area.buffer(1e-3), *np.meshgrid(grid.x, grid.y))


def _closed_cells(area: Any, obstacles: list[Any], grid: Grid) -> np.ndarray:
    """Moves join cell centres. Between two centres inside the area, only a bay or a hole in it can be in the way."""
    return ~_within(area, grid) | touched_cells([area.convex_hull.difference(area).buffer(-1e-3), *obstacles], grid)


def _at_nearest_level(readings: Readings, height_m: float) -> Readings:
    nearest = int(np.abs(np.subtract(readings.levels_m or 0, height_m)).argmin())
    return readings.without(readings.level_of() != nearest, "at another height")


def plan_mission(
    readings: Readings | None,
    home: tuple[float, float],
    height_m: float,
    battery_j: float,
    *,
    area: Path | Bounds | None = None,
    no_fly: Path | None = None,
    buildings: Path | None = None,
    bands: Sequence[Band] = (),
    width: int = 8,
    fly_j_per_m: float = 6.0,
    sense_j: float = 5.0,
    cell_m: float | None = None,
    crs: str | None = None,
) -> Mission:
    """Plan as ``specarto plan`` does. ``home`` is latitude and longitude; ``bands`` counts only without readings."""
    for name, value in (("height", height_m), ("battery", battery_j), ("fly-cost", fly_j_per_m)):
        if not 0 < value < np.inf:
            raise ValueError(f"--{name} must be above zero, not {value}.")
    if not (abs(home[0]) <= 90 and abs(home[1]) <= 180):
        raise ValueError(f"--home {home[0]},{home[1]} is not LATITUDE,LONGITUDE in degrees.")
    if readings is None and area is None:
        raise ValueError("With no readings there is nothing to bound the flight. Give --area.")
    if readings is not None and not readings.geographic and crs is None:
        raise ValueError(
            "A mission needs latitude and longitude, but the readings are in metres. Name their system with --crs."
        )
    lon_lat = np.array([home[::-1]], float)
    projection = Projection.choose(lon_lat, True, crs)
    start, earlier = projection.to_metres(lon_lat)[0], np.zeros((0, 2))
    if readings is not None:
        readings = _at_nearest_level(readings, height_m)
        earlier = replace(projection, geographic=readings.geographic, source=crs).to_metres(readings.places)
    if isinstance(area, Path):
        outline = shapely.union_all([part.outline for part in read_areas(area, projection)])
    elif area is not None:
        projection.bounds(area)
        outline = shapely.transform(shapely.box(*area), projection.to_metres)
    else:
        if (
            away := shapely.box(*bounds_of(earlier, 0.02)).distance(shapely.Point(start))
        ) > battery_j / fly_j_per_m / 2:
            raise ValueError(
                f"--home is {away:,.0f} m from the readings, out of the battery's range. Give it as LATITUDE,LONGITUDE."
            )
        outline = shapely.box(*bounds_of(np.vstack([earlier, start]), 0.02))
    if not outline.buffer(1e-3).intersects(shapely.Point(start)):
        raise ValueError("--home lies outside --area. Give it as LATITUDE,LONGITUDE, or widen the area to hold it.")

    grid = Grid.over(projection, outline.bounds, cell_m, anchor=start)
    if grid.shape[0] * grid.shape[1] > _MOST_CELLS:
        raise ValueError(
            f"{grid.shape} cells are more than the {_MOST_CELLS:,} that can be planned on. Use a larger --cell-size."
        )
    blocks = read_areas(buildings, projection)
    obstacles = [zone.outline for zone in read_areas(no_fly, projection)] + [
        b.outline for b in blocks if b.height_m >= height_m
    ]
    closed, (row, col) = (
        _closed_cells(outline, obstacles, grid),
        np.rint(grid.cells(start[None])[0]).astype(int).tolist(),
    )
    if closed[row, col]:
        raise ValueError(
            f"--home is in, or within {grid.cell_m:g} m of, a no-fly zone, a building or a gap in the area. Move it."
        )

    named, known, skipped = tuple(bands or default_bands(None)), None, {}
    if readings is not None:
        placed = Placed.on(grid, readings, earlier)
        readings, cells = placed.readings, placed.cells
        named, known, skipped = readings.bands, (cells, readings.values) if len(cells) else None, readings.skipped
    range_cells, longest = battery_j / fly_j_per_m / grid.cell_m, max(grid.shape)
    step = int(
        np.clip(round(range_cells / _USUAL_MOVES), max(longest // 60, 1), max(longest * _LONGEST_STEP // 100, 1))
    )
    pilot = Pilot(
        grid.shape,
        len(named),
        (row, col),
        no_fly=closed,
        planner=_PLANNER,
        scale="db",
        readings=known,
        **building_site(blocks, grid, height_m),
        step=step,
        widths=(min(width, len(named)),),
        horizon=int(min(range_cells / step + 1, _MOST_MOVES, max((~closed).sum() / step**2, 4))),
        energy_j=battery_j,
        fly_j=fly_j_per_m * grid.cell_m,
        sense_j=sense_j,
        return_home=True,
    )
    orders, std_share = pilot.plan()
    if not (legs := _legs(orders, (row, col), grid, pilot.config)):
        raise ValueError(
            f"No move of {step * grid.cell_m:g} m and back fits the battery and the zones. "
            "Raise --battery or lower --cell-size."
        )
    now = None if known is None else pilot.map()
    std, emitters = (None, ()) if now is None else (np.sqrt((now.std**2).mean(-1)), now.emitters)
    return Mission(grid, start, height_m, legs, named, outline, obstacles, earlier, std, std_share, skipped, emitters)
