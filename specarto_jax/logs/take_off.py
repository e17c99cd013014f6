"""Where a flight left the ground: heights above that place, and the rows that were read on the ground."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from specarto_jax.logs.log import Log
from specarto_jax.logs.positions import local_metres, squares_of

_ON_THE_GROUND_M = 2.0
_ZERO_M = 3.0  # a height this near zero is that of take-off, as autopilots log it
_LEAST_RISE_M = {"from zero": 3.0, "from any height": 8.0}  # a phone's height wanders by several metres at rest
_STEEPEST_ROAD = {"from zero": 0.1, "from any height": 0.5}
_SPOT_M, _STILL_M = 15.0, 4.0  # around the place of take-off; within which a position wanders at rest
_LEAST_WAIT = 3  # rows at rest, unless their height is zero
_FARTHEST_LANDING_M = 10.0  # above or below take-off
_MOST_GROUND_SHARE = 0.25  # of the area. More is a survey at ground level, or heights that the log lacks
_HIGHEST_FLIGHT_M = 500.0
_SAMPLE = 20_000
_NO_HEIGHT_M = 1e5  # a value this large is a code for none
_LEAST_JUMPS = 12  # between zero and a height, from which on the zeros are scattered
Heights = Float[np.ndarray, " rows"]


def _with_gaps_filled(log: Log, heights: Heights) -> Heights | None:
    """Zero is what a log writes for no height if it is scattered among heights that are far from it."""
    if (zero := heights == 0).any() and not zero.all():
        jumps = np.abs(np.diff(heights))[zero[1:] != zero[:-1]]
        if len(jumps) > _LEAST_JUMPS and np.nanmedian(jumps) > _LEAST_RISE_M["from any height"]:
            heights = np.where(zero, np.nan, heights) if log.times is not None else heights
    if (missing := ~(np.abs(heights) < _NO_HEIGHT_M)).all():
        return None
    rows = np.arange(len(heights))
    return np.where(missing, np.interp(rows, rows[~missing], heights[~missing]), heights) if missing.any() else heights


def _is_small_part(squares: Int[np.ndarray, " rows"], rows: Bool[np.ndarray, " rows"]) -> bool:
    """Of the area that the log covers, or of its rows if it goes straight up."""
    squares = squares if squares.any() else np.arange(len(squares))
    part, whole = (np.count_nonzero(np.bincount(each)) for each in (squares[rows], squares))
    return bool(part <= _MOST_GROUND_SHARE * whole)


def _rests_at(row: int, metres: Float[np.ndarray, "rows 2"], heights: Heights) -> float | None:
    """The ground's height at this row, if the flight waits there and rises from it as no road does."""
    away, rise = np.hypot(*(metres - metres[row]).T), heights - heights[row]
    kind = "from zero" if abs(heights[row]) < _ZERO_M else "from any height"
    resting = (away < _STILL_M) & (np.abs(rise) < _ON_THE_GROUND_M / 2)
    # It stays for longer than it would take to pass by.
    stride = np.quantile(np.hypot(*np.diff(metres, axis=0, prepend=metres[:1]).T), 0.75)
    waits = kind == "from zero" or (resting.sum() >= _LEAST_WAIT and resting.sum() * stride > _LEAST_WAIT * _STILL_M)
    steep = (above := rise > _LEAST_RISE_M[kind]) & (rise > _STEEPEST_ROAD[kind] * away)
    squares = squares_of(metres)
    flies_above = _is_small_part(squares, np.abs(rise) < _ON_THE_GROUND_M) and not _is_small_part(squares, above)
    return float(np.median(heights[resting])) if waits and steep.any() and flies_above else None


def above_take_off(log: Log) -> Log:
    """With heights counted from the ground, if the log shows where that is."""
    if log.heights is None or log.places is None or not len(log):
        return log
    if (heights := _with_gaps_filled(log, log.heights)) is None:
        return replace(log, heights=None, take_off_m=None)
    some = np.unique(np.linspace(0, len(log) - 1, _SAMPLE).astype(int))
    metres, sample = local_metres(log.places[some], log.geographic), heights[some]
    first, last, lowest = (_rests_at(row, metres, sample) for row in (0, -1, int(sample.argmin())))
    rests = [each for each in (first, last, lowest) if each is not None]
    if (ground := 0.0 if log.take_off_m is not None else next(iter(rests), None)) is None:
        return replace(log, heights=heights)
    ground = 0.0 if abs(ground) < _ZERO_M else ground
    heights = heights - ground
    if last is not None and abs(last - ground) < _FARTHEST_LANDING_M:
        # A barometer drifts, and the ground slopes. After the descent it is on the ground, whatever the height says.
        heights[np.flatnonzero(np.abs(heights + ground - last) > _ON_THE_GROUND_M)[-1] + 1 :] = 0
    return replace(log, heights=heights, take_off_m=ground)


def on_one_datum(logs: list[Log]) -> list[Log]:
    """A log that starts in the air counts its heights from where the others took off, if that fits them."""
    grounds = [log.take_off_m for log in logs if log.take_off_m is not None]
    if not grounds:
        return logs

    def aligned(log: Log) -> Log:
        if log.heights is None or log.take_off_m is not None:
            return log
        usual = np.median(log.heights)
        below = [each for each in (*grounds, 0.0) if -_FARTHEST_LANDING_M < usual - each < _HIGHEST_FLIGHT_M]
        if not below:
            raise ValueError(
                f"One log's heights are near {usual:,.0f} m and show no take-off, but another's are above ground. "
                "Choose a column of heights above home with --height-column, or pass --height-column none."
            )
        return replace(log, heights=log.heights - max(below), take_off_m=max(below))

    return [aligned(log) for log in logs]


def _on_the_ground(log: Log, heights: Heights) -> Bool[np.ndarray, " rows"]:
    low = (heights < _ON_THE_GROUND_M) & (heights > -_FARTHEST_LANDING_M)
    if not low.any() or heights.max() < _ON_THE_GROUND_M + _LEAST_RISE_M["from zero"]:
        return np.zeros(len(log), bool)
    metres = local_metres(np.asarray(log.places), log.geographic)
    if _is_small_part(squares_of(metres), low):
        return low
    # Of a survey that dips to the height of home, only the wait before it is on the ground.
    return (np.cumsum(~low) == 0) & (log.times is not None) & (np.hypot(*(metres - metres[0]).T) < _SPOT_M)


def airborne(log: Log) -> Log:
    """Without the rows that were read on the ground before, between or after flights."""
    if log.heights is None or log.take_off_m is None:
        return log
    return log.without(_on_the_ground(log, log.heights), "on the ground", shown=True)
