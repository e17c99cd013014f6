"""The receiver's thread, and the joining of its readings to the track."""

from __future__ import annotations

import math
import time
from collections import deque
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from specarto_jax.live.journal import Journal
from specarto_jax.live.radios.radio import Heard, Radio, UnsuitableReceiver, Window
from specarto_jax.live.telemetry import Fix, Track
from specarto_jax.live.worker import Worker

_RETRY_S, _POLL_S = 0.5, 0.01
_LEAST_PATIENCE_S, _PATIENCE_READINGS = 3.0, 3  # of silence, after which the receiver counts as lost


class Reading(NamedTuple):
    fix: Fix
    levels: Float[np.ndarray, " bands"]


class Listener(Worker):
    def __init__(self, radio: Radio, bands: int, track: Track, journal: Journal) -> None:
        super().__init__("receiver")
        self._all_bands = np.arange(bands)
        self.window: Window = self._all_bands
        self.readings: list[Reading] = []  # those with a position and a level
        self.clipped = 0
        self.recording = False
        self.gone = False  # for good
        self._radio, self._track, self._journal = radio, track, journal
        self._waiting: deque[Heard] = deque()
        self.error, self._heard_at, self._interval = "", -math.inf, 0.0

    @property
    def has_heard(self) -> bool:
        return self._heard_at > -math.inf

    @property
    def trouble(self) -> str:
        """Empty while all is well."""
        silent = time.monotonic() - self._heard_at > max(_LEAST_PATIENCE_S, _PATIENCE_READINGS * self._interval)
        return self.error or ("no level has come from it" if silent else "")

    def hear_all(self) -> None:
        self.window = self._all_bands

    def run(self) -> None:
        while not (self._closing.is_set() or self.gone):
            try:
                if (heard := self._radio.hear(self.window)) is not None:
                    self._take(heard)
            except Exception as error:  # one's own receiver may raise anything, and the flight must go on
                self.error = getattr(error, "strerror", None) or str(error) or type(error).__name__
                self.gone |= isinstance(error, EOFError | UnsuitableReceiver)
                self._closing.wait(_RETRY_S)
        self._radio.close()

    def _take(self, heard: Heard) -> None:
        if heard.clipped or not np.isnan(heard.levels).all():
            now = time.monotonic()
            self._heard_at, self._interval = now, 2 * (now - heard.at)  # it was heard at the middle of its time
            self.error = self.error if self.gone else ""
        if self.recording:
            self._waiting.append(heard)

    def record(self, all_waiting: bool = False) -> None:
        """Log each reading as soon as the fix after it has come."""
        while self._waiting and (all_waiting or not self._track.awaits(self._waiting[0].at)):
            heard = self._waiting.popleft()
            self.clipped += heard.clipped
            if (fix := self._track.fix_at(heard.at)) is not None and not np.isnan(heard.levels).all():
                self.readings.append(Reading(fix, heard.levels))
            try:
                self._journal.add(heard, fix)
            except OSError as error:
                self.gone, self.error = True, f"its log cannot be written: {error.strerror or error}"

    def close(self) -> None:
        self.recording = False
        self._closing.set()
        deadline = time.monotonic() + _RETRY_S
        while self._waiting and time.monotonic() < deadline:
            self.record()
            time.sleep(_POLL_S)
        self.record(all_waiting=True)
