"""What the simulated vehicle and receiver share."""

from __future__ import annotations

import socket
import threading
from typing import Self


class Device(threading.Thread):
    """It runs for the length of a ``with`` block. ``run`` must return once ``_closing`` is set."""

    def __init__(self, name: str) -> None:
        super().__init__(name=name, daemon=True)
        self._closing = threading.Event()

    def _sockets(self) -> list[socket.socket | None]:
        raise NotImplementedError

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self.join()
        for each in filter(None, self._sockets()):
            each.close()
