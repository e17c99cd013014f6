"""ArduPilot's on-board log, the DataFlash ``.bin``.

Each message is two fixed bytes, its type and a packed body. The FMT messages give the layout of all the others.
pymavlink's reader wants a file on disk and prints its complaints, so the two messages needed are unpacked here.
"""

from __future__ import annotations

import struct
from collections import Counter, defaultdict

import numpy as np

from specarto_jax.logs.log import Log, ReadOptions

_MARK, _FORMAT_TYPE, _FORMAT = b"\xa3\x95", 128, struct.Struct("<BB4s16s64s")
_HEAD_BYTES = 3
_GPS_EPOCH, _WEEK = 315_964_800, 604_800
_LEAP_SECONDS = 18  # that GPS time has been ahead of UTC since 2017
_FIX_IN_3D = 3
Messages = dict[str, np.ndarray]


def _unpacked(layout: tuple[str, str], bodies: list[bytes]) -> Messages:
    from pymavlink.DFReader import FORMAT_TO_STRUCT

    kinds = [FORMAT_TO_STRUCT[letter] for letter in layout[0]]
    columns = zip(*struct.iter_unpack("<" + "".join(kind[0] for kind in kinds), b"".join(bodies)))
    return {
        name: np.array(column, float) * (kind[1] or 1)
        for name, kind, column in zip(layout[1].split(","), kinds, columns)
        if not kind[0].endswith("s")
    }


def _messages(data: bytes, wanted: tuple[str, ...], skipped: Counter[str]) -> dict[str, Messages]:
    lengths, layouts = {_FORMAT_TYPE: _HEAD_BYTES + _FORMAT.size}, dict[int, tuple[str, str, str]]()
    bodies, at = defaultdict[int, list[bytes]](list), 0
    while 0 <= at < len(data) - _HEAD_BYTES:
        kind = data[at + 2]
        if not data.startswith(_MARK, at) or kind not in lengths:
            at = data.find(_MARK, at + 1)
            skipped["damaged message"] += at > 0  # a log on flash ends in padding
            continue
        if (end := at + lengths[kind]) > len(data):
            skipped["cut last message"] += 1
            break
        if kind == _FORMAT_TYPE:
            defined, length, *texts = _FORMAT.unpack_from(data, at + _HEAD_BYTES)
            name, letters, columns = (text.partition(b"\0")[0].decode(errors="replace") for text in texts)
            if defined not in lengths:
                lengths[defined] = max(length, _HEAD_BYTES)
                layouts |= {defined: (name, letters, columns)} if name in wanted else {}
        elif kind in layouts:
            bodies[kind].append(data[at + _HEAD_BYTES : end])
        at = end
    return {layouts[kind][0]: _unpacked(layouts[kind][1:], each) for kind, each in bodies.items()}


def _track(gps: Messages, estimate: Messages) -> Log:
    week, milliseconds = (gps["GWk"], gps["GMS"]) if "GWk" in gps else (gps["Week"], gps["TimeMS"])
    times = _GPS_EPOCH + _WEEK * week + milliseconds / 1000 - _LEAP_SECONDS
    heights = gps.get("RelAlt", gps.get("RAlt"))
    if "RelHomeAlt" in estimate:
        heights = np.interp(gps["TimeUS"], estimate["TimeUS"], estimate["RelHomeAlt"])
    places, above_home = np.stack([gps["Lng"], gps["Lat"]], 1), heights is not None
    log = Log(
        "ardupilot",
        places,
        heights=heights if above_home else gps["Alt"],
        take_off_m=0.0 if above_home else None,
        times=times,
    )
    fixed, receiver = (gps["Status"] >= _FIX_IN_3D) & (week > 0), gps.get("I", 0 * week).astype(int)
    other = receiver != np.bincount(receiver, fixed).argmax()
    return log.without(other, "second GPS receiver").without(~fixed[~other], "no GPS fix")


def read_dataflash(data: bytes, options: ReadOptions) -> Log | None:
    if not data.startswith(_MARK + bytes([_FORMAT_TYPE])):
        return None
    skipped = Counter[str]()
    try:
        found = _messages(data, ("GPS", "POS"), skipped)
        if "GPS" not in found:
            raise ValueError("it is an ArduPilot log, but has no GPS messages. It may be cut short, or flown indoors.")
        log = _track(found["GPS"], found.get("POS", {}))
    except (KeyError, struct.error):
        raise ValueError("it is an ArduPilot log whose GPS messages are damaged. Download it again.") from None
    log.skipped.update(skipped)
    return log
