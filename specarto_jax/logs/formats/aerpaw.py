"""The AERPAW testbed's two logs, which have no header. Both are stamped in local time."""

from __future__ import annotations

import re
from dataclasses import replace

from specarto_jax.logs.formats.tables import read_table
from specarto_jax.logs.log import Log, ReadOptions

_STAMP = rb"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(?:\.\d+)?"
_POWER_ROW = re.compile(rb"^\[(%b)\][ \t]+\d+[ \t]+(?=\S+[ \t]*$)" % _STAMP, re.MULTILINE)
# Count, longitude, latitude, height, attitude, velocity, volts, stamp, fix and satellites.
_VEHICLE_ROW = re.compile(rb'^\d+(?:,[-\d.e]+){3}(?:,"\([^"\n]*\)"){2},[^,\n]*,%b' % _STAMP, re.MULTILINE)
_VEHICLE_HEADER = b"index,longitude,latitude,height above home,attitude,velocity,voltage,time,fix,satellites\n"


def read_power_log(text: bytes, options: ReadOptions) -> Log | None:
    """Rows of ``[stamp] count level``, among which the radio program prints other lines."""
    if not _POWER_ROW.search(text[:20_000]):
        return None
    lines = text.splitlines(keepends=True)
    rows = [match[1] + b"," + line[match.end() :] for line in lines if (match := _POWER_ROW.match(line))]
    log = read_table(b"time,power\n" + b"".join(rows), replace(options, power=options.power and ()))
    others = sum(1 for line in lines if line.strip()) - len(rows)
    return replace(log, format="aerpaw power log").counted("line that is no reading", others)


def read_vehicle_log(text: bytes, options: ReadOptions) -> Log | None:
    if not _VEHICLE_ROW.match(text.lstrip()):
        return None
    log = read_table(_VEHICLE_HEADER + text.lstrip(), replace(options, power=None))
    return replace(log, format="aerpaw vehicle log")
