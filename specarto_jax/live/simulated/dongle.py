"""An RTL-SDR behind ``rtl_tcp``, with its faults.

Samples queue behind a slow link and after a retune. A tune out of range fails silently, and the gain has steps. The
spectrum has a DC spike and rolls off, and samples clip.
"""

from __future__ import annotations

import math
import select
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from specarto_jax.live.radios.hops import MID_SCALE
from specarto_jax.live.radios.rtl_tcp import FREQUENCY, GAIN, SAMPLE_RATE
from specarto_jax.live.radios.sample_stream import GREETING
from specarto_jax.live.radios.tuners import R820T, TUNERS
from specarto_jax.live.simulated.device import Device
from specarto_jax.missions.defaults import GAIN_DB

NOISE_DBFS = -33.0  # over the whole passband, at the usual gain
_BLOCK, _NOISE_BLOCKS = 32768, 16  # samples
_USUAL_GAIN = TUNERS[R820T].gain_step(round(10 * GAIN_DB))  # in tenths of a decibel
_MOST_QUEUED_BYTES = 500 << 18  # as in rtl_tcp, which then drops the oldest
_DC_OFFSET = 0.03 + 0.02j
_FLAT_SHARE, _EDGE_LOSS_DB = 0.4, 12.0  # of the sample rate each way, and at the very edge
_SHORTEST_PAUSE_S = 0.002
_MOST_SENT_BYTES = 1 << 22  # at once
Carriers = Callable[[], Sequence[tuple[float, float]]]  # each one's hertz and its dBFS at the usual gain, here and now


class SimulatedDongle(Device):
    """It serves one client at a time, on a port of its own."""

    def __init__(self, carriers: Carriers, lag_s: float = 0.03, tuner_type: int = R820T) -> None:
        super().__init__("dongle")
        self.unplugged = False
        self.link_bit_s = math.inf
        self._tuner_type = tuner_type
        self.commands: deque[tuple[int, int]] = deque(maxlen=1000)
        self._carriers, self._lag_s = carriers, lag_s
        self._settings = {FREQUENCY: 100_000_000, SAMPLE_RATE: 2_048_000, GAIN: _USUAL_GAIN}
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
        samples = samples * np.float32(10 ** ((self._settings[GAIN] - _USUAL_GAIN) / 200)) + np.complex64(_DC_OFFSET)
        return np.clip(np.rint(MID_SCALE + MID_SCALE * samples.view(np.float32)), 0, 255).astype(np.uint8).tobytes()

    def _obey(self, code: int, value: int) -> None:
        tuner = TUNERS[self._tuner_type]
        self.commands.append((code, value))
        if code == GAIN:
            self._settings[GAIN] = tuner.gain_step(value)
        elif (code == FREQUENCY and tuner.reaches(value)) or (code == SAMPLE_RATE and value):
            self._settings[code] = value

    def _serve(self, client: socket.socket) -> None:
        """Blocks are made by the clock, whether or not they are read, and each waits its turn in a queue."""
        client.sendall(GREETING + struct.pack(">II", self._tuner_type, len(TUNERS[self._tuner_type].gains)))
        client.setblocking(False)
        held: deque[bytes] = deque()  # in the dongle's own buffers
        queue = bytearray()
        commands = b""
        sampled_until = sent_until = time.monotonic()
        while not (self._closing.is_set() or self.unplugged):
            now = time.monotonic()
            block_s = _BLOCK / self._settings[SAMPLE_RATE]
            if due := int((now - sampled_until) / block_s):
                held += [self._block()] * due  # one serves for all, so that a busy computer can keep up
                sampled_until += due * block_s
            while len(held) > self._lag_s / block_s:
                queue += held.popleft()
            del queue[: max(len(queue) - _MOST_QUEUED_BYTES, 0) // 2 * 2]

            allowed = int(min((now - sent_until + 1e-9) * self.link_bit_s / 8, len(queue)))
            sent_until = now
            with suppress(BlockingIOError):
                del queue[: client.send(queue[: min(allowed, _MOST_SENT_BYTES)])]

            if select.select([client], [], [], max(sampled_until + block_s - time.monotonic(), _SHORTEST_PAUSE_S))[0]:
                if not (data := client.recv(4096)):
                    return
                commands += data
                whole = len(commands) // 5 * 5
                for code, value in struct.iter_unpack(">BI", commands[:whole]):
                    self._obey(code, value)
                commands = commands[whole:]
