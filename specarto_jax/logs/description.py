"""What ``specarto inspect`` says of a log."""

from __future__ import annotations

from typing import Any

import numpy as np

from specarto_jax.logs.levels import find_levels
from specarto_jax.logs.log import Log
from specarto_jax.logs.times import stamp


def _of_power(log: Log, power: np.ndarray) -> dict[str, Any]:
    row, column = np.unravel_index(np.nanargmax(power), power.shape)
    heard = log.frequencies if log.channel is None else log.frequencies[np.unique(log.channel)]
    found = {"channels": len(heard), "unit": log.unit, "peak_db": round(float(power[row, column]), 4)}
    if np.isfinite(peak_hz := log.frequencies[column if log.channel is None else log.channel[row]]):
        found["peak_hz"] = float(peak_hz)
    if np.isfinite(heard).any():
        found |= {"freq_min_hz": float(np.nanmin(heard)), "freq_max_hz": float(np.nanmax(heard))}
    if log.sender is not None:
        found["transmitters"] = len(np.unique(log.sender[log.sender >= 0]))
    return found


def _of_times(log: Log, times: np.ndarray) -> dict[str, Any]:
    first, last = np.nanmin(times), np.nanmax(times)
    ends = {} if log.clock == "running" else {"start": stamp(first, log.clock), "end": stamp(last, log.clock)}
    return ends | {"span_s": round(float(last - first), 3)}


def describe(log: Log) -> dict[str, Any]:
    found: dict[str, Any] = {"format": log.format, "readings": len(log), "skipped": dict(+log.skipped)}
    if log.power is not None:
        found |= _of_power(log, log.power)
    if log.places is not None:
        found["bounds"] = [round(float(edge), 7) for edge in (*log.places.min(0), *log.places.max(0))]
        found["position"] = "longitude, latitude" if log.geographic else "metres"
        if (levels := find_levels(log)) is not None:
            found["heights_m"] = list(levels.heights_m)
    if log.times is not None and np.isfinite(log.times).any():
        found |= _of_times(log, log.times)
    return found | ({"notes": list(log.notes)} if log.notes else {})
