"""What a pilot sees of a live flight: messages and a status line on standard error, and the page."""

from __future__ import annotations

import math
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from rich.live import Live
from rich.text import Text

from specarto_jax.cli.common import error_console, printable
from specarto_jax.live import Flight
from specarto_jax.live.phases import Phase
from specarto_jax.report.live_page import RELOAD_S, check_live_page, write_live_page

_LINE_S, _LOGGED_LINE_S = 0.25, 10.0  # between status lines on a terminal, and in a log


class Watcher(ExitStack):
    """Nothing that goes wrong here may reach the flight."""

    def __init__(self, page: Path) -> None:
        super().__init__()
        check_live_page(page)
        self.has_report = False
        self._page, self._console, self._over = page, error_console(), threading.Event()
        self._line = Live(console=self._console, auto_refresh=False, transient=True, redirect_stdout=False)

    def say(self, text: str) -> None:
        self._console.print(Text(printable(text)), soft_wrap=True)

    def follow(self, flight: Flight) -> None:
        if self._console.is_terminal:
            self.enter_context(self._line)
        (thread := threading.Thread(target=self._show, args=(flight,), name="watcher", daemon=True)).start()
        self.callback(thread.join)
        self.callback(self._over.set)

    def _show(self, flight: Flight) -> None:
        said_at, drawn_at = time.monotonic(), -math.inf
        while not self._over.wait(_LINE_S):
            status, now = flight.status(), time.monotonic()
            with suppress(OSError):
                if self._console.is_terminal:
                    self._line.update(Text(status.line(), no_wrap=True, overflow="ellipsis"), refresh=True)
                elif now - said_at > _LOGGED_LINE_S:
                    said_at = now
                    self.say(status.line())
                if now - drawn_at > RELOAD_S:
                    drawn_at = now
                    write_live_page(status, self._page)
        with suppress(OSError):
            status = flight.status()
            if not status.urgent:  # an error may have ended it in any phase
                status = status._replace(phase=Phase.STOPPED)
            write_live_page(status, self._page, finished=True, has_report=self.has_report)
