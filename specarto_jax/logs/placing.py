"""Where on a track each reading was taken."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from specarto_jax.logs.log import Log, joined_rows
from specarto_jax.logs.positions import wrapped
from specarto_jax.logs.times import DAY, stamp

_GAP_INTERVALS, _GAP_RANGE_S = 5, (15, 60)
Times = Float[np.ndarray, " _rows"]


def join_tracks(tracks: list[Log]) -> Log:
    """One track, in order of time."""
    if len({track.geographic for track in tracks}) > 1:
        raise ValueError("The tracks mix degrees and metres. Use tracks of one kind.")
    if len(tracks) > 1 and {track.clock for track in tracks} != {"calendar"}:
        raise ValueError("A track's times have no date, so it cannot be joined to others. Give one track at a time.")
    track = replace(tracks[0], **joined_rows(tracks, "places", "times", "heights"))
    track = replace(track, heights=None) if any(each.heights is None for each in tracks) else track
    return track.rows(np.unique(np.asarray(track.times), return_index=True)[1])


def _no_overlap(log: Log, track: Log, times: Times, clock: Times, offset: float) -> ValueError:
    exact = (clock[0] + clock[-1] - times.min() - times.max()) / 2 + offset

    def overlap(other: float) -> float:
        moved = times - offset + other
        return round(float(((moved >= clock[0]) & (moved <= clock[-1])).mean()), 1)

    # Zones differ by whole quarter hours, so the roundest offset that gives an overlap is the likeliest.
    best = max((round(exact / unit) * unit for unit in (3600, 900, 1)), key=overlap)
    advice = f"--time-offset={best} ({best / 3600:+.4g} h) would make them."
    if "running" in (log.clock, track.clock):
        advice = (
            "One of the clocks counts from a start, such as a boot, so nothing ties them. Give the difference with "
            f"--time-offset; if both began together, it is {clock[0] - times.min() + offset:.1f}."
        )
    return ValueError(
        f"its times ({stamp(times.min(), log.clock)} to {stamp(times.max(), log.clock)}) do not overlap the track's "
        f"({stamp(clock[0], track.clock)} to {stamp(clock[-1], track.clock)}). {advice}"
    )


def place_on_track(log: Log, track: Log, offset: float, max_gap: float | None) -> Log:
    """Give each row the track's position at its time plus ``offset``: never outside the track, nor across a gap."""
    clock, (east, north), times = np.asarray(track.times), np.asarray(track.places).T, np.asarray(log.times) + offset
    if {log.clock, track.clock} == {"calendar", "daily"}:
        times = times + DAY * np.round((np.median(clock) - np.median(times)) / DAY)
    if (outside := (times < clock[0]) | (times > clock[-1])).all():
        raise _no_overlap(log, track, times, clock, offset)
    steps = np.diff(clock, append=clock[-1])
    max_gap = max_gap or float(np.clip(_GAP_INTERVALS * np.median(steps), *_GAP_RANGE_S))
    before = np.clip(np.searchsorted(clock, times, "right") - 1, 0, None)
    in_gap = (steps[before] > max_gap) & (times > clock[before])
    east = np.interp(times, clock, np.unwrap(east, period=360) if track.geographic else east)
    places = np.stack([wrapped(east) if track.geographic else east, np.interp(times, clock, north)], 1)
    placed = replace(log, places=places, geographic=track.geographic)
    if track.heights is not None:
        placed = replace(placed, heights=np.interp(times, clock, track.heights), take_off_m=track.take_off_m)
    placed = placed.without(outside, "outside the track's time span").without(in_gap[~outside], "in a gap of the track")
    if not len(placed):
        raise ValueError(f"all its readings fall in gaps of the track longer than {max_gap:g} s. Raise --max-gap.")
    return placed
