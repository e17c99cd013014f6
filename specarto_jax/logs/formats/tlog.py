"""MAVLink telemetry logs."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
from jaxtyping import Float

from specarto_jax.logs.log import Log, ReadOptions

_STAMP_BYTES, _HEARTBEAT_ID, _POSITION_ID = 8, 0, 33
_NOT_VEHICLES = (5, 6)  # MAV_TYPE: an antenna tracker, a ground station
_MAVLINK_2 = 0xFD
_OVERHEAD_1, _OVERHEAD_2, _SIGNATURE = 8, 12, 13  # bytes of a frame beside its payload, by version
_USUAL_PLACES = (0.02, 0.98)  # quantiles, so that one wild fix does not make a tracker go far
# A time in microseconds between 1997 and 2050, then the first byte of a frame.
_RECORD = re.compile(rb"\x00[\x03-\x08].{6}[\xfd\xfe]", re.DOTALL)


def _vehicle(places: Float[np.ndarray, "rows 2"], systems: Float[np.ndarray, " rows"], grounded: set[int]) -> int:
    """The system that goes farthest: a tracker's or a phone's position comes on the same link."""

    def merit(system: int) -> tuple[bool, float]:
        fixes = places[(systems == system) & places.any(1)]
        span = np.ptp(np.quantile(fixes, _USUAL_PLACES, axis=0), axis=0).sum() if len(fixes) else -1
        return system not in grounded, span

    return max(np.unique(systems).astype(int).tolist(), key=merit, default=0)


def _frame(head: bytes) -> tuple[int, int]:
    """Its message's number and its whole length."""
    if head[0] != _MAVLINK_2:
        return head[5], head[1] + _OVERHEAD_1
    return int.from_bytes(head[7:10], "little"), head[1] + _OVERHEAD_2 + _SIGNATURE * (head[2] & 1)


def read_tlog(data: bytes, options: ReadOptions) -> Log | None:
    """Positions from ``GLOBAL_POSITION_INT``. Other frames are stepped over by their length, undecoded."""
    if not _RECORD.match(data):
        return None
    from pymavlink.dialects.v20 import common

    link, skipped, rows, grounded, at = common.MAVLink(None), Counter[str](), [], set[int](), 0
    while record := _RECORD.search(data, at):
        skipped["damaged frame"] += record.start() > at
        start = record.start() + _STAMP_BYTES
        kind, length = _frame(data[start : start + _OVERHEAD_2].ljust(_OVERHEAD_2, b"\0"))
        if (at := start + length) > len(data):
            break
        if kind in (_HEARTBEAT_ID, _POSITION_ID):
            try:
                message = link.decode(bytearray(data[start:at]))
            except common.MAVError:
                skipped["damaged frame"] += 1
                continue
            if kind == _HEARTBEAT_ID:
                grounded |= {message.get_srcSystem()} if message.type in _NOT_VEHICLES else set()
                continue
            moment = int.from_bytes(data[start - _STAMP_BYTES : start], "big") / 1e6
            rows.append(
                (message.lon / 1e7, message.lat / 1e7, message.relative_alt / 1e3, moment, message.get_srcSystem())
            )
            options.check_rows(len(rows))
    skipped["cut last frame"] += at != len(data)
    lons, lats, heights, times, systems = np.array(rows).reshape(-1, 5).T
    places = np.stack([lons, lats], 1)
    log = Log("tlog", places, heights=heights, take_off_m=0.0, times=times, skipped=skipped)
    return log.without(systems != _vehicle(places, systems, grounded), "another vehicle")
