"""What the simulated vehicle and receiver share."""

from __future__ import annotations

import socket
from typing import Self

from specarto_jax.live.worker import Worker


class Device(Worker):
    """It runs for the length of a ``with`` block."""

    def _sockets(self) -> list[socket.socket | None]:
        raise NotImplementedError

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.end()
        for each in filter(None, self._sockets()):
            each.close()
