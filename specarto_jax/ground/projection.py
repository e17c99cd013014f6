"""From a log's coordinates to true metres, and back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Real

from specarto_jax.logs.positions import middle

_DEGREES = "EPSG:4326"
_MOST_STRETCH = 0.01  # of distances; within a UTM zone it is under 0.001
_MANY_POINTS, _EXACT_ENOUGH_M = 50_000, 0.01  # so many are projected by a polynomial, if it errs by no more
_SIDE_OF_A_POINT_M = 200.0  # that one place is taken to have
Points = Real[np.ndarray, "_points 2"]
Bounds = tuple[float, float, float, float]  # west, south, east, north


def _system(crs: str) -> Any:
    import pyproj

    try:
        found = pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise ValueError(f"--crs {crs!r} is not a known reference system. Give one such as EPSG:32633.") from None
    if not found.is_projected or found.axis_info[0].unit_name not in ("metre", "meter"):
        raise ValueError(f"--crs {crs} is not in metres. Give a projected system, such as a UTM zone.")
    return found


def _zone_of(longitude: float, latitude: float) -> Any:
    """UTM, or polar stereographic near a pole."""
    zone = 61 if not -80 <= latitude <= 84 else int((longitude + 180) // 6) % 60 + 1
    return _system(f"EPSG:{(32600 if latitude >= 0 else 32700) + zone}")


def _stretch(crs: Any, longitude: float, latitude: float) -> float:
    """By what share a metre of the system differs from one on the ground, in the worst direction."""
    import pyproj

    factors = pyproj.Proj(crs).get_factors(longitude, latitude)
    return max(abs(factors.tissot_semimajor - 1), abs(factors.tissot_semiminor - 1))


@lru_cache(maxsize=8)
def _transformer(source: Any, target: Any) -> Any:
    """Kept, since a live flight projects a point many times a second."""
    import pyproj

    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def _transformed(points: Points, source: Any, target: Any) -> Points:
    transformer = _transformer(source, target)

    def exactly(some: Points) -> Points:
        if not np.isfinite(moved := np.stack(transformer.transform(some[:, 0], some[:, 1]), 1)).all():
            raise ValueError("Some positions lie outside the reference system. Choose another with --crs.")
        return moved

    if len(points) < _MANY_POINTS:
        return exactly(points)
    quadratic = Quadratic.fitted(exactly, bounds_of(points))
    return (
        quadratic(points)
        if quadratic.error < _EXACT_ENOUGH_M * (1e-5 if target == _DEGREES else 1)
        else exactly(points)
    )


class Quadratic(NamedTuple):
    """A smooth change of coordinates over a small box, in terms of ``1, u, v, u², uv, v²`` about its middle."""

    middle: Float[np.ndarray, " 2"]
    coefficients: Float[np.ndarray, "6 2"]
    error: float  # the largest within the box

    @classmethod
    def fitted(cls, change: Callable[[Points], Points], box: Bounds) -> Quadratic:
        low, high = np.reshape(box, (2, 2))
        half, shares = np.maximum((high - low) / 2, 1e-9), np.linspace(-1, 1, 7)
        u, v = (axis.ravel() for axis in np.meshgrid(shares, shares))
        terms, changed = (
            np.stack([u**0, u, v, u * u, u * v, v * v], 1),
            change((low + high) / 2 + half * np.stack([u, v], 1)),
        )
        fit, units = np.linalg.lstsq(terms, changed)[0], np.array([1, *half, half[0] ** 2, half.prod(), half[1] ** 2])
        return cls((low + high) / 2, fit / units[:, None], float(np.abs(terms @ fit - changed).max()))

    def __call__(self, points: Points) -> Points:
        u, v = points[:, 0] - self.middle[0], points[:, 1] - self.middle[1]
        return np.stack(
            [c[0] + u * (c[1] + c[3] * u + c[4] * v) + v * (c[2] + c[5] * v) for c in self.coefficients.T]
        ).T


@dataclass(frozen=True)
class Projection:
    """From the input's coordinates to metres. ``crs`` is ``None`` for metres from an unknown origin."""

    crs: Any = None
    geographic: bool = False  # the input is longitude and latitude
    source: Any = None  # the system of input in metres, if that is not ``crs``
    notes: tuple[str, ...] = ()

    @classmethod
    def choose(cls, places: Points, geographic: bool, crs: str | None = None) -> Projection:
        """The given system if its metres are true there, else the UTM zone of the median place."""
        if crs is None and not geographic:
            return cls()
        centre = middle(places, geographic)[None]
        if crs is None:
            return cls(_zone_of(*centre[0]), geographic)
        given = _system(crs)
        centre = centre if geographic else _transformed(centre, given, _DEGREES)
        if (stretch := _stretch(given, *centre[0])) <= _MOST_STRETCH:
            return cls(given, geographic)
        zone = _zone_of(*centre[0])
        note = f"{given.name} stretches distances here by {stretch:.0%}, so the map is in {zone.name} instead."
        return cls(zone, geographic, None if geographic else given, (note,))

    def to_metres(self, points: Points) -> Points:
        source = _DEGREES if self.geographic else self.source
        return points if source is None else _transformed(points, source, self.crs)

    def from_degrees(self, points: Points) -> Points:
        """Longitude and latitude in metres. With no reference system they are taken as metres already."""
        return points if self.crs is None else _transformed(points, _DEGREES, self.crs)

    def to_degrees(self, points: Points) -> Points:
        return _transformed(points, self.crs, _DEGREES)

    def bounds(self, box: Bounds) -> Bounds:
        """A box in the input's coordinates, in metres."""
        west, south, east, north = box
        if not (np.isfinite(box).all() and south < north and (west < east or self.geographic)):
            raise ValueError(f"{box} is no extent: give west,south,east,north in the unit of the positions.")
        return bounds_of(self.to_metres(np.array([(west, south), (west, north), (east, south), (east, north)], float)))


def bounds_of(points: Points, margin: float = 0.0) -> Bounds:
    """The box around the points, widened by a share of its longer side."""
    (west, east), (south, north) = ((float(axis.min()), float(axis.max())) for axis in points.T)
    rim = margin * (max(east - west, north - south) or _SIDE_OF_A_POINT_M)
    return west - rim, south - rim, east + rim, north + rim
