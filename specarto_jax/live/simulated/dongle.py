"""An RTL-SDR behind ``rtl_tcp``, with its faults: old samples after a retune, a DC spike, roll-off and clipping."""

from __future__ import annotations

import select
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from specarto_jax.live.radios.hops import MID_SCALE
from specarto_jax.live.radios.rtl_tcp import FREQUENCY, GAIN, GREETING, SAMPLE_RATE
from specarto_jax.live.simulated.device import Device
from specarto_jax.missions.defaults import GAIN_DB

NOISE_DBFS = -33.0  # over the whole passband, at the usual gain
_BLOCK, _NOISE_BLOCKS = 32768, 16  # samples
_R820T, _GAINS = 5, 29
_DC_OFFSET = 0.03 + 0.02j
_FLAT_SHARE, _EDGE_LOSS_DB = 0.4, 12.0  # of the sample rate each way, and at the very edge
_SHORTEST_PAUSE_S = 0.002
Carriers = Callable[[], Sequence[tuple[float, float]]]  # each one's hertz and its dBFS at the usual gain, here and now


class SimulatedDongle(Device):
    """It serves one client at a time, on a port of its own."""

    def __init__(self, carriers: Carriers, lag_s: float = 0.03) -> None:
        super().__init__("dongle")
        self.unplugged = False
        self.commands: deque[tuple[int, int]] = deque(maxlen=1000)
        self._carriers, self._lag_s = carriers, lag_s
        self._settings = {FREQUENCY: 100_000_000, SAMPLE_RATE: 2_048_000, GAIN: round(10 * GAIN_DB)}
        self._rng, self._server = np.random.default_rng(0), socket.create_server(("127.0.0.1", 0))
        noise = self._rng.normal(0, 10 ** (NOISE_DBFS / 20) / 2**0.5, 2 * _BLOCK * _NOISE_BLOCKS)
        self._noise = noise.astype(np.float32).view(np.complex64)
        self._circle = np.exp(2j * np.pi * np.arange(_BLOCK) / _BLOCK).astype(np.complex64)
        self.address = f"rtl_tcp://127.0.0.1:{self._server.getsockname()[1]}"

    def _sockets(self) -> list[socket.socket | None]:
        return [self._server]

    def run(self) -> None:
        while not self._closing.is_set():
            if select.select([self._server], [], [], 0.05)[0]:
                with self._server.accept()[0] as client, suppress(OSError):
                    self._serve(client)

    def _block(self) -> bytes:
        centre, rate = self._settings[FREQUENCY], self._settings[SAMPLE_RATE]
        start = self._rng.integers(len(self._noise) - _BLOCK)
        samples = self._noise[start : start + _BLOCK].copy()
        for hertz, level in self._carriers():
            if abs(share := (hertz - centre) / rate) < 0.5:
                level -= np.interp(abs(share), (_FLAT_SHARE, 0.5), (0, _EDGE_LOSS_DB))
                # A whole number of turns, so that it runs on smoothly into the next block.
                tone = self._circle[np.arange(_BLOCK) * round(share * _BLOCK) % _BLOCK]
                samples += np.float32(10 ** (level / 20)) * tone
        samples = samples * np.float32(10 ** ((self._settings[GAIN] / 10 - GAIN_DB) / 20)) + np.complex64(_DC_OFFSET)
        return np.clip(np.rint(MID_SCALE + MID_SCALE * samples.view(np.float32)), 0, 255).astype(np.uint8).tobytes()

    def _serve(self, client: socket.socket) -> None:
        """Blocks come whether or not they are read, and each waits its turn in a queue."""
        client.settimeout(2.0)
        client.sendall(GREETING + struct.pack(">II", _R820T, _GAINS))
        queue, heard, due = deque[bytes](), b"", time.monotonic()
        while not (self._closing.is_set() or self.unplugged):
            while select.select([client], [], [], 0)[0]:
                if not (data := client.recv(4096)):
                    return
                heard += data
            whole, heard = heard[: len(heard) // 5 * 5], heard[len(heard) // 5 * 5 :]
            self.commands += (commands := list(struct.iter_unpack(">BI", whole)))
            self._settings |= {
                code: value for code, value in commands if code in self._settings and (value or code == GAIN)
            }
            queue.append(self._block())
            seconds = _BLOCK / self._settings[SAMPLE_RATE]
            while len(queue) > self._lag_s / seconds:
                client.sendall(queue.popleft())
            due = max(due + seconds, time.monotonic())
            time.sleep(max(due - time.monotonic(), _SHORTEST_PAUSE_S))
