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
    """Power in dB by place and band, NaN where a band was not sensed."""

    places: Float[np.ndarray, "readings 2"]  # longitude and latitude if ``geographic``, else x and y in metres
    values: Float[np.ndarray, "readings bands"]
    bands: tuple[Band, ...]
    geographic: bool
    unit: str  # "dBm" if every file says so, else "dB"
    skipped: dict[str, int]  # count by reason
    notes: tuple[str, ...] = ()
    heights: Float[np.ndarray, " readings"] | None = (
        None  # metres; ``None`` if not logged, or if they follow the ground
    )
    levels_m: tuple[float, ...] = ()  # the heights flown, rising
    above_ground: bool = False  # heights count from where the flight took off; else they are as logged
    times: Float[np.ndarray, " readings"] | None = None  # seconds, each in the clock of its own log
    logs: Int[np.ndarray, " readings"] | None = None  # the number of the file that each came from
    by_transmitter: bool = False  # each band is one transmitter, strongest first
    aside: tuple[Aside, ...] = ()  # where some of the skipped rows lie

    def rows(self, chosen: np.ndarray) -> Readings:
        """These readings. The rest are not counted as skipped."""
        kept: dict[str, Any] = {name: rows[chosen] for name in _BY_READING if (rows := getattr(self, name)) is not None}
        return replace(self, **kept)

    def without(self, unusable: Bool[np.ndarray, " readings"], reason: str) -> Readings:
        """The other readings, with these counted as skipped."""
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
        return replace(self, notes=self.notes + notes)
