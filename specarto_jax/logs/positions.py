"""Positions: what unit they are really in, and which to distrust."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from specarto_jax.logs.log import Log, ReadOptions
from specarto_jax.logs.sampling import strided

METRES_PER_DEGREE = 111_320.0
_WILD_GAP_M, _WILD_RATIO, _MOST_WILD_SHARE = 300.0, 4.0, 0.1
_FASTEST_M_S = 150.0
_SQUARES_A_SIDE, _LEAST_SQUARE_M = 50, 0.1
# Under x and y, numbers are degrees if they span this little, this many spans from zero, to finer than 1 mm.
_WIDEST_DEGREES, _SPANS_FROM_ZERO, _MILLIMETRE = 1.5, 10.0, 1e-3
_SAMPLE = 5000
_LEAST_SCALED = 1e5  # no angle is this large, unless in degrees × 10⁷ as autopilots log them
_HIGHEST_M = 9000  # beside such angles, a larger height is in millimetres
Places = Float[np.ndarray, "_rows 2"]


def wrapped(longitudes: np.ndarray, about: float = 0.0) -> np.ndarray:
    """Longitudes within half a turn of ``about``."""
    return longitudes - 360 * np.round((longitudes - about) / 360)


def middle(places: Float[np.ndarray, "rows 2"], geographic: bool) -> Float[np.ndarray, " 2"]:
    """The median place, also across the date line."""
    some = strided(places, _SAMPLE)
    if not geographic:
        return np.median(some, axis=0)
    bearing = np.degrees(np.angle(np.exp(1j * np.radians(some[:, 0])).mean()))
    return np.array([wrapped(np.median(wrapped(some[:, 0], bearing))), np.median(some[:, 1])])


def local_metres(places: Places, geographic: bool) -> Places:
    """East and north of the median place, roughly."""
    centre = middle(places, geographic)
    east, north = places[:, 0] - centre[0], places[:, 1] - centre[1]
    if geographic:
        east = wrapped(east) if np.abs(east).max() > 180 else east
        east, north = east * (METRES_PER_DEGREE * np.cos(np.radians(centre[1]))), north * METRES_PER_DEGREE
    return np.stack([east, north]).T


def squares_of(metres: Places) -> Int[np.ndarray, " rows"]:
    """The number of each place's square, among fifty to a side."""
    east, north = (axis - axis.min() for axis in metres.T)
    side = max(max(east.max(), north.max()) / _SQUARES_A_SIDE, _LEAST_SQUARE_M)
    return (east / side).astype(int) * (_SQUARES_A_SIDE + 1) + (north / side).astype(int)


def _fixes(places: Places) -> Places:
    some = strided(places, _SAMPLE)
    return some[some.any(1)]


def _look_like_degrees(places: Places) -> bool:
    if not len(fixes := _fixes(places)):
        return False
    low, usual, high = np.quantile(fixes, (0.05, 0.5, 0.95), axis=0)
    finer = (np.abs(fixes / _MILLIMETRE - np.round(fixes / _MILLIMETRE)) > 1e-3).any()
    small = (span := (high - low).max()) < _WIDEST_DEGREES and np.abs(usual).max() > _SPANS_FROM_ZERO * span
    return bool(finer and small and np.abs(usual).max() <= 180 and np.abs(usual).min() <= 90)


def _in_true_units(log: Log, places: Places, options: ReadOptions) -> Log:
    if not log.geographic:
        if options.positions == "metres" or not (options.positions == "degrees" or _look_like_degrees(places)):
            return log
        note = "x and y were read as longitude and latitude; --positions metres overrides it."
        log = replace(log if options.positions else log.noted(note), geographic=True)
    if not len(fixes := _fixes(places)):
        return log
    if np.median(np.abs(fixes).max(1)) > _LEAST_SCALED:
        in_millimetres = log.heights is not None and np.nanmax(np.abs(log.heights), initial=0) > _HIGHEST_M
        log = replace(log, heights=np.asarray(log.heights) / 1000) if in_millimetres else log
        return replace(log, places=places / 1e7)
    longitude, latitude = np.median(np.abs(fixes), axis=0)
    if latitude > 180 and (np.abs(fixes) % 100 < 60).all():
        degrees = np.trunc(places / 100)
        log = replace(log, places=degrees + (places - 100 * degrees) / 60)
        return log.noted("Positions were read as degrees and minutes run together, as in NMEA.")
    if 90 < latitude <= 180 and longitude <= 90:
        return replace(log, places=places[:, ::-1]).noted("Latitudes were beyond 90°, so the two columns were swapped.")
    return log


def _lie_together(places: Places, geographic: bool) -> bool:
    """Whether even the corners of their bounds are too near to be wild. A sample settles that for a large log."""
    if len(places) <= _SAMPLE:
        return False
    (west, east), (south, north) = ((axis.min(), axis.max()) for axis in places.T)
    if geographic and east - west > 180:
        return False
    some = np.vstack([[(west, south), (east, north)], strided(places, _SAMPLE)])
    metres = np.abs(local_metres(some, geographic))
    return np.hypot(*metres[:2].max(0)) < _WILD_RATIO * np.median(np.hypot(*metres[2:].T)) + _WILD_GAP_M


def _wild(log: Log, places: np.ndarray) -> Bool[np.ndarray, " rows"]:
    """The few fixes beyond a wide empty ring around the rest, and on a track any leap out and straight back."""
    track_times = log.times if log.power is None else None
    if track_times is None and _lie_together(places, log.geographic):
        return np.zeros(len(places), bool)
    east, north = local_metres(places, log.geographic).T
    radius = np.sqrt(east**2 + north**2)
    first = max(len(radius) - max(int(_MOST_WILD_SHARE * len(radius)), 1) - 1, 0)
    outer = np.sort(np.partition(radius, first)[first:])
    rings = np.flatnonzero(outer[1:] > _WILD_RATIO * outer[:-1] + _WILD_GAP_M)
    wild = radius > outer[rings[0]] if len(rings) and len(radius) > 3 else np.zeros(len(radius), bool)
    if track_times is not None:
        leap = np.hypot(np.diff(east), np.diff(north)) > _FASTEST_M_S * np.maximum(np.abs(np.diff(track_times)), 1)
        wild[1:-1] |= leap[:-1] & leap[1:]
    return wild


def with_sound_positions(log: Log, options: ReadOptions) -> Log:
    """Without the rows whose position is missing, impossible or wild."""
    if log.places is None or not len(log):
        return log
    log = log.without(np.isnan(log.places[:, 0] + log.places[:, 1]), "no position")
    log = _in_true_units(log, np.asarray(log.places), options)
    if log.geographic:
        longitude, latitude = np.asarray(log.places).T
        no_fix = (longitude == 0) & (latitude == 0)
        log = log.without(no_fix, "no GPS fix")
        log = log.without(((np.abs(longitude) > 360) | (np.abs(latitude) > 90))[~no_fix], "position out of range")
    return log.without(_wild(log, np.asarray(log.places)), "wild GPS fix") if len(log) else log
