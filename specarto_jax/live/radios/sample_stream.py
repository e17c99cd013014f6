"""A connection to ``rtl_tcp`` that knows when each sample was taken."""

from __future__ import annotations

import select
import socket
import struct
import time

from specarto_jax.live.radios.hops import RATE_HZ
from specarto_jax.live.radios.tuners import TUNERS, UNKNOWN_TUNER

GREETING = b"RTL0"
BYTES_A_SECOND = 2 * RATE_HZ
_GREETING_FORMAT = struct.Struct(">4sII")
_TIMEOUT_S = 2.0
_CHUNK_BYTES = 1 << 18
_MOST_LAG_S = 1.0
_TOO_SLOW = (
    f"its samples come over {_MOST_LAG_S:g} s late. The link to it must carry {8 * BYTES_A_SECOND / 1e6:g} Mbit/s; "
    "use a cable, or run this on the computer that has the dongle"
)


class SampleStream:
    """Samples are taken at a steady rate, so their count says how old they are, however long they have queued."""

    def __init__(self, address: tuple[str, int]) -> None:
        self._socket = socket.create_connection(address, _TIMEOUT_S)
        self._count = 0  # bytes read
        self._began_at = float("inf")  # no sample arrives before it is taken, so each arrival bounds this from above
        try:
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            mark, tuner_type, _ = _GREETING_FORMAT.unpack(self.read(_GREETING_FORMAT.size))
            if mark != GREETING:
                raise ConnectionError("it does not greet as rtl_tcp does")
        except OSError:
            self.close()
            raise
        self.tuner = TUNERS.get(tuner_type, UNKNOWN_TUNER)
        # The server starts the dongle only after its greeting.
        self._began_at = float("inf")
        self._receive(_CHUNK_BYTES)

    @property
    def sample_time(self) -> float:
        """When the last sample read was taken, by ``time.monotonic``, but for the link's least delay."""
        return self._began_at + self._count / BYTES_A_SECOND

    def command(self, code: int, value: int) -> None:
        self._socket.sendall(struct.pack(">BI", code, value))

    def read(self, count: int) -> bytes:
        data = bytearray()
        while len(data) < count:
            data += self._receive(count - len(data))
        return bytes(data)

    def skip_until(self, moment: float) -> None:
        """Drop the samples that were taken before this moment. Raise ``ConnectionError`` if they come too late."""
        while self.sample_time < moment:
            if time.monotonic() > moment + _MOST_LAG_S and not select.select([self._socket], [], [], 0)[0]:
                raise ConnectionError(_TOO_SLOW)
            self._receive(_CHUNK_BYTES)
        self.read(self._count % 2)  # an odd count would swap I and Q

    def close(self) -> None:
        self._socket.close()

    def _receive(self, most: int) -> bytes:
        data = self._socket.recv(min(most, _CHUNK_BYTES))
        if not data:
            raise ConnectionResetError("it closed the connection")
        self._count += len(data)
        self._began_at = min(self._began_at, time.monotonic() - self._count / BYTES_A_SECOND)
        return data
