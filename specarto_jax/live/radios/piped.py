"""Rows from ``rtl_power``, ``hackrf_sweep`` or ``soapy_power``, as they are printed. They cannot be steered."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from queue import Empty, SimpleQueue

import numpy as np

from specarto_jax.live.radios.radio import Heard, Radio, Window
from specarto_jax.logs.bands import Band
from specarto_jax.logs.formats.sweeps import sweep_row

_BURST_S = 0.1  # rows that come within this time are one reading
_LONGEST_INTEGRATION_S = 30.0
_CHUNK_BYTES, _LONGEST_LINE = 1 << 16, 1 << 22
_MOST_ROWS = 400  # of a burst that are read. A tool that prints more has swept the range many times over
_LINEAR_BELOW = 1e-3  # levels that all lie between zero and this are not decibels


class Piped(Radio):
    """Rows that come together count at the middle of the time since the last ones came."""

    settings = "a piped sweep"

    def __init__(self, descriptor: int, bands: Sequence[Band]) -> None:
        self._descriptor, self.width = descriptor, len(bands)
        self._edges = np.array([*(band.low_hz for band in bands), bands[-1].high_hz])
        self._arrived: SimpleQueue[tuple[float, list[bytes] | None]] = SimpleQueue()
        self._reader = threading.Thread(target=self._stamp_lines, name="pipe", daemon=True)
        self._last_at: float | None = None

    def _stamp_lines(self) -> None:
        """Apart from the parsing, so that the tool never waits and each line has the time at which it came."""
        rest = b""
        with suppress(OSError):
            while chunk := os.read(self._descriptor, _CHUNK_BYTES):
                *lines, rest = (rest[-_LONGEST_LINE:] + chunk).split(b"\n")
                if lines:
                    self._arrived.put((time.monotonic(), lines))
        self._arrived.put((time.monotonic(), None))

    def _burst(self) -> tuple[float, list[bytes]]:
        at, lines = self._arrived.get(timeout=1.0)
        if lines is None:
            raise EOFError("the pipe has ended")
        deadline = at + _BURST_S
        with suppress(Empty):
            while at < deadline:
                later, more = self._arrived.get(timeout=max(deadline - time.monotonic(), 0))
                if more is None:
                    self._arrived.put((later, None))
                    break
                at, lines = later, lines + more
        return at, lines

    def hear(self, window: Window) -> Heard | None:
        if self._reader.ident is None:
            self._reader.start()
        try:
            at, lines = self._burst()
        except Empty:
            return None
        # The latest row of each hop.
        hops = {tuple(line.split(b",", 4)[2:4]): line for line in lines}
        latest = (line.decode(errors="replace") for line in list(hops.values())[-_MOST_ROWS:])
        if not (rows := [row for row in map(sweep_row, latest) if row]):
            return None
        since, self._last_at = self._last_at, at
        hertz, levels = (np.concatenate(part) for part in zip(*rows))
        if len(known := levels[~np.isnan(levels)]) and known.min() >= 0 and 0 < known.max() < _LINEAR_BELOW:
            raise ValueError("its levels are linear. Run the tool so that it prints decibels")
        band = np.searchsorted(self._edges, hertz, "right") - 1
        wanted = (band >= 0) & (band < self.width) & ~np.isnan(levels)
        if since is None or at - since > _LONGEST_INTEGRATION_S or not wanted.any():
            return None  # or it may have waited in the pipe
        totals, counts = (np.bincount(band[wanted], each, self.width) for each in (10 ** (levels[wanted] / 10), None))
        return Heard((since + at) / 2, 10 * np.log10(np.where(counts, totals, np.nan) / np.maximum(counts, 1)))
