"""A sample of a log's rows, for what does not need them all."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Int


def strided(rows: Any, most: int) -> Any:
    """At most so many, evenly spaced."""
    return rows[:: len(rows) // most + 1]


def some_rows(count: int, most: int) -> Int[np.ndarray, " some"]:
    """In order, and always the same. Drawn at random, since a stride could fall in step with bands or heights."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, most), replace=False))
