"""The heights at which a map is made and stated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from specarto_jax.ground.band_fit import over_ground
from specarto_jax.ground.placed import Placed
from specarto_jax.ground.surroundings import Surroundings
from specarto_jax.logs.levels import ON_LEVEL_M

_FARTHEST_HEIGHT_M = 200.0  # from any that was flown. A farther one is counted from another zero
_LOWEST_M = 1.0  # above the ground, for telling which buildings are in the way
_UNUSED_HEIGHT = "A transmitter's height is of use only beside the flight's, so it was fitted. Give --height."


def _stated_height(placed: Placed, asked: float | None) -> float | None:
    """The one asked for, else the level with most readings. ``None`` if the map does not depend on height.

    A single level that shows no take-off may be counted from the sea, so there ``asked`` is the flight's own height.
    """
    readings, levels = placed.readings, placed.readings.levels_m
    if readings.heights is None:
        return None
    if asked is None or (len(levels) == 1 and (not readings.above_ground or abs(asked - levels[0]) <= ON_LEVEL_M)):
        level = readings.level_of()
        return levels[int(np.bincount(level[level >= 0], minlength=1).argmax())]
    if not levels[0] - _FARTHEST_HEIGHT_M <= asked <= levels[-1] + _FARTHEST_HEIGHT_M:
        flown = ", ".join(f"{level:g}" for level in levels)
        raise ValueError(f"--height {asked:g} is far from the heights flown, which the log gives as {flown} m.")
    return float(asked)


class Heights(NamedTuple):
    """The height at which a map is stated, and how a log's heights stand to the ground."""

    flown: tuple[float, ...]
    stated: float | None
    of_flight: float | None  # above the ground, if the user has said what the log does not
    from_ground: bool

    @classmethod
    def of(cls, placed: Placed, asked: float | None) -> Heights:
        stated = _stated_height(placed, asked)
        flown = () if stated is None else placed.readings.levels_m
        return cls(flown, stated, asked if len(flown) < 2 and stated != asked else None, over_ground(placed))

    def above_ground(self, level: float | None) -> float | None:
        height = self.of_flight if self.of_flight is not None else level if self.from_ground else None
        return None if height is None else max(height, _LOWEST_M)

    @property
    def several(self) -> bool:
        return len(self.flown) > 1 or (self.stated is not None and self.stated not in self.flown)


def with_height_notes(placed: Placed, heights: Heights, around: Surroundings) -> Placed:
    if heights.above_ground(heights.stated) is None and not np.isnan(around.transmitters[:, 2]).all():
        placed = placed.noted(_UNUSED_HEIGHT)
    if heights.stated is None or heights.of_flight is None or abs(heights.stated - heights.of_flight) <= ON_LEVEL_M:
        return placed
    return placed.noted(
        f"The log is at {heights.stated:g} m and shows no take-off, so --height was taken as the flight's."
    )
