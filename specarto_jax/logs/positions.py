"""Positions: which to distrust, and where on a track each reading was taken."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from specarto_jax.logs.log import Log, stamp

_METRES_PER_DEGREE = 111_320.0
_WILD_GAP_M, _WILD_RATIO, _MOST_WILD_SHARE = 300.0, 4.0, 0.1
_FASTEST_M_S = 150.0


def _wrapped(longitudes: np.ndarray, about: float = 0.0) -> np.ndarray:
    """Longitudes within half a turn of ``about``."""
    return longitudes - 360 * np.round((longitudes - about) / 360)


def middle(places: Float[np.ndarray, "rows 2"], geographic: bool) -> Float[np.ndarray, " 2"]:
    """The median place, also across the date line."""
    some = places[:: len(places) // 5000 + 1]
    if not geographic:
        return np.median(some, axis=0)
    bearing = np.degrees(np.angle(np.exp(1j * np.radians(some[:, 0])).mean()))
    return np.array([_wrapped(np.median(_wrapped(some[:, 0], bearing))), np.median(some[:, 1])])


def _local_metres(places: np.ndarray, geographic: bool) -> tuple[np.ndarray, np.ndarray]:
    centre = middle(places, geographic)
    east, north = places[:, 0] - centre[0], places[:, 1] - centre[1]
    if geographic:
        return _wrapped(east) * (_METRES_PER_DEGREE * np.cos(np.radians(centre[1]))), north * _METRES_PER_DEGREE
    return east, north


def _wild(log: Log, places: np.ndarray) -> Bool[np.ndarray, " rows"]:
    """The few fixes beyond a wide empty ring around the rest, and on a track any leap out and straight back."""
    east, north = _local_metres(places, log.geographic)
    radius = np.sqrt(east**2 + north**2)
    first = max(len(radius) - max(int(_MOST_WILD_SHARE * len(radius)), 1) - 1, 0)
    outer = np.sort(np.partition(radius, first)[first:])
    rings = np.flatnonzero(outer[1:] > _WILD_RATIO * outer[:-1] + _WILD_GAP_M)
    wild = radius > outer[rings[0]] if len(rings) and len(radius) > 3 else np.zeros(len(radius), bool)
    if log.times is not None and log.power is None:
        leap = np.hypot(np.diff(east), np.diff(north)) > _FASTEST_M_S * np.maximum(np.abs(np.diff(log.times)), 1)
        wild[1:-1] |= leap[:-1] & leap[1:]
    return wild


def with_sound_positions(log: Log) -> Log:
    """Without the rows whose position is missing, impossible or wild."""
    if log.places is None or not len(log):
        return log
    log = log.without(np.isnan(log.places[:, 0] + log.places[:, 1]), "no position")
    if log.geographic and log.places is not None and len(log):
        # Autopilots log degrees × 10⁷ as whole numbers.
        log = replace(log, places=log.places / 1e7) if np.median(np.abs(log.places[:1000])) > 1e5 else log
        longitude, latitude = np.asarray(log.places).T
        no_fix = (longitude == 0) & (latitude == 0)
        log = log.without(no_fix, "no GPS fix")
        log = log.without(((np.abs(longitude) > 360) | (np.abs(latitude) > 90))[~no_fix], "position out of range")
    return log.without(_wild(log, np.asarray(log.places)), "wild GPS fix") if len(log) else log


def place_on_track(log: Log, tracks: list[Log], offset: float, max_gap: float | None) -> Log:
    """Give each row the track's position at its time plus ``offset``: never outside the track, nor across a gap."""
    if len({track.geographic for track in tracks}) > 1:
        raise ValueError("its tracks mix degrees and metres. Use tracks of one kind.")
    clock, index = np.unique(np.concatenate([np.asarray(track.times) for track in tracks]), return_index=True)
    east, north = np.concatenate([np.asarray(track.places) for track in tracks])[index].T
    geographic, times = tracks[0].geographic, np.asarray(log.times) + offset
    outside = (times < clock[0]) | (times > clock[-1])
    if outside.all():
        exact = (clock[0] + clock[-1] - times.min() - times.max()) / 2 + offset
        # Zones differ by whole quarter hours, so the roundest offset that gives an overlap is the likeliest.
        options = [round(exact / unit) * unit for unit in (3600, 900, 1)]
        best = max(
            options,
            key=lambda o: round(
                float(((times - offset + o >= clock[0]) & (times - offset + o <= clock[-1])).mean()), 1
            ),
        )
        raise ValueError(
            f"its times ({stamp(times.min())} to {stamp(times.max())}) do not overlap the track's "
            f"({stamp(clock[0])} to {stamp(clock[-1])} UTC). "
            f"--time-offset={best} ({best / 3600:+.4g} h) would make them."
        )
    steps = np.diff(clock, append=clock[-1])
    max_gap = max_gap or float(np.clip(5 * np.median(steps), 15, 60))
    before = np.clip(np.searchsorted(clock, times, "right") - 1, 0, None)
    in_gap = (steps[before] > max_gap) & (times > clock[before])
    east = np.interp(times, clock, np.unwrap(east, period=360) if geographic else east)
    places = np.stack([_wrapped(east) if geographic else east, np.interp(times, clock, north)], 1)
    placed = replace(log, places=places, geographic=geographic).without(outside, "outside the track's time span")
    placed = placed.without(in_gap[~outside], "in a gap of the track")
    if not len(placed):
        raise ValueError(f"all its readings fall in gaps of the track longer than {max_gap:g} s. Raise --max-gap.")
    return placed
