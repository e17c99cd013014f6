"""A thread that can be asked to end."""

from __future__ import annotations

import threading


class Worker(threading.Thread):
    """``run`` must return once ``_closing`` is set."""

    def __init__(self, name: str) -> None:
        super().__init__(name=name, daemon=True)
        self._closing = threading.Event()

    def end(self, patience_s: float | None = None) -> None:
        self._closing.set()
        self.join(patience_s)
