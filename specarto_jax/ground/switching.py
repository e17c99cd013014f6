"""Signals that switch on and off, or hop between bands. They are mapped from the readings that caught them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import cKDTree

from specarto_jax.ground.noise_floor import Floor, find_floor
from specarto_jax.ground.placed import Placed
from specarto_jax.ground.track import across_passes
from specarto_jax.logs.sampling import some_rows
from specarto_jax.mapping import Emitter, Result
from specarto_jax.mapping.canvas import values_at

_SAMPLE = 3000
_LEAST_ON = 8  # readings
_ABRUPT_DB = 6.0  # above the floor's ceiling. A signal that fades into the floor passes through the levels below that
_NEAREST = 4  # readings, among which a change of state is looked for
_AS_BY_CHANCE = 0.5  # of the disagreement between unrelated readings
_ACROSS_OVER_ALONG = 3.0  # the disagreement across passes over that along one, at the same distance
_SAME_FIELD = 1.3  # the mean squared difference between two bands' nearest readings, over that within one
_SAMPLING_ERROR = 7.0  # three standard errors of that ratio, times the root of the number of readings
_SIGNIFICANT = 3.0  # standard errors
Flags = Bool[np.ndarray, " readings"]


class Signal(NamedTuple):
    """One or more bands that are mapped as one."""

    bands: list[int]
    offsets: list[float]  # of each band's level from the first's
    on: Flags | None = None  # in any of the bands; ``None`` if it does not switch
    floor: Floor | None = None


def _switches(placed: Placed, band: int, floor: Floor) -> bool:
    """Test whether the band jumps between its floor and a high level in a way that place does not explain.

    A shadow is the same on each pass. A switch is not: readings side by side disagree about as often as any two,
    or far more often across passes than along one.
    """
    sensed = np.flatnonzero(~np.isnan(placed.readings.values[:, band]))
    if np.count_nonzero(placed.readings.values[sensed, band] > floor.ceiling + _ABRUPT_DB) < _LEAST_ON:
        return False
    rows = sensed[some_rows(len(sensed), _SAMPLE)]
    levels = placed.readings.values[rows, band]
    on = levels > floor.ceiling
    points = placed.rows(rows).points()
    neighbours = cKDTree(points).query(points, range(2, _NEAREST + 2))[1]
    beside_off = on & ~on[neighbours].all(1)
    if not beside_off.any() or np.median(levels[beside_off]) < floor.ceiling + _ABRUPT_DB:
        return False
    by_chance = _AS_BY_CHANCE * 2 * on.mean() * (1 - on.mean())
    if np.mean(on != on[neighbours[:, 0]]) > by_chance:
        return True
    if placed.progress is None:
        return False

    track = placed.progress[rows]
    tested, beside = across_passes(points, track)
    if len(tested) < len(rows) / 2:
        return False
    order = np.argsort(track)
    as_far_along = np.searchsorted(
        track[order], track[tested] + np.linalg.norm(points[tested] - points[beside], axis=1)
    )
    across = np.mean(on[tested] != on[beside])
    along = np.mean(on[tested] != on[order[np.minimum(as_far_along, len(rows) - 1)]])
    return bool(across > min(by_chance, _ACROSS_OVER_ALONG * along))


def _offset_between(points: np.ndarray, levels: np.ndarray, others: np.ndarray) -> float | None:
    """Return by how much ``levels`` lie above ``others``, if both show the same field. Both are NaN while off."""
    own = np.flatnonzero(~np.isnan(levels))
    own = own[some_rows(len(own), _SAMPLE)]
    theirs = np.flatnonzero(~np.isnan(others))
    theirs = theirs[some_rows(len(theirs), _SAMPLE)]
    within = levels[own] - levels[own[cKDTree(points[own]).query(points[own], [2])[1][:, 0]]]
    between = levels[own] - others[theirs[cKDTree(points[theirs]).query(points[own])[1]]]
    if between.var() > (_SAME_FIELD + _SAMPLING_ERROR / len(own) ** 0.5) * np.mean(within**2):
        return None
    return float(between.mean()) if abs(between.mean()) > _SIGNIFICANT * between.std() / len(own) ** 0.5 else 0.0


class Signals:
    """A log's bands as signals. ``placed`` has a column for each, which is NaN while that signal is off."""

    def __init__(self, placed: Placed) -> None:
        self._logged = placed
        self.signals: list[Signal] = []
        columns: list[Float[np.ndarray, " readings"]] = []
        for band, levels in enumerate(placed.readings.values.T):
            floor = find_floor(levels)
            if floor is None or not _switches(placed, band, floor):
                self.signals.append(Signal([band], [0.0]))
                columns.append(levels)
                continue
            on = levels > floor.ceiling
            levels = np.where(on, levels, np.nan)
            if not self._join(band, levels, columns):
                self.signals.append(Signal([band], [0.0], on, floor))
                columns.append(levels)

        self.placed = placed
        if self.switching:
            values = np.stack(columns, 1)
            bands = tuple(placed.readings.bands[signal.bands[0]] for signal in self.signals)
            pooled = replace(placed, readings=replace(placed.readings, values=values, bands=bands))
            self.placed = pooled.rows(~np.isnan(values).all(1))

    @property
    def switching(self) -> list[Signal]:
        return [signal for signal in self.signals if signal.on is not None]

    def _join(self, band: int, levels: np.ndarray, columns: list[np.ndarray]) -> bool:
        """Add the band to an earlier switching signal with the same field, if there is one."""
        if self._logged.readings.by_transmitter:
            return False
        for index, signal in enumerate(self.signals):
            offset = None if signal.on is None else _offset_between(self._logged.points(), levels, columns[index])
            if offset is not None:
                columns[index] = np.where(np.isnan(columns[index]), levels - offset, columns[index])
                on = ~np.isnan(columns[index])
                self.signals[index] = Signal([*signal.bands, band], [*signal.offsets, offset], on, signal.floor)
                return True
        return False

    def occupancy(self, index: int, result: Result) -> float:
        """Return the share of readings that caught a signal, among those where its map says that they could have."""
        signal = self.signals[index]
        if signal.on is None or signal.floor is None:
            return 1.0
        rows = np.flatnonzero(~np.isnan(self._logged.readings.values[:, signal.bands]).all(1))
        expected = values_at(result.mean[..., index, None], self._logged.cells[rows])[:, 0]
        audible = rows[expected > signal.floor.ceiling + _ABRUPT_DB]
        return float(signal.on[audible if len(audible) >= _LEAST_ON else rows].mean())

    def notes(self, result: Result) -> list[str]:
        """Describe each signal that switches, given the map of the signals."""
        notes = []
        for index, signal in enumerate(self.signals):
            if signal.on is not None:
                name = self._logged.readings.bands[signal.bands[0]].name
                others = f" and {len(signal.bands) - 1} other band(s)" if len(signal.bands) > 1 else ""
                notes.append(
                    f"The signal in {name}{others} switches or hops, and is on {self.occupancy(index, result):.0%} of "
                    "the time. Its map is of the level while it is on."
                )
        return notes

    def by_band(self, result: Result) -> Result:
        """Turn a map of the signals into one of the log's bands."""
        if not self.switching:
            return result
        order = np.argsort([band for signal in self.signals for band in signal.bands])
        source = np.array([index for index, signal in enumerate(self.signals) for _ in signal.bands])[order]
        offsets = np.array([offset for signal in self.signals for offset in signal.offsets], np.float32)[order]

        def in_bands(emitter: Emitter) -> Emitter:
            strongest = max(emitter.bands or range(len(self.signals)), key=lambda index: emitter.spectrum[index])
            return replace(
                emitter,
                spectrum=emitter.spectrum[source] + offsets,
                bands=tuple(np.flatnonzero(np.isin(source, emitter.bands)).tolist()),
                occupancy=self.occupancy(strongest, result),
            )

        emitters = tuple(map(in_bands, result.emitters))
        return Result(result.mean[..., source] + offsets, result.std[..., source], result.noise, emitters)
