"""``plan_mission``: the planner's orders as a route that keeps its margins and its battery, checked and fenced."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
import shapely

from specarto_jax.ground.placed import Placed
from specarto_jax.ground.projection import Points, Projection, bounds_of
from specarto_jax.logs.bands import Band, default_bands
from specarto_jax.logs.readings import Readings
from specarto_jax.missions.airspace import Airspace
from specarto_jax.missions.battery import Battery, Effort, climb_seconds, length_of
from specarto_jax.missions.defaults import MARGIN_M, WIDTH
from specarto_jax.missions.detours import with_detours
from specarto_jax.missions.fences import fenced_ground, fences_for, with_other_obstacles
from specarto_jax.missions.geography import ON_THE_EDGE_M, Geography, Point, Region, SiteFiles, Way, read_outline
from specarto_jax.missions.mission import Leg, Mission, stops_along
from specarto_jax.missions.piloting import counting_moves
from specarto_jax.missions.reach import Reach, coverage_radius_m
from specarto_jax.missions.straightening import straighten, without_repeats
from specarto_jax.missions.verification import verified
from specarto_jax.missions.ways import Ways, planning_grid
from specarto_jax.pilot import Pilot
from specarto_jax.storage.files import Files
from specarto_jax.survey import RoutePlanner

_USUAL_MOVES, _LEAST_MOVES, _MOST_MOVES = 160, 4, 500
_SLOTS_AT_ONCE = 32  # so that batteries of about one size share their compiled planner
_RETURN_SPACING_M = 2.0  # along the route, at which a failsafe's return is tried
# Nothing is read while planning, so all the search goes into the first route; a turn costs a drone time.
_PLANNER = RoutePlanner(rounds=0, first_rounds=2500, turn_cost=1e-3, hovers=False, heats=(0.0, 0.008))
_MOVES_ACROSS = (60, 25)  # the grid's longer side, at the shortest step and at the longest
_MOST_MOVES_ACROSS = 80  # what is too narrow even for these is left to detours
_BORDER = 0.02  # share of their extent by which an area reaches beyond the readings


def at_nearest_level(readings: Readings, height_m: float) -> Readings:
    nearest = int(np.abs(np.subtract(readings.levels_m or 0, height_m)).argmin())
    return readings.without(readings.level_of() != nearest, "at another height")


def lon_lat_of(home: Sequence[float]) -> tuple[float, float]:
    if not (abs(home[0]) <= 90 and abs(home[1]) <= 180):
        raise ValueError(f"--home {home[0]},{home[1]} is not LATITUDE,LONGITUDE in degrees.")
    return home[1], home[0]


def _check(readings: Readings | None, height_m: float, area: list[Region], crs: str | None) -> None:
    if not 0 < height_m < np.inf:
        raise ValueError(f"--height must be above zero, not {height_m}.")
    if readings is None and not area:
        raise ValueError("With no readings there is nothing to bound the flight. Give --area.")
    if readings is not None and not readings.geographic and crs is None:
        raise ValueError(
            "A mission needs latitude and longitude, but the readings are in metres. Name their system with --crs."
        )


def _about_readings(earlier: Points, home: Point, range_m: float, margin_m: float) -> Any:
    if (away := shapely.box(*bounds_of(earlier, _BORDER)).distance(shapely.Point(home))) > range_m / 2:
        raise ValueError(
            f"--home is {away:,.0f} m from the readings, out of the battery's range. Give it as LATITUDE,LONGITUDE."
        )
    return shapely.box(*bounds_of(np.vstack([earlier, home]), _BORDER)).buffer(max(margin_m, 0) + 1, join_style="mitre")


def _step(ways: Ways, range_m: float) -> int:
    """Return the cells in one move: few enough for the narrow places, if that leaves a lattice of modest size."""
    longest = max(ways.grid.shape)
    usual = round(range_m / ways.grid.cell_m / _USUAL_MOVES)
    least, most = (max(longest // moves, 1) for moves in _MOVES_ACROSS)
    step = int(np.clip(usual, least, most))
    return ways.fit_lattice(step, shortest=max(longest // _MOST_MOVES_ACROSS, 1))


def _pilot(ways: Ways, step: int, range_m: float, bands: int, width: int, known: tuple | None) -> Pilot:
    """It makes as many moves as the range allows, and no more than the area has use for."""
    most = min(_MOST_MOVES, max(ways.open.sum() / step**2, _LEAST_MOVES))
    moves = int(np.clip((range_m - 2 * ways.gate_m) / (step * ways.grid.cell_m), 1, most))
    slots = _SLOTS_AT_ONCE * math.ceil(moves / _SLOTS_AT_ONCE)
    rules = counting_moves(ways.airspace, ways.grid, ways.open, step, bands, width, slots, moves)
    return Pilot(start=ways.gate, planner=_PLANNER, readings=known, **rules)


def _legs(pilot: Pilot, ways: Ways, battery: Battery) -> list[Leg]:
    """Return the planner's route, straightened and with detours to what it left out. Hovers are dropped."""
    orders = pilot.plan()[0]
    moves = [order for order, last in zip(orders, [ways.gate, *(each.cell for each in orders)]) if order.cell != last]
    height = ways.airspace.height_m
    move_m = pilot.config.step * ways.grid.cell_m

    def readings(route: Way) -> np.ndarray:
        """On each leg: one for each move's length."""
        return np.maximum(np.rint(np.hypot(*np.diff(route, axis=0).T) / move_m), 1).astype(int)

    def spare_m(route: Way) -> float:
        effort = battery.effort(route, int(readings(route).sum()))
        return battery.metres_left(effort._replace(seconds=effort.seconds + climb_seconds(height)), height)

    stops = ways.grid.metres(np.reshape([order.cell for order in moves], (-1, 2)))
    route = straighten(stops, ways, move_m, lambda route: spare_m(route) >= 0) if moves else None
    if route is None:
        route = np.vstack([ways.lane, ways.lane[::-1]])
    near_m = coverage_radius_m(ways.roadmap.piece.area, length_of(route) + spare_m(route), move_m)
    near_m += ways.airspace.corner_distance_m
    everywhere = np.arange(len(ways.roadmap.nodes))
    route = without_repeats(with_detours(route, ways, everywhere, near_m, spare_m, fixed_legs=ways.lane_legs))
    if len(route) <= 2 * len(ways.lane) - 1:
        raise ValueError(
            f"No move of {move_m:g} m and back fits the battery and the zones. "
            "Raise --battery or --minutes, or lower --cell-size or --margin."
        )
    planned = [(int(order.bands[0]), int(order.bands[-1])) for order in moves]
    windows = cycle(planned or _even_windows(pilot.config.bands, max(pilot.config.widths)))
    return [Leg(end, [next(windows) for _ in range(n)]) for end, n in zip(route[1:], readings(route))]


def _even_windows(bands: int, width: int) -> list[tuple[int, int]]:
    """Return the first and last band of windows that together cover all the bands."""
    firsts = [min(first, bands - width) for first in range(0, bands, width)]
    return [(first, first + width - 1) for first in firsts]


def return_warning(ways: Ways, places: Way, of_what: str) -> str | None:
    if not (crossing := ways.crossing_returns(places)).any():
        return None
    return (
        f"From {max(crossing.mean(), 0.01):.0%} of {of_what}, a straight failsafe return home would cross a "
        "no-fly zone, a building or ground that is kept clear. Set the autopilot's failsafe to land or hold, or to "
        "plan its return around fences."
    )


def _warnings(ways: Ways, path: Way, battery: Battery, reach: Reach, unfenced: int) -> Iterator[str | None]:
    yield from ways.airspace.geography.warnings
    yield battery.warning
    yield ways.airspace.nearness(ways.home)
    yield from reach.warnings()
    yield return_warning(
        ways, shapely.get_coordinates(shapely.LineString(path).segmentize(_RETURN_SPACING_M)), "the route"
    )
    if unfenced:
        yield f"{unfenced} building(s), hill(s) or hole(s) got no fence, for want of room. The route avoids them."


def plan_mission(
    readings: Readings | None,
    home: tuple[float, float],
    height_m: float,
    battery: Battery,
    *,
    area: Region | Sequence[Region] | None = None,
    no_fly: Files = None,
    buildings: Files = None,
    terrain: Files = None,
    margin_m: float = MARGIN_M,
    bands: Sequence[Band] = (),
    width: int = WIDTH,
    cell_m: float | None = None,
    crs: str | None = None,
) -> Mission:
    """Plan as ``specarto plan`` does. ``home`` is latitude and longitude; ``bands`` counts only without readings."""
    files = SiteFiles.of(area, no_fly, buildings, terrain)
    _check(readings, height_m, files.area, crs)
    lon_lat, climb = np.array(lon_lat_of(home), float), Effort(0, climb_seconds(height_m))
    if (range_m := battery.metres_left(climb, height_m)) <= 0:
        raise ValueError(f"--minutes {battery.minutes:g}, less the reserve, is no more than the climb and the landing.")
    projection = Projection.choose(lon_lat[None], True, crs)
    start, earlier = projection.to_metres(lon_lat[None])[0], np.zeros((0, 2))
    if readings is not None:
        readings = at_nearest_level(readings, height_m)
        of_readings = replace(projection, geographic=readings.geographic, source=crs)
        earlier = of_readings.to_metres(readings.places)
    if files.area:
        outline = read_outline(files.area, projection, lon_lat)
    else:
        outline = _about_readings(earlier, start, range_m, margin_m)
    if not shapely.dwithin(outline, shapely.Point(start), ON_THE_EDGE_M):
        raise ValueError("--home lies outside --area. Give it as LATITUDE,LONGITUDE, or widen the area to hold it.")

    airspace = Airspace(Geography.read(projection, lon_lat, outline, files), height_m, margin_m)
    airspace = airspace.above_home(lon_lat.tolist()).with_ground()
    if readings is not None and readings.relief is not None:
        airspace.check_relief(readings.relief, of_readings, start)
    grid = planning_grid(airspace.geography, cell_m, start)
    # The fences must leave a way from home, and then the ways must keep clear of the fences.
    fences = fences_for(Ways(airspace, grid, start))
    ways = Ways(replace(airspace, fenced=fenced_ground(fences, airspace, start)), grid, start)

    named, known, skipped = tuple(bands or default_bands(None)), None, {}
    if readings is not None:
        placed = Placed.on(grid, readings, earlier)
        named, skipped = readings.bands, placed.readings.skipped
        known = (placed.cells, placed.readings.values) if len(placed.cells) else None
    step = _step(ways, range_m)
    range_m = battery.metres_left(climb, height_m, step * grid.cell_m)
    pilot = _pilot(ways, step, range_m, len(named), width, known)
    legs = _legs(pilot, ways, battery)
    std_share = pilot.std_share_after(grid.cells(np.vstack(stops_along(start, legs))))

    path = np.array([start, *(leg.end for leg in legs)])
    reach = Reach.of(ways, range_m).after(ways, path, earlier, step * grid.cell_m)
    fences, unfenced = with_other_obstacles(fences, airspace, path)
    now = None if known is None else pilot.map()
    mission = Mission(
        grid,
        airspace,
        battery,
        start,
        legs,
        named,
        fences,
        reach,
        earlier,
        None if now is None else np.sqrt((now.std**2).mean(-1)),
        np.where(reach.missed, 1.0, std_share),
        skipped,
        [warning for warning in _warnings(ways, path, battery, reach, unfenced) if warning],
        () if now is None else now.emitters,
    )
    return verified(mission, ways.lane_legs, files)
