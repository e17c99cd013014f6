"""What a log's heights show of the ground beneath it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from jaxtyping import Float

from specarto_jax.logs.levels import Levels, climbing
from specarto_jax.logs.log import Log
from specarto_jax.logs.positions import local_metres, squares_of
from specarto_jax.logs.sampling import some_rows

_SAMPLE = 20_000


def relief_of(log: Log, levels: Levels | None) -> Float[np.ndarray, "places 3"] | None:
    """Return the position and height of the lowest reading in each square of ground, if the heights follow it."""
    if log.heights is None or log.places is None or levels is None or not levels.show_ground:
        return None
    # A receiver writes a height of exactly zero until it has one.
    known = np.flatnonzero(np.isfinite(log.heights) & (log.heights != 0) & ~climbing(log))
    if not len(known):
        return None
    rows = known[some_rows(len(known), _SAMPLE)]
    squares = squares_of(local_metres(log.places[rows], log.geographic))
    lowest = pd.Series(log.heights[rows], rows).groupby(squares).idxmin().to_numpy()
    return np.column_stack([log.places[lowest], log.heights[lowest]])
