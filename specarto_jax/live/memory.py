"""The process's memory, of which a drone's computer has little."""

from __future__ import annotations

import ctypes
import platform


def return_freed_memory() -> None:
    """glibc keeps what a thread has freed, and others cannot use it. After a long flight's map, that is 0.5 GB."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
