"""What a flight leaves on disk as it goes: every reading, and how much of the battery is spent."""

from __future__ import annotations

import itertools
import json
import os
import shutil
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import filelock
import numpy as np
import pandas as pd

from specarto_jax.ground.projection import Points
from specarto_jax.live.radios.radio import Heard
from specarto_jax.live.telemetry import Fix
from specarto_jax.logs.bands import Band
from specarto_jax.storage.files import check_is_folder, replacing

FORMAT_VERSION = 1
LOG_NAME, PROGRESS_NAME = "readings.csv", "progress.json"
_LOCK_NAME = ".specarto-fly.lock"
_MARK = b"# specarto log version "
_PLACE_COLUMNS = ["time", "lat", "lon"]
_LONGEST_BREAK_S = 3 * 3600  # between the flights of one outing: time to charge a battery
_LEAST_FREE_BYTES = 20_000_000


class KeptLog(NamedTuple):
    """An earlier log that was renamed, and what it is of."""

    path: Path
    reason: str


class Progress(NamedTuple):
    """Of the battery in use."""

    metres: float
    seconds: float
    readings: int
    clock_s: float  # the autopilot's, when this was so
    home: tuple[float, float]
    height_m: float


class Journal:
    """The log is only ever added to, a whole line in one write, so the end of the process loses nothing."""

    def __init__(self, folder: Path, bands: Sequence[Band]) -> None:
        check_is_folder(folder)
        self.path = folder / LOG_NAME
        self._progress = folder / PROGRESS_NAME
        self._lock = filelock.FileLock(folder / _LOCK_NAME, thread_local=False)
        self._columns = [*_PLACE_COLUMNS, "height_above_home_m", *(f"{band.centre_hz / 1e6:.9g} MHz" for band in bands)]
        self._head = b""  # until ``begin``
        self._descriptor = -1
        self._epoch = time.time() - time.monotonic()
        if self._start_of_log(len(_MARK)) not in (b"", _MARK):
            raise ValueError(f"{self.path} is not a log that `specarto fly` wrote. Move it, or choose another --out.")

    @property
    def has_readings(self) -> bool:
        """Whether this outing's log has any."""
        return bool(self._head) and self.path.exists() and self.path.stat().st_size > len(self._head)

    def lock(self) -> None:
        """Take the folder until ``close`` or the end of the process, and check that there is room in it."""
        folder = self.path.parent
        folder.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(folder).free < _LEAST_FREE_BYTES:
            raise ValueError(
                f"The disk of {folder} has less than {_LEAST_FREE_BYTES / 1e6:g} MB free for the log and the map."
            )
        try:
            self._lock.acquire(blocking=False)
        except filelock.Timeout:
            raise ValueError(f"Another flight is writing to {folder}. Stop it, or choose another --out.") from None

    def begin(self, settings: str, at_this_site: Callable[[Points], bool]) -> KeptLog | None:
        """Go on with the folder's log if it is of this receiver, site and outing. Otherwise rename it."""
        head = _MARK + f"{FORMAT_VERSION}: {settings}\n{','.join(self._columns)}\n".encode()
        kept = self._set_aside(head, at_this_site) if self._start_of_log(1) else None
        self._head = head
        return kept

    def _start_of_log(self, count: int) -> bytes:
        if not self.path.exists():
            return b""
        with self.path.open("rb") as file:
            return file.read(count)

    def _set_aside(self, head: bytes, at_this_site: Callable[[Points], bool]) -> KeptLog | None:
        """Rename the log after the time of its last reading, unless it can be gone on with."""
        rows = pd.read_csv(
            self.path, names=_PLACE_COLUMNS, usecols=range(3), dtype=str, comment="#", encoding="latin-1"
        )
        stamps = pd.to_datetime(rows["time"], errors="coerce", utc=True, format="ISO8601").dropna()
        ended = stamps.max().timestamp() if len(stamps) else self.path.stat().st_mtime
        places = rows[["lon", "lat"]].apply(pd.to_numeric, errors="coerce").dropna().to_numpy()
        if self._start_of_log(len(head)) != head:
            reason = "other bands, or another receiver or gain"
        elif abs(time.time() - ended) > _LONGEST_BREAK_S:
            reason = "another outing"
        elif len(places) and not at_this_site(places):
            reason = "another site"
        else:
            return None
        stem = f"{self.path.stem}-{datetime.fromtimestamp(ended, UTC):%Y%m%dT%H%M%SZ}"
        names = (self.path.with_stem(f"{stem}-{number}" if number > 1 else stem) for number in itertools.count(1))
        return KeptLog(self.path.rename(next(name for name in names if not name.exists())), reason)

    def _open(self) -> None:
        self._descriptor = os.open(self.path, os.O_RDWR | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
        if not os.fstat(self._descriptor).st_size:
            os.write(self._descriptor, self._head)
        os.lseek(self._descriptor, -1, os.SEEK_END)
        if os.read(self._descriptor, 1) != b"\n":
            # A power cut may have left half a number. With too many fields, its row is counted and not read.
            os.write(self._descriptor, b"," * len(self._columns) + b"cut\n")

    def add(self, heard: Heard, fix: Fix | None) -> None:
        """A reading with no position, or with every level clipped, is a row too, so that it is counted."""
        if self._descriptor < 0:
            self._open()
        stamp = datetime.fromtimestamp(self._epoch + heard.at, UTC).isoformat(timespec="milliseconds")
        place = ",," if fix is None else f"{fix.lat:.7f},{fix.lon:.7f},{fix.height_m:.1f}"
        levels = ",".join("" if np.isnan(level) else f"{level:.2f}" for level in heard.levels)
        if os.write(self._descriptor, row := f"{stamp},{place},{levels}\n".encode()) < len(row):
            raise OSError("the disk is full")

    def save(self, progress: Progress | None) -> None:
        """Also makes the log safe from a power cut."""
        if self._descriptor >= 0:
            os.fsync(self._descriptor)
        if progress is not None:
            with replacing(self._progress) as scratch:
                scratch.write_text(json.dumps({"version": FORMAT_VERSION, **progress._asdict()}))

    def saved(self) -> Progress | None:
        """Return the progress that was saved during this outing, if any."""
        try:
            stored = json.loads(self._progress.read_text())
            if (version := stored.pop("version")) <= FORMAT_VERSION:
                progress = Progress(**stored)
                return progress if time.time() - self._progress.stat().st_mtime < _LONGEST_BREAK_S else None
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{self._progress} is damaged. Remove it, and the battery counts as full.") from None
        raise ValueError(f"{self._progress} has format version {version}. Upgrade specarto_jax to open it.")

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1
        self._lock.release()
