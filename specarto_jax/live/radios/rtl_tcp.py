"""An RTL-SDR behind ``rtl_tcp``, at a fixed gain. Levels are decibels below full scale."""

from __future__ import annotations

import math
import re
import select
import socket
import struct
import time
from collections.abc import Sequence

import numpy as np

from specarto_jax.live.radios.hops import FRAME, RATE_HZ, Hop, clipped_share, plan_hops, spectrum
from specarto_jax.live.radios.radio import Heard, Radio, Window
from specarto_jax.logs.bands import Band

GREETING = b"RTL0"
FREQUENCY, SAMPLE_RATE, GAIN_MODE, GAIN, AGC = 1, 2, 3, 4, 8
_USUAL_PORT, _TIMEOUT_S = 1234, 2.0
_BYTES_A_SECOND = 2 * RATE_HZ
_READING_BYTES = 2 * FRAME * 8  # 14 ms: a band's noise is then known to a few hundredths of a decibel
_TUNINGS_A_MOVE = 12
# Samples from before a retune are still on their way after it. rtl_tcp holds back 55 ms of them, and a network more.
_UNKNOWN_LAG_S, _LEAST_SETTLING_S, _LAG_FACTOR = 0.2, 0.06, 1.5
_LAG_WATCH_S, _LAG_TRIALS, _LAG_BINS, _PLAIN_CHANGE_DB = 0.8, 4, 64, 3.0
_LONGEST_BACKLOG_S = 0.1  # spent on emptying the socket; a server that is not paced never runs dry
# Clipping spreads a strong signal over other bands. A little of it leaves the strongest band within a decibel.
_CLIPPED, _RUINED = 0.002, 0.15
_GREETING_BYTES, _CHUNK_BYTES = 12, 1 << 20
_MOST_GAIN_DB, _LONGEST_SETTLING_S = 60, 5
_SETTLED_LOOKS, _STALE_SHARE = 8, 0.1  # the last looks show the new tuning; a look with less of the old is new


class RtlTcp(Radio):
    """Unless ``settle_s`` is given, the lag after a retune is measured on connecting, if any carrier shows it."""

    def __init__(self, address: str, bands: Sequence[Band], gain_db: float, settle_s: float | None) -> None:
        match = re.fullmatch(r"rtl_tcp:(?://)?([\w.-]+)(?::(\d{1,5}))?/?", address)
        if not match or int(match[2] or 0) >= 2**16:
            raise ValueError(f"--radio {address!r} is neither rtl_tcp://HOST:PORT nor - for a piped sweep tool.")
        if not 0 <= gain_db <= _MOST_GAIN_DB:
            raise ValueError(f"--gain must be from 0 to {_MOST_GAIN_DB} dB, not {gain_db}.")
        if settle_s is not None and not 0 <= settle_s <= _LONGEST_SETTLING_S:
            raise ValueError(f"--settle must be from 0 to {_LONGEST_SETTLING_S} seconds, not {settle_s}.")
        if not (bands[0].low_hz > RATE_HZ / 8 and bands[-1].high_hz < 2**32 - RATE_HZ):
            raise ValueError(
                "--range lies beyond what rtl_tcp can be tuned to. Give it as LOW:HIGH, such as 432M:438M."
            )
        self._address, self._gain_db, self.settle_s = (match[1], int(match[2] or _USUAL_PORT)), gain_db, settle_s
        self._hops, self._bands, self.settings = plan_hops(bands), len(bands), f"rtl_tcp at {gain_db:g} dB"
        tunings = sum(len(hop.tunings) for hop in self._hops)
        self.width = int(np.clip(len(bands) * _TUNINGS_A_MOVE // tunings, 1, len(bands)))
        self._heard_at = [0.0] * len(self._hops)
        self._socket: socket.socket | None = None
        self._tuned, self._count = 0, 0  # hertz, and bytes read: an odd number would swap I and Q

    def _command(self, code: int, value: int) -> None:
        assert self._socket is not None
        self._socket.sendall(struct.pack(">BI", code, value))

    def _some(self, most: int) -> bytes:
        assert self._socket is not None
        if not (data := self._socket.recv(min(most, _CHUNK_BYTES))):
            raise ConnectionResetError("it closed the connection")
        self._count += len(data)
        return data

    def _read(self, count: int) -> bytes:
        data = bytearray()
        while len(data) < count:
            data += self._some(count - len(data))
        return bytes(data)

    def _connect(self) -> None:
        self._socket, self._tuned, self._count = socket.create_connection(self._address, _TIMEOUT_S), 0, 0
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if not self._read(_GREETING_BYTES).startswith(GREETING):
            raise ConnectionError("it does not greet as rtl_tcp does")
        for code, value in ((SAMPLE_RATE, RATE_HZ), (AGC, 0), (GAIN_MODE, 1), (GAIN, round(10 * self._gain_db))):
            self._command(code, value)
        self._tune(self._hops[0].tunings[0][0], _LAG_WATCH_S)
        if self.settle_s is None:
            lags = [lag for lag in self._lags() if lag is not None]
            self.settle_s = max(_LAG_FACTOR * max(lags), _LEAST_SETTLING_S) if len(lags) > 1 else _UNKNOWN_LAG_S

    def _lags(self) -> list[float | None]:
        """For a few retunes, the seconds of samples that looked like the old tuning. ``None`` if both look alike."""

        def looks() -> np.ndarray:
            return 10 * np.log10(spectrum(self._read(_READING_BYTES)).reshape(_LAG_BINS, -1).mean(1) + 1e-20)

        centres, lags = [centre for hop in self._hops for centre, _ in hop.tunings], list[float | None]()
        for trial in range(1, _LAG_TRIALS * (len(centres) > 1) + 1):
            old = looks()
            self._tune(centres[trial % len(centres)], 0)
            seen = np.array([looks() for _ in range(round(_LAG_WATCH_S * _BYTES_A_SECOND / _READING_BYTES))])
            change = old - (new := np.median(seen[-_SETTLED_LOOKS:], 0))
            # The first that is plainly new ends it: a carrier may come and go after that.
            fresh = (seen - new) @ change < _STALE_SHARE * change @ change
            plain = np.abs(change).max() > _PLAIN_CHANGE_DB
            lags.append((fresh.argmax() + 1) * _READING_BYTES / _BYTES_A_SECOND if plain else None)
        return lags

    def _tune(self, centre: int, settle_s: float) -> None:
        """Then drop what has arrived already, and the settling time by both the clock and the count of samples."""
        assert self._socket is not None
        started, self._tuned = time.monotonic(), centre
        self._command(FREQUENCY, centre)
        while select.select([self._socket], [], [], 0)[0] and time.monotonic() - started < _LONGEST_BACKLOG_S:
            self._some(_CHUNK_BYTES)
        owed = self._count + math.ceil(settle_s * _BYTES_A_SECOND)
        while self._count < owed or time.monotonic() - started < settle_s:
            self._some(max(owed - self._count, _READING_BYTES))
        self._read(self._count % 2)

    def _listen(self, hop: Hop) -> Heard:
        power, times, clipping = np.zeros(len(hop.bands)), [], 0.0
        for centre, bins in hop.tunings:
            self._tune(centre, _LEAST_SETTLING_S if centre == self._tuned else self.settle_s or 0)
            by_bin = spectrum(samples := self._read(_READING_BYTES))
            power += [by_bin[each].sum() for each in bins]
            times.append(time.monotonic() - (self.settle_s or 0) / (2 * _LAG_FACTOR))
            clipping = max(clipping, clipped_share(samples))
        kept = (power > 0) & (clipping < _RUINED) & ((clipping < _CLIPPED) | (power == power.max()))
        levels = np.full(self._bands, np.nan)
        levels[hop.bands] = 10 * np.log10(np.where(kept, power, np.nan))
        return Heard(float(np.mean(times)), levels, clipping >= _CLIPPED)

    def hear(self, window: Window) -> Heard:
        """The hop of the window that has waited longest."""
        wanted = (
            index for index, hop in enumerate(self._hops) if hop.bands[0] <= window[-1] and window[0] <= hop.bands[-1]
        )
        index = min(wanted, key=self._heard_at.__getitem__)
        try:
            if self._socket is None:
                self._connect()
            heard = self._listen(self._hops[index])
        except OSError:
            self.close()
            raise
        self._heard_at[index] = heard.at
        return heard

    def close(self) -> None:
        connection, self._socket = self._socket, None
        if connection is not None:
            connection.close()
