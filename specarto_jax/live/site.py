"""The ground of a live flight, before its height and its home are known."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from specarto_jax.ground.areas import read_polygons
from specarto_jax.ground.projection import Bounds, Points, Projection
from specarto_jax.logs.positions import wrapped
from specarto_jax.logs.readings import Readings
from specarto_jax.logs.sampling import strided
from specarto_jax.missions.airspace import Airspace
from specarto_jax.missions.battery import Battery, Effort
from specarto_jax.missions.geography import Geography, Point, Region, SiteFiles, read_outline
from specarto_jax.missions.planning import lon_lat_of, return_warning
from specarto_jax.missions.reach import Reach
from specarto_jax.missions.ways import Ways, planning_grid

_INWARD_M = 2.0  # of targets beyond the margins, for a drone that does not keep to its line
_DRIFT_M = 1.0  # that a side wind carries it on before a new target takes hold
_GPS_M = 5.0  # by which a drone on the area's edge may seem to be outside it
_RETURNS_TRIED = 400
_USUAL_HEIGHT_M = 30.0  # for the range and the step, before the hand-over
_ABOVE_ALL_M = 1e9  # no roof of known height is in the way up there
_INSIDE_M = 0.1  # by which a home on the area's edge is moved in


def _corner_of(area: Region) -> Point:
    if not isinstance(area, Path):
        corner = np.array(area[:2], float)
    elif parts := read_polygons(area):
        corner = shapely.get_coordinates(parts[0].outline)[0]
    else:
        raise ValueError(f"{area} holds no polygon.")
    if not (np.abs(corner) <= (360, 90)).all():
        raise ValueError("--area is not in longitude and latitude. Export it in WGS 84, or with its .prj.")
    return corner


class FlightSite:
    """``home`` is a latitude and a longitude, if the flight is not to end over the autopilot's."""

    def __init__(self, files: SiteFiles, margin_m: float, cell_m: float | None, home: Sequence[float] | None) -> None:
        corner = _corner_of(files.area[0])
        projection = Projection.choose(corner[None], True)
        if not (outline := read_outline(files.area, projection, corner)).area:
            raise ValueError("--area covers no ground.")
        self.geography = Geography.read(projection, corner, outline, files)
        self.grid = planning_grid(self.geography, cell_m)
        self.home = None if home is None else lon_lat_of(home)
        self.above_all = Airspace(self.geography, _ABOVE_ALL_M, margin_m, drift_m=_DRIFT_M).with_ground()
        self._airspace_at = lru_cache(1)(self._airspace)

    def _airspace(self, height_m: float, take_off: tuple[float, float] | None) -> Airspace:
        airspace = replace(self.above_all, height_m=height_m)
        return airspace if take_off is None else airspace.above_home(take_off)

    @property
    def extent(self) -> Bounds:
        """In degrees."""
        lons, lats = self.geography.projection.to_degrees(shapely.get_coordinates(self.geography.area)).T
        east = wrapped(lons - lons[0])
        return lons[east.argmin()], lats.min(), lons[east.argmax()], lats.max()

    @property
    def lowest(self) -> Airspace:
        """With every building in the way."""
        return replace(self.above_all, height_m=0.0)

    def metres(self, lon_lat: Sequence[float]) -> Point:
        return self.geography.projection.to_metres(np.array([lon_lat], float))[0]

    def degrees(self, place: Point) -> tuple[float, float]:
        lon, lat = self.geography.projection.to_degrees(place[None])[0].tolist()
        return lon, lat

    def holds_any(self, lon_lat: Points) -> bool:
        """Whether any of these places lies within the area's bounding box."""
        west, south, east, north = self.extent
        within_longitudes = (lon_lat[:, 0] - west) % 360 <= (east - west) % 360
        return bool((within_longitudes & (lon_lat[:, 1] >= south) & (lon_lat[:, 1] <= north)).any())

    def _outside_m(self, place: Point) -> float:
        return float(self.geography.area.distance(shapely.Point(place)))

    def check_hand_over(self, place: Point) -> None:
        if self._outside_m(place) > _GPS_M:
            raise ValueError("the drone is outside --area. Fly into it.")
        if obstacle := self.above_all.obstacle_near(place):
            raise ValueError(f"the drone is over {obstacle}. Fly out of it.")

    def ways(self, home: Point, height_m: float | None = None, take_off: tuple[float, float] | None = None) -> Ways:
        """Heights count from the ground at ``take_off``, the longitude and latitude of the autopilot's own home."""
        if height_m is not None and take_off is None and self.geography.terrain is not None:
            raise ValueError("the autopilot has not said where its home is, so its height above the ground is unknown.")
        if (away := self._outside_m(home)) > _GPS_M:
            raise ValueError(
                f"Home is {away:,.0f} m outside --area. Widen the area, or name a place in it with --home."
            )
        if away:
            inward = shapely.shortest_line(self.geography.area.buffer(-_INSIDE_M), shapely.Point(home))
            home = shapely.get_coordinates(inward)[0]
        airspace = self._airspace_at(height_m or _ABOVE_ALL_M, take_off)
        return Ways(airspace, self.grid, home, _INWARD_M)

    def fitting_step(self, longest: int, height_m: float | None) -> int:
        """The longest whose moves get through the narrow places. It is compiled in, before home is known."""
        airspace = self._airspace_at(height_m or _USUAL_HEIGHT_M, None)
        # With no room at this height, the hand-over says so if there is none at its own.
        if airspace.free.is_empty:
            return longest
        widest = shapely.get_coordinates(shapely.maximum_inscribed_circle(airspace.free))[0]
        try:
            return Ways(airspace, self.grid, widest, _INWARD_M).fit_lattice(longest)
        except ValueError:
            return longest

    def warnings(self, ways: Ways, range_m: float) -> Iterator[str]:
        cells = np.argwhere(ways.open)
        crossing = return_warning(ways, self.grid.metres(strided(cells, _RETURNS_TRIED)), "the area")
        unreached = Reach.of(ways, range_m).warnings()
        yield from filter(None, [ways.airspace.nearness(ways.home), *unreached, crossing])


class Brief(NamedTuple):
    """What the user asked for."""

    site: FlightSite
    battery: Battery
    height_m: float | None
    earlier: Readings | None = None  # from logs that were named

    def ways(self, home: Point, height_m: float | None, take_off: tuple[float, float] | None) -> Ways:
        """Return the site's ways, unless the earlier logs show ground that is too high."""
        ways = self.site.ways(home, height_m, take_off)
        if self.earlier is not None and self.earlier.relief is not None:
            datum = home if take_off is None else self.site.metres(take_off)
            ways.airspace.check_relief(self.earlier.relief, self.site.geography.projection, datum)
        return ways

    @property
    def range_m(self) -> float:
        return self.battery.metres_left(Effort(0, 0), self.height_m or _USUAL_HEIGHT_M)
