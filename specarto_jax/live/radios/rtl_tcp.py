"""An RTL-SDR behind ``rtl_tcp``, at a fixed gain. Levels are decibels below full scale."""

from __future__ import annotations

import re
import time
from collections.abc import Sequence

import numpy as np

from specarto_jax.live.radios.hops import FRAME, RATE_HZ, Hop, clipped_share, plan_hops, spectrum
from specarto_jax.live.radios.radio import Heard, Radio, UnsuitableReceiver, Window
from specarto_jax.live.radios.sample_stream import BYTES_A_SECOND, SampleStream
from specarto_jax.live.radios.tuners import Tuner
from specarto_jax.logs.bands import Band

FREQUENCY, SAMPLE_RATE, GAIN_MODE, GAIN, AGC = 1, 2, 3, 4, 8
_USUAL_PORT = 1234
_READING_BYTES = 2 * FRAME * 8  # 14 ms: a band's noise is then known to a few hundredths of a decibel
_TUNINGS_A_MOVE = 12
# Samples from before a retune are still on their way after it. rtl_tcp holds back 55 ms of them, and a network more.
_UNKNOWN_LAG_S, _LEAST_SETTLING_S, _LAG_FACTOR = 0.2, 0.06, 1.5
_LAG_WATCH_S, _LAG_TRIALS, _LAG_BINS, _PLAIN_CHANGE_DB = 0.8, 4, 64, 3.0
# Clipping spreads a strong signal over other bands. A little of it leaves the strongest band within a decibel.
_CLIPPED, _RUINED = 0.002, 0.15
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
        self._hops = plan_hops(bands)
        self._bands = len(bands)
        self._centres = [centre for hop in self._hops for centre, _ in hop.tunings]
        self.width = int(np.clip(len(bands) * _TUNINGS_A_MOVE // len(self._centres), 1, len(bands)))
        self._heard_at = [0.0] * len(self._hops)
        self._stream: SampleStream | None = None
        self._tuned_hz = 0

    def _check_tuner(self, tuner: Tuner, gain: int) -> None:
        """Note the gain that the tuner will have. Refuse one that cannot reach the bands, or is not the first one."""
        if not all(map(tuner.reaches, self._centres)):
            ranges = " and ".join(f"{low:g} to {high:g}" for low, high in tuner.ranges_mhz)
            raise UnsuitableReceiver(f"its {tuner.name} tuner reaches only {ranges} MHz")
        settings = (
            f"rtl_tcp at {gain / 10:g} dB" if tuner.gains else f"rtl_tcp at an unknown gain ({gain / 10:g} dB asked)"
        )
        if self.settings not in ("", settings):
            raise UnsuitableReceiver("another dongle has taken its place")
        self.settings = settings

    def _set_up(self, stream: SampleStream) -> None:
        gain = stream.tuner.gain_step(round(10 * self._gain_db))
        self._check_tuner(stream.tuner, gain)
        for code, value in ((SAMPLE_RATE, RATE_HZ), (AGC, 0), (GAIN_MODE, 1), (GAIN, gain)):
            stream.command(code, value)
        self._tune(stream, self._centres[0], _LAG_WATCH_S)
        if self.settle_s is None:
            lags = [lag for lag in self._lags(stream) if lag is not None]
            self.settle_s = max(_LAG_FACTOR * max(lags), _LEAST_SETTLING_S) if len(lags) > 1 else _UNKNOWN_LAG_S

    def _lags(self, stream: SampleStream) -> list[float | None]:
        """For a few retunes, the seconds of samples that looked like the old tuning. ``None`` if both look alike."""

        def looks() -> np.ndarray:
            return 10 * np.log10(spectrum(stream.read(_READING_BYTES)).reshape(_LAG_BINS, -1).mean(1) + 1e-20)

        lags: list[float | None] = []
        for trial in range(1, _LAG_TRIALS * (len(self._centres) > 1) + 1):
            old = looks()
            self._tune(stream, self._centres[trial % len(self._centres)], 0)
            seen = np.array([looks() for _ in range(round(_LAG_WATCH_S * BYTES_A_SECOND / _READING_BYTES))])
            change = old - (new := np.median(seen[-_SETTLED_LOOKS:], 0))
            # The first that is plainly new ends it: a carrier may come and go after that.
            fresh = (seen - new) @ change < _STALE_SHARE * change @ change
            plain = np.abs(change).max() > _PLAIN_CHANGE_DB
            lags.append((fresh.argmax() + 1) * _READING_BYTES / BYTES_A_SECOND if plain else None)
        return lags

    def _tune(self, stream: SampleStream, centre: int, settle_s: float) -> None:
        """Retune, and drop every sample that was taken before the settling time had passed."""
        stream.command(FREQUENCY, centre)
        self._tuned_hz = centre
        stream.skip_until(time.monotonic() + settle_s)

    def _listen(self, stream: SampleStream, hop: Hop) -> Heard:
        power, times, clipping = np.zeros(len(hop.bands)), [], 0.0
        for centre, bins in hop.tunings:
            self._tune(stream, centre, _LEAST_SETTLING_S if centre == self._tuned_hz else self.settle_s or 0)
            by_bin = spectrum(samples := stream.read(_READING_BYTES))
            power += [by_bin[each].sum() for each in bins]
            times.append(stream.sample_time - (self.settle_s or 0) / (2 * _LAG_FACTOR))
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
            if self._stream is None:
                self._stream = SampleStream(self._address)
                self._set_up(self._stream)
            heard = self._listen(self._stream, self._hops[index])
        except (OSError, UnsuitableReceiver):
            self.close()  # the server drops its queue with the connection
            raise
        self._heard_at[index] = heard.at
        return heard

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        self._stream = None
