"""MAVLink telemetry logs."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np
from jaxtyping import Float

from specarto_jax.logs.log import Log, ReadOptions

_STAMP_BYTES, _HEARTBEAT_ID, _POSITION_ID = 8, 0, 33
_NOT_VEHICLES = (5, 6)  # MAV_TYPE: an antenna tracker, a ground station
_MAVLINK_1, _MAVLINK_2 = 0xFE, 0xFD
# A time in microseconds between 1997 and 2050, then the first byte of a frame.
_RECORD = re.compile(rb"\x00[\x03-\x08].{6}[\xfd\xfe]", re.DOTALL)


def _vehicle(table: Float[np.ndarray, "rows 5"], grounded: set[int]) -> int:
    """The system that goes farthest: a tracker's or a phone's position comes on the same link."""

    def merit(system: int) -> tuple[bool, float]:
        fixes = table[(table[:, 4] == system) & table[:, :2].any(1), :2]
        return system not in grounded, np.diff(np.quantile(fixes, (0.02, 0.98), axis=0), axis=0).sum() if len(
            fixes
        ) else -1

    return max(np.unique(table[:, 4]).astype(int).tolist(), key=merit, default=0)


def read_tlog(data: bytes, options: ReadOptions) -> Log | None:
    """Positions from ``GLOBAL_POSITION_INT``. Other frames are stepped over by their length, undecoded."""
    if not _RECORD.match(data):
        return None
    from pymavlink.dialects.v20 import common

    link, skipped, rows, grounded, at = common.MAVLink(None), Counter[str](), [], set[int](), 0
    while record := _RECORD.search(data, at):
        skipped["damaged frame"] += record.start() > at
        start = record.start() + _STAMP_BYTES
        head = data[start : start + 10].ljust(10, b"\0")
        second = head[0] == _MAVLINK_2
        at = start + head[1] + (12 + 13 * (head[2] & 1) if second else 8)
        if at > len(data):
            break
        kind = int.from_bytes(head[7:10], "little") if second else head[5]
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
    table = np.array(rows).reshape(-1, 5)
    log = Log("tlog", table[:, :2], heights=table[:, 2], take_off_m=0.0, times=table[:, 3], skipped=skipped)
    return log.without(table[:, 4] != _vehicle(table, grounded), "another vehicle")
