"""Bytes to and from an autopilot, by serial, UDP or TCP. A link that breaks is opened again."""

from __future__ import annotations

import errno
import re
import select
import socket
import time
from contextlib import suppress
from importlib.util import find_spec
from typing import Any, NoReturn

from pymavlink import mavutil

_NETWORK = re.compile(r"(udpin|udpout|udp|tcpin|tcp):([\w.-]+:(\d{1,5}))")
_SERIAL = re.compile(r"(?:serial:)?(/dev/[^,]+|COM\d+)(?:,(\d+))?")
_USUAL_BAUD = 57600  # of telemetry radios; over USB it does not matter
_RETRY_S, _MOST_BYTES = 0.5, 16384
_PEER_TIMEOUT_S = 10  # after which a UDP peer that has gone silent is no longer answered


class _UdpIn(mavutil.mavudp):
    """pymavlink's own shares its port, and so takes the packets of a ground station that listens there."""

    def __init__(self, place: str) -> None:
        host, port = place.split(":")
        super().__init__(f"{host}:0", timeout=_PEER_TIMEOUT_S)
        self.close()
        self.port = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.fd = self.port.fileno()
        try:
            if hasattr(socket, "SO_EXCLUSIVEADDRUSE"):  # only Windows has to be asked
                self.port.setsockopt(socket.SOL_SOCKET, socket.SO_EXCLUSIVEADDRUSE, 1)
            self.port.bind((host, int(port)))
        except OSError:
            self.close()
            raise
        self.port.setblocking(False)


class _Tcp(mavutil.mavtcp):
    """pymavlink's own prints a line for each read of a closed socket."""

    def handle_eof(self) -> NoReturn:
        raise ConnectionResetError("closed at the other end")

    handle_disconnect = handle_eof


class _TcpIn(mavutil.mavtcpin):
    """pymavlink's own would wait for ever on a peer that has gone. This one listens for the next."""

    port: Any

    def recv(self, n: int | None = None) -> bytes | str:
        if (data := super().recv(n)) == b"":
            self.port.close()
            self.port, self.fd = None, self.listen.fileno()
        return data


def _opener(address: str) -> Any:
    """pymavlink would take any other text for a log to replay, or a program to run."""
    if (match := _NETWORK.fullmatch(address)) and 0 < int(match[3]) < 2**16:
        kind, place = match[1], match[2]
        if kind.startswith("udp"):
            return lambda: mavutil.mavudp(place, input=False) if kind == "udpout" else _UdpIn(place)
        return lambda: _Tcp(place, retries=0) if kind == "tcp" else _TcpIn(place)
    if not (serial := _SERIAL.fullmatch(address)):
        raise ValueError(
            f"--vehicle {address!r} is no address. Give udpin:HOST:PORT, udpout:HOST:PORT, tcp:HOST:PORT, "
            "or a serial port such as /dev/ttyUSB0,57600."
        )
    if find_spec("serial") is None:
        raise ValueError('A serial link needs pyserial. Install it, or this package with ".[fly]".')
    return lambda: mavutil.mavserial(serial[1], int(serial[2] or _USUAL_BAUD))


class Link:
    def __init__(self, address: str) -> None:
        self._address = address
        self._open = _opener(address)
        self._port: Any = None
        self._retry_at = 0.0
        self.trouble = ""  # why it could not be opened, or broke

    def bind(self) -> None:
        """Take the port, if the link listens on one. Raise ``ValueError`` if another program has it."""
        if not self._address.startswith(("udpin:", "udp:", "tcpin:")):
            return
        try:
            self._port = self._open()
        except OSError as error:  # any other cause may pass, and ``read`` tries again
            if error.errno == errno.EADDRINUSE:
                raise ValueError(
                    f"--vehicle {self._address} is in use, probably by a ground station. Give each program a port "
                    "of its own, and feed both from a router such as MAVProxy or mavlink-router."
                ) from None

    def read(self, wait_s: float) -> bytes:
        """What has arrived, waiting this long for anything."""
        try:
            if self._port is None and time.monotonic() >= self._retry_at:
                self._port, self.trouble = self._open(), ""
            if self._port is None or self._port.fd is None:
                time.sleep(wait_s)
            elif not select.select([self._port.fd], [], [], wait_s)[0]:
                return b""
            return b"" if self._port is None else self._port.recv(_MOST_BYTES) or b""
        except (OSError, ValueError) as error:  # the second for a baud rate or a host name that cannot be
            self.trouble = getattr(error, "strerror", None) or str(error)
            self._retry_at = time.monotonic() + _RETRY_S
            self.close()
            return b""

    def write(self, data: bytes) -> None:
        """A link that has broken is noticed by ``read``."""
        if self._port is not None:
            with suppress(OSError):
                (self._port.port.write if isinstance(self._port, mavutil.mavserial) else self._port.write)(data)

    def close(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()
