"""Tests against shapes that a live flight's threads share.

A prepared shape builds its index on first use, outside the GIL, and two threads in it at once can crash the process.
"""

from __future__ import annotations

import copy
import threading
from typing import Any

import shapely

_ONE_AT_A_TIME = threading.Lock()


def covers(shape: Any, others: Any) -> Any:
    with _ONE_AT_A_TIME:
        return shapely.covers(shape, others)


def intersects_xy(shape: Any, x: Any, y: Any) -> Any:
    with _ONE_AT_A_TIME:
        return shapely.intersects_xy(shape, x, y)


def intersects_many(shape: Any, x: Any, y: Any) -> Any:
    """On a copy, so that a whole grid holds up no other thread, and shapely does not prepare the shape unasked."""
    return shapely.intersects_xy(copy.copy(shape), x, y)


def prepare(shapes: Any) -> None:
    with _ONE_AT_A_TIME:
        shapely.prepare(shapes)
