"""Importing what is needed later while compiled programs run, which leave the interpreter free."""

from __future__ import annotations

import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

_TURN_S = 0.0005  # the mapping waits this long for the interpreter after each program; by default ten times as long


class Preload:
    """The modules must share no cycle of imports with any that another thread loads meanwhile."""

    def __init__(self, modules: Sequence[str]) -> None:
        self._modules, self._thread = modules, threading.Thread(target=self._load, name="specarto-preload")

    def begin(self) -> None:
        """A second call does nothing."""
        if self._thread.ident is None:
            sys.setswitchinterval(_TURN_S)
            self._thread.start()

    def wait(self) -> None:
        self._thread.join()

    def _load(self) -> None:
        for module in self._modules:
            with suppress(ImportError):  # it is raised again where the module is used
                import_module(module)
