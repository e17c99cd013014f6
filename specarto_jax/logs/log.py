"""What one file holds, and the options for reading it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class ReadOptions:
    """What settles an ambiguous file, and the limits past which one is refused."""

    power: tuple[str, ...] = ()  # the columns that hold it
    scale: str | None = None  # "db" or "linear"
    decimal: str | None = None  # "point" or "comma"
    date_order: str | None = None  # "dmy" or "mdy"
    encoding: str | None = None
    max_mb: float = 1000  # unpacked
    max_rows: int = 50_000_000
    as_track: bool = False  # a table's power, if it has any, is not wanted

    def __post_init__(self) -> None:
        for name, choices in (
            ("scale", ("db", "linear")),
            ("decimal", ("point", "comma")),
            ("date_order", ("dmy", "mdy")),
        ):
            if getattr(self, name) not in (None, *choices):
                raise ValueError(
                    f"--{name.replace('_', '-')} must be {' or '.join(choices)}, not {getattr(self, name)!r}."
                )


@dataclass(frozen=True)
class Log:
    """Rows of a table, sweeps, or track points. A channel is a power column, a bin, or a frequency of a long table."""

    format: str
    places: Float[np.ndarray, "rows 2"] | None = None  # longitude and latitude, or x and y in metres
    geographic: bool = True
    times: Float[np.ndarray, " rows"] | None = None  # seconds since 1970, in the file's own clock
    power: Float[np.ndarray, "rows columns"] | None = None  # dB
    channel: Int[np.ndarray, " rows"] | None = None  # of each row, if ``power`` has one column for all channels
    frequencies: Float[np.ndarray, " channels"] = field(default_factory=lambda: np.zeros(0))  # NaN if only named
    names: tuple[str, ...] = ()  # of the channels; a sweep's have none
    unit: str = "dB"
    skipped: Counter[str] = field(default_factory=Counter)
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return next(len(rows) for rows in (self.power, self.places, self.times) if rows is not None)

    def without(self, unusable: Bool[np.ndarray, " rows"], reason: str) -> Log:
        """Rows are only ever dropped here, so that each is counted."""
        if not unusable.any():
            return self
        kept: dict[str, Any] = {
            name: rows[~unusable]
            for name in ("places", "times", "power", "channel")
            if (rows := getattr(self, name)) is not None
        }
        return replace(self, **kept, skipped=self.skipped + Counter({reason: int(unusable.sum())}))

    def describe(self) -> dict[str, Any]:
        """What ``specarto inspect`` prints."""
        found: dict[str, Any] = {"format": self.format, "readings": len(self), "skipped": dict(+self.skipped)}
        if self.power is not None:
            row, column = np.unravel_index(np.nanargmax(self.power), self.power.shape)
            peak_hz = self.frequencies[column if self.channel is None else self.channel[row]]
            found |= {
                "channels": len(self.frequencies),
                "unit": self.unit,
                "peak_db": round(float(self.power[row, column]), 4),
            }
            if np.isfinite(peak_hz):
                found["peak_hz"] = float(peak_hz)
            if np.isfinite(self.frequencies).any():
                found |= {
                    "freq_min_hz": float(np.nanmin(self.frequencies)),
                    "freq_max_hz": float(np.nanmax(self.frequencies)),
                }
        if self.places is not None:
            found["bounds"] = [round(float(edge), 7) for edge in (*self.places.min(0), *self.places.max(0))]
            found["position"] = "longitude, latitude" if self.geographic else "metres"
        if self.times is not None:
            found |= {"start": stamp(self.times.min()), "end": stamp(self.times.max())}
        return found | ({"notes": list(self.notes)} if self.notes else {})


def stamp(seconds: float) -> str:
    return str(np.datetime64(int(seconds), "s")).replace("T", " ")


def describe_skipped(skipped: dict[str, int]) -> str:
    return "; ".join(f"{count:,} × {reason}" for reason, count in skipped.items() if count) or "nothing"
