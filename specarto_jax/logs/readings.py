"""What ``read`` gives, and a map is made from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from specarto_jax.logs.bands import Band
from specarto_jax.logs.levels import ON_LEVEL_M
from specarto_jax.logs.log import Aside

_MOSTLY_LEVEL = 0.6  # share of the readings on the levels, below which these are only slices of a free flight
_BY_READING = ("places", "values", "heights", "times", "logs")


@dataclass(frozen=True)
class Readings:
    """Power in dB by place and band, NaN where a band was not sensed.

    Attributes:
        places: longitude and latitude if ``geographic``, else x and y in metres.
        values: the power.
        bands: what each column is of.
        geographic: whether the places are in degrees.
        unit: "dBm" if every file says so, else "dB".
        skipped: count by reason.
        notes: for the user, on what was assumed.
        heights: metres; ``None`` if not logged, or if they follow the ground.
        levels_m: the heights flown, rising.
        above_ground: heights count from where the flight took off; else they are as logged.
        times: seconds, each in the clock of its own log.
        logs: the number of the file that each came from.
        by_transmitter: each band is one transmitter, strongest first.
        aside: where some of the skipped rows lie.
        relief: some places and their logged heights, if the heights follow the ground.
    """

    places: Float[np.ndarray, "readings 2"]
    values: Float[np.ndarray, "readings bands"]
    bands: tuple[Band, ...]
    geographic: bool
    unit: str
    skipped: dict[str, int]
    notes: tuple[str, ...] = ()
    heights: Float[np.ndarray, " readings"] | None = None
    levels_m: tuple[float, ...] = ()
    above_ground: bool = False
    times: Float[np.ndarray, " readings"] | None = None
    logs: Int[np.ndarray, " readings"] | None = None
    by_transmitter: bool = False
    aside: tuple[Aside, ...] = ()
    relief: Float[np.ndarray, "_places 3"] | None = None

    def rows(self, chosen: np.ndarray) -> Readings:
        """Some of the readings. The rest are not counted as skipped.

        Args:
            chosen: a mask, or indices.

        Returns:
            Those readings.
        """
        kept: dict[str, Any] = {name: rows[chosen] for name in _BY_READING if (rows := getattr(self, name)) is not None}
        return replace(self, **kept)

    def without(self, unusable: Bool[np.ndarray, " readings"], reason: str) -> Readings:
        """Set some readings aside.

        Args:
            unusable: true for those.
            reason: under which they are counted as skipped.

        Returns:
            The others.
        """
        if not unusable.any():
            return self
        skipped = self.skipped | {reason: self.skipped.get(reason, 0) + int(unusable.sum())}
        aside = *self.aside, Aside.among(self.places, self.heights, unusable, reason)
        return replace(self.rows(~unusable), skipped=skipped, aside=aside)

    def level_of(self) -> Int[np.ndarray, " readings"]:
        """The index of each reading's level, or −1 in a climb or descent between levels."""
        if self.heights is None or not self.levels_m:
            return np.zeros(len(self.values), int)
        levels = np.array(self.levels_m)
        nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, self.heights)
        on_level = np.abs(self.heights - levels[nearest]) <= ON_LEVEL_M
        return np.where(on_level, nearest, -1) if len(levels) == 1 or on_level.mean() > _MOSTLY_LEVEL else nearest

    def megahertz(self) -> list[float] | None:
        """The middle of each band, if they all have one and make up a spectrum."""
        centres = [band.centre_hz / 1e6 for band in self.bands]
        return centres if np.isfinite(centres).all() and not self.by_transmitter else None

    def noted(self, *notes: str) -> Readings:
        """Add notes for the user.

        Args:
            *notes: whole sentences.

        Returns:
            The same readings with them.
        """
        return replace(self, notes=self.notes + notes)
