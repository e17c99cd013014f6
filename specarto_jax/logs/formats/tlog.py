"""MAVLink telemetry logs."""

from __future__ import annotations

import re
from collections import Counter

import numpy as np

from specarto_jax.logs.log import Log, ReadOptions

_STAMP_BYTES, _POSITION_ID = 8, 33
_MAVLINK_1, _MAVLINK_2 = 0xFE, 0xFD
# A time in microseconds between 1997 and 2050, then the first byte of a frame.
_RECORD = re.compile(rb"\x00[\x03-\x08].{6}[\xfd\xfe]", re.DOTALL)


def read_tlog(data: bytes, options: ReadOptions) -> Log | None:
    """Positions from ``GLOBAL_POSITION_INT``. Other frames are stepped over by their length, undecoded."""
    if not _RECORD.match(data):
        return None
    from pymavlink.dialects.v20 import common

    link, skipped, rows, at = common.MAVLink(None), Counter[str](), [], 0
    while record := _RECORD.search(data, at):
        skipped["damaged frame"] += record.start() > at
        start = record.start() + _STAMP_BYTES
        head = data[start : start + 10].ljust(10, b"\0")
        second = head[0] == _MAVLINK_2
        at = start + head[1] + (12 + 13 * (head[2] & 1) if second else 8)
        if at > len(data):
            break
        if (int.from_bytes(head[7:10], "little") if second else head[5]) == _POSITION_ID:
            try:
                message = link.decode(bytearray(data[start:at]))
            except common.MAVError:
                skipped["damaged frame"] += 1
                continue
            moment = int.from_bytes(data[start - _STAMP_BYTES : start], "big") / 1e6
            rows.append((message.lon / 1e7, message.lat / 1e7, moment, message.get_srcSystem()))
    skipped["cut last frame"] += at != len(data)
    table = np.array(rows).reshape(-1, 4)
    log = Log("tlog", table[:, :2], times=table[:, 2], skipped=skipped)
    return log.without(table[:, 3] != np.bincount(table[:, 3].astype(int), minlength=1).argmax(), "another vehicle")
