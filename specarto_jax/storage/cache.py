"""A folder of things that can be made again. It is bounded, and nothing that goes wrong with it is an error."""

from __future__ import annotations

import os
import tempfile
import zlib
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 500_000_000  # some thirty sizes of log
_SUFFIX = ".kept"
_CHECK_BYTES = 4


def _check(key: str, content: bytes) -> bytes:
    return zlib.crc32(content, zlib.crc32(key.encode())).to_bytes(_CHECK_BYTES)


class Cache:
    """Several processes may share one: an entry appears whole or not at all, and a damaged one counts as missing."""

    def __init__(self, folder: Path, most_bytes: int = MOST_BYTES) -> None:
        self.folder, self._most_bytes = folder, most_bytes

    def get(self, key: str) -> bytes | None:
        """What was put under ``key``, if it is still there and whole."""
        path = self.folder / (key + _SUFFIX)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        check, content = stored[:_CHECK_BYTES], stored[_CHECK_BYTES:]
        if check != _check(key, content):
            return None
        with suppress(OSError):
            os.utime(path)  # so that it is the last to go
        return content

    def put(self, key: str, content: bytes) -> bool:
        """Whether it could be written. The entries that have gone longest unused make room."""
        try:
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            # With the suffix, a part that a killed run leaves behind is cleared out in its turn.
            handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", self.folder)
        except OSError:
            return False
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_check(key, content) + content)
            os.replace(partial, self.folder / (key + _SUFFIX))
        except OSError:
            with suppress(OSError):
                os.unlink(partial)
            return False
        self._trim()
        return True

    def _trim(self) -> None:
        entries = []
        for path in self.folder.glob(f"*{_SUFFIX}"):
            with suppress(OSError):  # another run may have removed it
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > self._most_bytes:
                with suppress(OSError):
                    path.unlink()
