"""Fences that an autopilot has room for: one about the area, and others that cover every zone in it.

They are drawn in a plane that is linear in degrees, since that is where an autopilot takes their edges as straight.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely

from specarto_jax.ground.areas import projected
from specarto_jax.logs.positions import METRES_PER_DEGREE, wrapped
from specarto_jax.missions.airspace import FENCE_CLEARANCE_M, Airspace, line
from specarto_jax.missions.geography import Point, polygons_of
from specarto_jax.missions.ways import Ways

MOST_VERTICES = 64  # in all: PX4's room. ArduCopter on a Pixhawk has 70
_PIECE_M = 100.0  # of an edge, that is straight in both planes
_FIRST_TOLERANCE_M, _FEW_VERTICES = 0.05, 24  # an outline is first thinned to this many, or a few of its features
_SPARED_SHARE = 0.9  # of the room beside the way from home, that no fence may take
_NEIGHBOURS = 5  # with which a fence may be merged


class Fences(NamedTuple):
    """Polygons without holes, in longitude and latitude."""

    inclusion: Any
    exclusions: list[Any]

    @property
    def vertices(self) -> int:
        return sum(_count(polygon) for polygon in (self.inclusion, *self.exclusions))


class _Plane(NamedTuple):
    """About metres from home."""

    airspace: Airspace
    home: Point  # in degrees

    @property
    def scale(self) -> np.ndarray:
        return METRES_PER_DEGREE * np.array([np.cos(np.radians(self.home[1])), 1])

    def of(self, shape: Any) -> Any:
        def move(metres: np.ndarray) -> np.ndarray:
            east, north = (self.airspace.geography.projection.to_degrees(metres) - self.home).T
            return np.stack([wrapped(east), north], 1) * self.scale

        return shapely.make_valid(shapely.transform(shapely.segmentize(shape, _PIECE_M), move))

    def in_degrees(self, shape: Any) -> Any:
        return shapely.transform(shape, lambda points: points / self.scale + self.home)


def _count(polygon: Any) -> int:
    return len(polygon.exterior.coords) - 1


def _thinned(polygon: Any, spared: Any) -> Any:
    """A polygon of fewer corners about this one, without its holes."""
    polygon, tolerance = shapely.Polygon(polygon.exterior), _FIRST_TOLERANCE_M
    best = polygon
    while tolerance < polygon.length / 100:
        wider = polygon.simplify(tolerance).buffer(2 * tolerance, join_style="mitre", mitre_limit=1000)
        if (wider := shapely.Polygon(wider.exterior)).intersects(spared):
            break
        best = wider if wider.covers(polygon) else best
        if best is wider and _count(best) <= _FEW_VERTICES:
            break
        tolerance *= 2
    return best


def _opened(polygon: Any) -> list[Any]:
    """A fence has no holes. One is filled, unless home is in it: then the polygon is cut in two about it."""
    if not shapely.Polygon(polygon.exterior).intersects(shapely.Point(0, 0)):
        return [polygon]
    west, south, east, north = polygon.bounds
    halves = shapely.box(west, south, 0, north), shapely.box(0, south, east, north)
    return [part for half in halves for part in polygons_of(polygon.intersection(half))]


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


def _with_a_corner_less(polygon: Any) -> Iterator[Any]:
    """Each covers it, the least grown first: a dent is filled, or an edge's two neighbours run on until they meet."""
    corners = shapely.get_coordinates(shapely.geometry.polygon.orient(polygon).exterior)[:-1]
    edge = np.roll(corners, -1, 0) - corners
    before, after = np.roll(edge, 1, 0), np.roll(edge, -1, 0)
    dent, closing = -_cross(before, edge), _cross(before, after)
    run = np.where(closing > 1e-9, _cross(edge, after) / np.maximum(closing, 1e-9), -1)
    growth = np.where(dent >= 0, dent, np.where(run >= 0, -dent * run, np.inf))
    for index in np.argsort(growth)[: np.isfinite(growth).sum() * (len(corners) > 3)]:
        moved = corners.copy()
        moved[index] += before[index] * run[index] * (dent[index] < 0)
        yield shapely.Polygon(np.delete(moved, (index + (dent[index] < 0)) % len(corners), 0))


class _Change(NamedTuple):
    cost: float  # square metres for each vertex saved
    old: tuple[Any, ...]
    new: Any


def _cheapest_cut(polygon: Any, spared: Any) -> list[_Change]:
    fewer = next((each for each in _with_a_corner_less(polygon) if each.is_valid and not each.intersects(spared)), None)
    return [] if fewer is None else [_Change(fewer.area - polygon.area, (polygon,), fewer)]


def _mergers(polygon: Any, others: list[Any], spared: Any) -> Iterator[_Change]:
    for index in np.argsort(shapely.distance(polygon, np.array(others, object)))[:_NEIGHBOURS]:
        hull = shapely.multipolygons(pair := (polygon, others[index])).convex_hull
        if not hull.intersects(spared):
            saved = max(sum(map(_count, pair)) - _count(hull), 0.5)
            yield _Change((hull.area - pair[0].area - pair[1].area) / saved, pair, hull)


def _reduced(inclusion: Any, exclusions: list[Any], spared: Any) -> tuple[Any, list[Any]] | None:
    """Grow the polygons, by as little as can be at each step, until they have few enough corners together."""
    changes, nowhere = [], shapely.Polygon()
    for index, polygon in enumerate(exclusions):
        changes += [*_cheapest_cut(polygon, spared), *_mergers(polygon, exclusions[:index], spared)]
    while _count(inclusion) + sum(map(_count, exclusions)) > MOST_VERTICES:
        if not (choices := changes + _cheapest_cut(inclusion, nowhere)):
            return None
        _, old, new = min(choices, key=lambda change: change.cost)
        if old[0] is inclusion:
            inclusion = new
            continue
        gone = set(map(id, old))
        exclusions = [each for each in exclusions if id(each) not in gone]
        changes = [change for change in changes if gone.isdisjoint(map(id, change.old))]
        changes += [*_cheapest_cut(new, spared), *_mergers(new, exclusions, spared)]
        exclusions.append(new)
    return inclusion, exclusions


def _plane(airspace: Airspace, home: Point) -> _Plane:
    return _Plane(airspace, airspace.geography.projection.to_degrees(home[None])[0])


def fences_for(ways: Ways) -> Fences:
    """They spare the way from home into the open, or else as far as the first cell.

    Autopilots disagree on what several inclusion fences mean, so an area of several parts gets one about all.
    """
    airspace, geography = ways.airspace, ways.airspace.geography
    plane, origin = _plane(airspace, ways.home), shapely.Point(0, 0)
    area = plane.of(geography.area)
    outer = area.buffer(FENCE_CLEARANCE_M * (area.boundary.distance(origin) < FENCE_CLEARANCE_M), join_style="mitre")
    inclusion = _thinned(outer if outer.geom_type == "Polygon" else outer.convex_hull, shapely.Polygon())

    window = shapely.envelope(geography.area.buffer(geography.area.length**0.5 + 3 * FENCE_CLEARANCE_M))
    zones = plane.of(shapely.union_all(shapely.intersection(np.array(geography.zones, object), window)))
    for way in (ways.into_the_open, ways.to_gate):
        legs = np.array([plane.of(leg) for leg in line(way[:-1], way[1:])])
        room = np.fmin(_SPARED_SHARE * shapely.distance(zones, legs), airspace.margin_m + 2 * FENCE_CLEARANCE_M)
        spared = shapely.union_all(shapely.buffer(legs, room))
        exclusions = [_thinned(part, spared) for zone in polygons_of(zones) for part in _opened(zone)]
        if (found := _reduced(inclusion, exclusions, spared)) is not None:
            return Fences(plane.in_degrees(found[0]), [plane.in_degrees(each) for each in found[1]])
    raise ValueError(f"The zones about home cannot be fenced with {MOST_VERTICES} vertices. Simplify --no-fly.")


def fenced_ground(fences: Fences, airspace: Airspace, home: Point) -> Any:
    """What the exclusion fences cover, in metres."""
    shapes = projected(fences.exclusions, airspace.geography.projection, _plane(airspace, home).home)
    return shapely.union_all(shapes) if shapes else shapely.Polygon()


def with_other_obstacles(fences: Fences, airspace: Airspace, route: np.ndarray) -> tuple[Fences, int]:
    """Add fences about tall buildings, closed ground and the area's holes, and count those that find no room.

    The nearest to the route come first.
    """
    plane, area = _plane(airspace, route[0]), airspace.geography.area
    holes = [shapely.Polygon(ring) for part in polygons_of(area) for ring in part.interiors]
    buildings = [each for each in airspace.tall if each.intersects(area)]
    ground = [each.intersection(area) for each in airspace.closed_ground]
    blocks = polygons_of(shapely.union_all(buildings + ground + holes))
    flown, unfenced = plane.of(shapely.LineString(route)), 0
    corridor = flown.buffer(min(FENCE_CLEARANCE_M, airspace.margin_m) / 2 + 0.01)
    for block in sorted(blocks, key=shapely.LineString(route).distance):
        if fences.vertices + 3 > MOST_VERTICES:
            unfenced += 1
            continue
        hull = _thinned(plane.of(block).convex_hull, corridor)
        outlines = [hull, shapely.oriented_envelope(hull)]
        if hull.intersects(corridor):  # as that of a ridge about a valley does
            outlines += [_thinned(part, corridor) for part in polygons_of(plane.of(block))[:1]]
        outline = min(outlines, key=lambda each: (each.intersects(corridor), _count(each)))
        if outline.intersects(corridor) or fences.vertices + _count(outline) > MOST_VERTICES:
            unfenced += 1
        else:
            fences = fences._replace(exclusions=[*fences.exclusions, plane.in_degrees(outline)])
    return fences, unfenced
