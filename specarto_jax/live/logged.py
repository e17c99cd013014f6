"""A flight's own log and any earlier ones, read in the flight's bands."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from specarto_jax.ground.projection import Points
from specarto_jax.live.journal import Journal, KeptLog
from specarto_jax.logs.bands import Band
from specarto_jax.logs.positions import local_metres
from specarto_jax.logs.reading import read
from specarto_jax.logs.readings import Readings

_NEARBY_M, _LEAST_PAIRS = 15.0, 20
_OTHER_RECEIVER_DB = 6.0  # between the levels of two logs at the same places


class Logs:
    """``placing`` are the keywords of ``read`` that put the earlier logs on their tracks."""

    def __init__(self, journal: Journal, bands: Sequence[Band], earlier: Sequence[Path], **placing: Any) -> None:
        self._journal, self._bands, self._paths, self._placing = journal, bands, list(earlier), placing
        self._take(self._paths)

    def _take(self, paths: list[Path]) -> None:
        self._paths = paths
        self.earlier = self._read(*paths) if paths else None
        self._doubting = self.earlier is not None  # until they prove to be of another receiver

    def begin(self, settings: str, at_this_site: Callable[[Points], bool]) -> KeptLog | None:
        """Begin the journal. If its log was also named as an earlier one, it counts once, wherever it now is."""
        log = self._journal.path
        others = [path for path in self._paths if not (log.exists() and log.samefile(path))]
        kept = self._journal.begin(settings, at_this_site)
        if len(others) < len(self._paths):
            self._take([*others, kept.path] if kept else others)
        return kept

    def own(self) -> Readings | None:
        """The log may be missing, or hold no reading with a position."""
        try:
            return read(self._journal.path, bands=self._bands) if self._journal.has_readings else None
        except ValueError:
            return None

    def earlier_prove_foreign(self) -> bool:
        """True once: when the flight's own readings first show that the earlier logs are of another receiver."""
        if not self._doubting or self.earlier is None or (own := self.own()) is None:
            return False
        self._doubting = _level_offset(own, self.earlier) is None
        return not self._doubting

    def _read(self, *files: Path) -> Readings:
        found = read(*files, bands=self._bands, **self._placing)
        if not found.geographic or found.by_transmitter:
            raise ValueError(
                "Earlier logs must have latitude and longitude, and levels by frequency, not by transmitter."
            )
        return found

    def together(self) -> Readings:
        if not self._journal.has_readings:
            raise ValueError("No reading was logged, so there is no map.")
        return self._with_earlier(read(self._journal.path, bands=self._bands))

    def _with_earlier(self, own: Readings) -> Readings:
        if self.earlier is None:
            return own
        if (offset := _level_offset(own, self.earlier)) is None:
            return self._read(self._journal.path, *self._paths)
        return own.noted(
            f"The earlier logs read {offset:+.0f} dB at the same places, as another receiver would. They were left out."
        )

    def so_far(self, own: Readings | None) -> Readings | None:
        """What is known before the flight, given what ``own`` returned."""
        try:
            return self.earlier if own is None else self._with_earlier(own)
        except ValueError:
            return self.earlier


def _level_offset(own: Readings, earlier: Readings) -> float | None:
    """By how many decibels the earlier readings lie above the flight's own, if that is plainly not the air's doing."""
    metres, gaps = local_metres(np.vstack([own.places, earlier.places]), True), [np.zeros(0)]
    if own.heights is not None and earlier.heights is not None:
        metres = np.column_stack([metres, np.concatenate([own.heights, earlier.heights])])
    for ours, theirs in zip(own.values.T, earlier.values.T):
        mine, other = np.flatnonzero(~np.isnan(ours)), np.flatnonzero(~np.isnan(theirs))
        if len(mine) and len(other):
            away, nearest = cKDTree(metres[len(ours) + other]).query(metres[mine])
            gaps.append((theirs[other[nearest]] - ours[mine])[away < _NEARBY_M])
    offset = float(np.median(pairs)) if len(pairs := np.concatenate(gaps)) >= _LEAST_PAIRS else 0.0
    return offset if abs(offset) > _OTHER_RECEIVER_DB else None
