"""What a flight leaves on disk as it goes: every reading, and how much of the battery is spent."""

from __future__ import annotations

import json
import os
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from specarto_jax.live.radios.radio import Heard
from specarto_jax.live.telemetry import Fix
from specarto_jax.logs.bands import Band
from specarto_jax.storage.files import replacing, staged

FORMAT_VERSION = 1
LOG_NAME, PROGRESS_NAME = "readings.csv", "progress.json"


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

    def __init__(self, folder: Path, bands: Sequence[Band], settings: str) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file, not a folder. Choose another output folder with --out.")
        self.path, self._progress = folder / LOG_NAME, folder / PROGRESS_NAME
        names = ["time", "lat", "lon", "height_above_home_m", *(f"{band.centre_hz / 1e6:.9g} MHz" for band in bands)]
        self._head = f"# specarto log version {FORMAT_VERSION}: {settings}\n{','.join(names)}\n".encode()
        self._fields, self._descriptor, self._epoch = len(names), -1, time.time() - time.monotonic()
        if self.path.exists() and self.path.stat().st_size:
            with self.path.open("rb") as file:
                if file.read(len(self._head)) != self._head:
                    raise ValueError(
                        f"{self.path} is a log of other bands, another receiver or gain, another simulation or "
                        "another version. Choose another --out."
                    )

    @property
    def has_readings(self) -> bool:
        return self.path.exists() and self.path.stat().st_size > len(self._head)

    def check_writable(self) -> None:
        """On the ground, and not at the first reading."""
        with staged(self.path.parent):
            pass

    def _open(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._descriptor = os.open(self.path, os.O_RDWR | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666)
        if not os.fstat(self._descriptor).st_size:
            os.write(self._descriptor, self._head)
        os.lseek(self._descriptor, -1, os.SEEK_END)
        if os.read(self._descriptor, 1) != b"\n":
            # A power cut may have left half a number. With too many fields, its row is counted and not read.
            os.write(self._descriptor, b"," * self._fields + b"cut\n")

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
        try:
            stored = json.loads(self._progress.read_text())
            if (version := stored.pop("version")) <= FORMAT_VERSION:
                return Progress(**stored)
        except FileNotFoundError:
            return None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{self._progress} is damaged. Remove it, and the battery counts as full.") from None
        raise ValueError(f"{self._progress} has format version {version}. Upgrade specarto_jax to open it.")

    def close(self) -> None:
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1
